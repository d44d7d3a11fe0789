"""Exact second derivatives through ODE solves in JAX."""

import sys as _sys

import lazy_loader as _lazy

# The names are in __init__.pyi. Each loads on first use, so `tcd.check` needs no JAX.
_load, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

if "jax" in _sys.modules:
    # A new context outdates all that `jit` has cached, even a trace in progress.
    from ._rules import options as _options  # noqa: F401
    from ._tracing import tracebacks as _tracebacks  # noqa: F401


def __getattr__(name: str) -> object:
    if name in __all__ and "jax" in _sys.modules:
        # That use may be under `jit`, where a module's constants would become tracers.
        with _sys.modules["jax"].ensure_compile_time_eval():
            return globals().setdefault(name, _load(name))
    return _load(name)
