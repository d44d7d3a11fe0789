"""`jaxhess tcd check`, `jaxhess tcd run` and the cell magic."""

import math
import shlex
import sys
import textwrap
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from . import syntax as s
from ._checking import check, check_parsed
from ._errors import Fault, TcdError, TcdWarning, quoted, suggest
from ._parsing import parse, parse_leniently
from ._settings import DEFAULTS

_TOLERANCES = ("rtol", "atol")
_MOST_PRINTED = 10_000


def check_files(paths: Iterable[Path]) -> bool:
    """Print each file's errors and a summary, and say whether all are right."""
    ok = True
    for path in paths:
        parsed = parse_leniently(path)
        report = check_parsed(parsed)
        summary = report.summary()
        if len(parsed.readable) > 1:
            count = f"{sum(parsed.readable)} of {len(parsed.readable)}"
            summary = f"The syntax of {count} blocks is valid. {summary}"
        print(*report.findings(), f"{path}: {summary}", sep="\n")
        ok &= report.ok
    return ok


def run_file(path: Path, settings: Iterable[str]) -> bool:
    """Print a program's values, in float64, and say whether it ran."""
    try:
        if (parsed := parse_leniently(path)).faults:
            raise TcdError(parsed.faults)
        if parsed.omissions:
            print(f"{path}: Not run: {parsed.omissions}.", file=sys.stderr)
        import jax

        from ._running import results

        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("always", TcdWarning)
            warnings.showwarning = lambda text, *_, **__: print(text, file=sys.stderr)
            for statement, value in results(path, _inputs(path, settings)):
                _show(statement, value)
    except TcdError as error:
        print(error, file=sys.stderr)
        return False
    return True


def load_ipython_extension(ipython: Any) -> None:
    """`%load_ext jaxhess.tcd` calls this, to add the `%%tcd` cell magic.

    Args:
        ipython: The running shell.

    Example:
        ```python
        from IPython import get_ipython

        if shell := get_ipython():  # the same as typing %load_ext jaxhess.tcd
            shell.run_line_magic("load_ext", "jaxhess.tcd")
        ```
    """

    def tcd(line: str, cell: str) -> None:
        """Run TCD, on the notebook's variables and any `name=value` after `%%tcd`."""
        from ._running import results

        text, known = "\n" + cell, ipython.user_ns
        inputs = {name: known[name] for name in check(text).inputs if name in known}
        for statement, value in results(
            text, inputs | _inputs(text, shlex.split(line))
        ):
            if not isinstance(statement, s.Binding):
                _show(statement, value)
            elif statement.slot.name not in DEFAULTS:
                known[statement.slot.name] = value

    ipython.register_magic_function(tcd, "cell")


def _inputs(program: str | Path, settings: Iterable[str]) -> dict[str, Any]:
    """Each setting is itself a TCD definition."""
    from ._running import results

    inputs, wanted = {}, [*check(program).inputs, *_TOLERANCES, *DEFAULTS]
    for setting in settings:
        match parse(setting).statements:
            case [s.Binding(slot=s.Slot(name=name))] if name in wanted:
                [(_, inputs[name])] = results(setting, {})
            case [s.Binding(slot=s.Slot(name=name))]:
                advice = f"It takes {quoted(wanted)}.{suggest(name, wanted)}"
                raise TcdError(
                    [Fault(f"`{name}` is no input of the program. {advice}")]
                )
            case _:
                raise TcdError(
                    [Fault(f"Write a setting as name=value, not `{setting}`.")]
                )
    return inputs


def _show(statement: s.Statement, value: Any) -> None:
    named = statement.slot if isinstance(statement, s.Binding) else statement
    label = textwrap.shorten(str(named), 60, placeholder=" ...") + " = "
    print(f"{label}{value if callable(value) else _printed(value, label)}", flush=True)


def _printed(array: Any, label: str) -> str:
    import numpy as np

    # NumPy shortens only axes that are longer than 6.
    if math.prod(min(n, 6) for n in array.shape) > _MOST_PRINTED:
        return (
            f"... of shape {array.shape}, which passes the limit of {_MOST_PRINTED:,} "
            "printed entries. Index it to see a part."
        )
    digits: Any = {"float_kind": lambda x: f"{x:z.12g}"}
    return np.array2string(
        np.asarray(array), 88, separator=", ", prefix=label, formatter=digits
    )
