"""TCD, the tensor language of Ciceri and Fischbacher. Only `run` imports JAX."""

from os import PathLike
from typing import Any

from . import syntax
from ._checking import Report, check
from ._console import load_ipython_extension
from ._errors import TcdError, TcdWarning
from ._parsing import parse
from ._settings import DEFAULTS

__all__ = [
    "Report",
    "TcdError",
    "TcdWarning",
    "check",
    "load_ipython_extension",
    "parse",
    "run",
    "syntax",
]


def run(text: str | PathLike[str], /, **globals: Any) -> dict[str, Any]:
    """Check a TCD program and run it.

    Args:
        text: The program, or the `Path` of a TCD or LaTeX file.
        **globals: Its inputs: numbers, arrays and functions. `ODE` reads `rtol` and
            `atol`, whose default is 1e-12 in float64 and 1e-6 in float32. A setting
            is passed as `**{"&stiff": 1}`.

    Returns:
        Each definition, as an array or as a function with keyword slots.

    Raises:
        TcdError: If the program is wrong, a solve fails, or a limit is passed.

    Example:
        ```python
        from jaxhess import tcd

        print(tcd.run("y = 2 * x", x=3.0)["y"])  # 6.0
        ```
    """
    import jax

    # A first call may be under `jit`, where a module's constants would become tracers.
    with jax.ensure_compile_time_eval():
        from ._running import results

    return {
        statement.slot.name: value
        for statement, value in results(text, globals)
        if isinstance(statement, syntax.Binding) and statement.slot.name not in DEFAULTS
    }
