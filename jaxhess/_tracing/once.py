"""Have XLA compute an array once, in a loop of its own.

It otherwise fuses cheap operations into whatever reads them. A gather, a stencil or a
written-out product then computes an entry anew at each read, and is not vectorised.
"""

from typing import Any

from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import JaxprEqn, Primitive, Var, new_jaxpr_eqn
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .interpret import with_inner

_ARITHMETIC = "add", "add_any", "div", "mul", "neg", "select_n", "sub"
_VIEWS = "broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"
# With fewer entries, a further loop costs more than vectorising gains.
_LONG = 64

_once_p = Primitive("jaxhess_once")


def once(x: Array) -> Array:
    """x. The request binds only `in_kernels`, where a further loop costs no call."""
    return _once_p.bind(x, binding=False)


def made_binding(eqn: JaxprEqn) -> JaxprEqn:
    """Any other operation stays as it is."""
    return eqn.replace(params={"binding": True}) if eqn.primitive is _once_p else eqn


def once_before_transposes(jaxpr: Any) -> Any:
    """For a kernel. Arithmetic that is fused into a transpose is not vectorised."""
    eqns, computed = [], set()
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        first: Any = next(iter(eqn.invars), None)
        fused = any(x in computed for x in eqn.invars[:1] if isinstance(x, Var))
        if name in _ARITHMETIC or (fused and name in _VIEWS):
            computed.update(eqn.outvars)
        elif fused and name == "transpose" and first.aval.size >= _LONG:
            apart, params = [Var(first.aval)], {"binding": True}
            eqns.append(new_jaxpr_eqn([first], apart, _once_p, params, frozenset()))
            eqn = eqn.replace(invars=apart)
        eqns.append(with_inner(once_before_transposes, eqn))
    return jaxpr.replace(eqns=eqns)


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
