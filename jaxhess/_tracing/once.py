"""Have XLA compute an array once, in a loop of its own.

It otherwise fuses cheap operations into whatever reads them. A gather, a stencil or a
written-out product then computes an entry anew at each read, and is not vectorised.
"""

from typing import Any

import jax.numpy as jnp
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import JaxprEqn, Primitive, Var, new_jaxpr_eqn
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .interpret import with_inner

# Whatever is fused into these is not vectorised.
_SHUFFLES = "concatenate", "stack", "transpose"
# In a shorter result, a further loop costs more than vectorising gains.
_LONG = 64

_once_p = Primitive("jaxhess_once")


def once(x: Array) -> Array:
    """x. The request binds only `in_kernels`, where a further loop costs no call."""
    return _once_p.bind(x, binding=False)


def made_binding(eqn: JaxprEqn) -> JaxprEqn:
    """Any other operation stays as it is."""
    return eqn.replace(params={"binding": True}) if eqn.primitive is _once_p else eqn


def once_before_shuffles(jaxpr: Any) -> Any:
    """For a kernel. What is joined or transposed is first computed in its own loop."""
    eqns, computed = [], set()

    def apart(x: Any) -> Any:
        if not (isinstance(x, Var) and x in computed):
            return x
        new, params = Var(x.aval), {"binding": True}
        eqns.append(new_jaxpr_eqn([x], [new], _once_p, params, frozenset()))
        return new

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _SHUFFLES and _floats(eqn.outvars[0]) >= _LONG:
            eqn = eqn.replace(invars=list(map(apart, eqn.invars)))
        if eqn.primitive is not _once_p:
            computed.update(x for x in eqn.outvars if 2 * _floats(x) >= _LONG)
        eqns.append(with_inner(once_before_shuffles, eqn))
    return jaxpr.replace(eqns=eqns)


def _floats(x: Any) -> int:
    return x.aval.size if x.aval.dtype in (jnp.float32, jnp.float64) else 0


def _lower(context: Any, x: Any, *, binding: bool) -> Any:
    """XLA removes an optimisation barrier before it fuses, but keeps such a call."""
    if not binding:
        return [x]
    call: Any = xla_metadata_call(lambda x: x, inlineable="false")
    return mlir.lower_fun(call, multiple_results=False)(context, x)


_once_p.def_impl(lambda x, **_: x)
_once_p.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_once_p, _lower)
ad.deflinear2(_once_p, lambda cotangent, *_, **__: [cotangent])
batching.defvectorized(_once_p)
