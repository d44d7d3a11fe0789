"""Make a function that uses JAX's mutable arrays pure, since the passes reorder it."""

from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .interpret import opened, operations

_WRITES = (
    "A function in the solve writes to a `jax.Ref` that it did not create. The solve "
    "and its derivatives call it many times, in no set order. Make that quantity a "
    "part of the state, or create the Ref inside the function."
)


def without_refs(traced: Any) -> Any:
    """The result of `jax.make_jaxpr`, with the same values."""
    is_outer = [isinstance(x, jax.Ref) for x in traced.consts]
    names = (eqn.primitive.name for eqn in operations(traced.jaxpr))
    if not (traced.effects and (any(is_outer) or "new_ref" in names)):
        return traced
    # It is private, so only those who need it depend on it.
    from jax._src.state.discharge import discharge_state

    pure = discharge_state(ClosedJaxpr(opened(traced), ()))
    count = len(traced.out_avals)
    if not all(x in pure.jaxpr.invars for x in pure.jaxpr.outvars[count:]):
        raise ValueError(_WRITES)
    consts = [
        x[...] if outer else x for x, outer in zip(traced.consts, is_outer, strict=True)
    ]
    call = jax.make_jaxpr(lambda *xs: jaxpr_as_fun(pure)(*consts, *xs)[:count])
    return call(*traced.in_avals)
