"""Keep a field's tracebacks true, since `origin` tells kinks from guards by them.

While JAX evaluates, transforms or lowers an operation, it gives that operation's
traceback to all that is traced meanwhile. A jitted function that is first traced then
keeps it in JAX's cache, and shows it to every later caller.
"""

import contextlib
import functools
import operator
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import source_info_util

from .interpret import with_inner
from .origins import comes_from_jax, origin
from .refs import without_refs

# Not loops: those of JAX's solvers run a jaxpr of the user's, with its own tracebacks.
_CACHED = "jit", "custom_jvp fun", "cond", "switch"
_own_cache = jax.make_user_context(False)


@contextlib.contextmanager
def own_tracebacks() -> Iterator[None]:
    """Trace with no traceback lent by the caller, nor cached outside this context."""
    # None would keep the lent one. Nor may JAX see an error, to report it from False.
    unlent = source_info_util.user_context(False)  # pyright: ignore[reportArgumentType]
    unlent.__enter__()
    try:
        with _own_cache(True):
            yield
    finally:
        unlent.__exit__(None, None, None)


@own_tracebacks()
def faithful_trace(fn: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """A pure jaxpr whose operations have their own tracebacks, and its shapes."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    return without_refs(traced.replace(jaxpr=_mended(traced.jaxpr))), shapes


def _mended(jaxpr: Any) -> Any:
    """Within a field, a derivative rule may still be the first to call `jnp.where`."""
    source = jaxpr.debug_info
    is_shared = source.traced_for in _CACHED and comes_from_jax(jaxpr)

    def mend(eqn: Any) -> Any:
        if is_shared and _is_lent(eqn, source):
            inside = _inside(source.func_filename, source.func_name)
            eqn = eqn.replace(source_info=eqn.source_info.replace(traceback=inside))
        return with_inner(_mended, eqn)

    eqns = list(map(mend, jaxpr.eqns))
    same = all(map(operator.is_, eqns, jaxpr.eqns))
    return jaxpr if same else jaxpr.replace(eqns=eqns)


def _is_lent(eqn: Any, source: Any) -> bool:
    """Whether its traceback names an origin, but skips the function that holds it."""
    traceback = eqn.source_info.traceback
    codes = traceback.raw_frames()[0] if traceback else []
    places = ((code.co_filename, code.co_firstlineno) for code in codes)
    if (source.func_filename, source.func_lineno) in places:
        return False
    return origin(eqn, "its caller's") != "its caller's"


@functools.cache
def _inside(file: str, name: str) -> Any:
    """The traceback of an operation that this function does itself."""
    code = (lambda x: -x).__code__
    code = code.replace(co_filename=file, co_name=name, co_qualname=name)
    with own_tracebacks():
        [eqn] = jax.make_jaxpr(types.FunctionType(code, {}))(1.0).eqns
    return eqn.source_info.traceback
