"""Values on their way between TCD and Python."""

import contextlib
import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from .._front.caching import call_compiled
from ._arrays import library_for
from ._errors import STACK_ADVICE, Fault, Position, TcdError
from ._values import Function, Value, expect
from .syntax import Kind


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TcdFunction:
    """A TCD function. Fill its slots by keyword, or in order."""

    _function: Function = dataclasses.field(metadata={"static": True})
    _given: dict[str, Any]
    _foreign: tuple[Any, ...]
    """The program's Python inputs, watched so that no compilation goes stale."""

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        with reporting(None, solves=False):
            rest, given = _remainder(self), dict(self._given)
            named = dict(zip(rest.slots or (), args, strict=False))
            if len(named) < len(args) or named.keys() & kwargs.keys():
                raise Fault(f"There are too many arguments for `{rest}`.")
            for name, x in (named | kwargs).items():
                what = f"The slot `{name}`"
                value = expect(from_python(x, what), rest.kind_of(name), what)
                # An `int` is not traced, so that it can be a size.
                given[name] = x if callable(x) or type(x) is int else value
            filled = dataclasses.replace(self, _given=given)
            if _remainder(filled).slots:
                return filled
            result = call_compiled(_tensor_or_none, filled)
            if result is None:
                foreign = (*self._foreign, *filter(callable, given.values()))
                return to_python(_remainder(filled).settled(), foreign)
            return result

    def __repr__(self) -> str:
        return f"{_remainder(self)} -> ..."


def to_python(value: Value, foreign: tuple[Any, ...] = ()) -> Any:
    if isinstance(value, Function):
        # A copy is compiled afresh, and so sees the globals as they are now.
        return TcdFunction(dataclasses.replace(value), {}, foreign)
    return jnp.asarray(value)


def from_python(x: Any, what: str) -> Value:
    if isinstance(x, TcdFunction):
        return _remainder(x)
    if callable(x):
        return _foreign_function(x, what)
    with contextlib.suppress(TypeError, ValueError):
        array = library_for(*jax.tree.leaves(x)).array(x)
        if jnp.isdtype(array.dtype, ("integral", "real floating")):
            return array.astype(float)
    raise Fault(
        f"{what} must be a real number, a real array or a function, not {x!r:.60}."
    )


@contextlib.contextmanager
def reporting(at: Position | None, solves: bool = True) -> Iterator[None]:
    """Raise what goes wrong in a program as a `TcdError`."""
    try:
        yield
    except Fault as fault:
        raise TcdError([Fault(fault.message, fault.at or at, fault.caller)]) from None
    except RecursionError:
        raise TcdError([Fault(STACK_ADVICE, at)]) from None
    except (RuntimeError, ValueError) as error:
        causes = re.findall(
            r"(?:^|\s)jaxhess: (the .*|a TCD .*)", str(error), re.MULTILINE
        )
        if not (solves and causes) or isinstance(error, TcdError):
            raise
        raise TcdError([Fault(causes[-1][0].upper() + causes[-1][1:], at)]) from error


def _remainder(filled: TcdFunction) -> Function:
    """The function of the slots that are still open."""
    function, given = filled._function, filled._given

    def body(rest: dict[str, Value]) -> Value:
        return function.body({k: from_python(x, k) for k, x in given.items()} | rest)

    slots: dict[str, Kind] = {
        k: kind for k, kind in (function.slots or {}).items() if k not in given
    }
    return Function(slots, body, function.closed | given.keys())


def _tensor_or_none(filled: TcdFunction) -> Any:
    """A function that is a result cannot leave `jit`."""
    value = _remainder(filled).settled()
    return None if isinstance(value, Function) else jnp.asarray(value)


def _foreign_function(function: Callable[..., Any], what: str) -> Function:
    """Its parameters without defaults are the slots."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        parameters = ()
    slots = {
        p.name: p.kind is p.POSITIONAL_ONLY
        for p in parameters
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }
    if not slots:
        raise Fault(f"{what} has no named parameter. Wrap it, as in `lambda y: f(y)`.")

    def body(values: dict[str, Value]) -> Value:
        kwargs = {name: to_python(value) for name, value in values.items()}
        args = [kwargs.pop(name) for name, by_position in slots.items() if by_position]
        return from_python(function(*args, **kwargs), f"The result of {what}")

    return Function(dict.fromkeys(slots), body)
