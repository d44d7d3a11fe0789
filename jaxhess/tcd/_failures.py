"""What goes wrong below a running program, said in TCD's terms."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterator
from typing import Any

from ._errors import STACK_ADVICE, Fault, Position, TcdError, TcdWarning
from ._settings import DEFAULTS, figure

_NO_MEMORY = (
    "The machine's limit on memory came before TCD's own, `&max_entries`. Use smaller "
    "or fewer tensors."
)
_MORE_STEPS = (
    "If the system is stiff, put the line `&stiff = 1` above. Else bring `t1` nearer "
    "to `t0`, loosen the tolerances by lines such as `rtol = 1e-8` and `atol = 1e-8`, "
    "or raise `&max_work`, which sets that limit and is "
    f"{figure(DEFAULTS['&max_work'])} by default."
)
# The solver's remedies are Python options, so only a word of its cause is read.
_SOLVE_FAILURES = {
    "pass .* steps": "reached its limit on steps{when}. Check that `ydot` has a finite "
    f"slope there, as a fractional `&pow` of 0 has not. {_MORE_STEPS}",
    "steps|stiff": f"reached its limit on steps{{when}}. {_MORE_STEPS}",
    "underflow": "met step size underflow{when}. The solution may blow up there. Check "
    "`ydot`, or bring `t1` nearer to `t0`.",
    "is infinite": "is infinite, since it moves a value that is 0 under a fractional "
    "`&pow`. Start that value above 0, or take no derivative by it.",
    "finite": "met NaN or infinity{when}. Check `y`, `t0` and `t1`, and that `ydot` "
    "and its derivatives are finite along the solution.",
    "": "failed{when}. Check `ydot`, `rtol` and `atol`.",
}
_LIBRARY_ON_ATOL = re.compile("jaxhess: .*`atol`")
_SUNKEN = (
    "This derivative leans on a state that has sunk to the size of `atol` or below, so "
    "it may be far off. Add a line above that sets `atol` well below the smallest "
    "value that matters, such as `atol = 1e-30`, or solve for the state's `&log`."
)


class _RunningError(TcdError, RuntimeError):
    """Compiled code failed, which callers may catch as JAX's kind of error too."""


@contextlib.contextmanager
def reporting(at: Position | None) -> Iterator[None]:
    """Raise what goes wrong in a program as a `TcdError`."""

    def is_news(record: logging.LogRecord) -> bool:
        return not (record.exc_info and _reworded(str(record.exc_info[1])))

    # JAX logs a traceback for each error that compiled code raises.
    callbacks = logging.getLogger("jax._src.callback")
    callbacks.addFilter(is_news)
    try:
        with _rewording_warnings(at):
            yield
    except Fault as fault:
        raise TcdError([Fault(fault.message, fault.at or at, fault.caller)]) from None
    except RecursionError:
        raise TcdError([Fault(STACK_ADVICE, at)]) from None
    except MemoryError:
        raise _RunningError([Fault(_NO_MEMORY, at)]) from None
    except (RuntimeError, ValueError) as error:
        if isinstance(error, TcdError) or not (message := _reworded(str(error))):
            raise
        raise _RunningError([Fault(message, at)]) from None
    finally:
        callbacks.removeFilter(is_news)


@contextlib.contextmanager
def _rewording_warnings(at: Position | None) -> Iterator[None]:
    """Compiled code warns from a callback, where a filter's error would be garbled."""
    show, sunken = warnings.showwarning, []

    def sort(message: Warning | str, *details: Any, **named: Any) -> None:
        if _LIBRARY_ON_ATOL.match(str(message)):
            sunken.append(message)
        else:
            show(message, *details, **named)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _LIBRARY_ON_ATOL.pattern)
        warnings.showwarning = sort
        yield
    if sunken:
        warnings.warn(Fault(_SUNKEN, at).shown_as("warning"), TcdWarning, stacklevel=1)


def _reworded(text: str) -> str | None:
    if re.search("RESOURCE_EXHAUSTED|Out of memory", text):
        return _NO_MEMORY
    causes = re.findall(r"(?m)(?:^|\s)jaxhess: ((?:the|a TCD) .*?)(?:[.:] |\.?$)", text)
    if not causes:
        return None
    cause = causes[-1]
    if cause.startswith("a TCD "):
        return f"A{cause[1:]}."
    if cause.startswith("the times"):
        return "`t0` and `t1` must be finite."
    time = re.search(r"\bt = [-+.\w]+", cause)
    who = "The forward solve" if "forward solve" in cause else "A solve's derivative"
    message = next(
        text for key, text in _SOLVE_FAILURES.items() if re.search(key, cause)
    )
    return f"{who} {message.format(when=f' at {time[0]}' if time else '')}"
