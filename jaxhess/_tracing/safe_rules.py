"""Rewrite a traced field, so that the passes can take any derivative of it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from .angles import respellings
from .interpret import CALLS, apply, body_of, interpret
from .origins import comes_from_jax
from .powers import cube_root, may_be_steep, power, root_name, square_root
from .reverse_only import with_forward_mode

# Operations whose inner jaxprs are differentiated.
_CONTROL = *CALLS, "scan", "while", "cond"


def with_safe_rules(traced: Any) -> Any:
    """The result of `jax.make_jaxpr`, with the same values to rounding."""
    if not _needs_mending(traced.jaxpr):
        return traced
    respelt, known = respellings(traced.jaxpr), {}

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        known.update(zip(map(id, eqn.invars), operands, strict=True))
        if eqn.outvars and eqn.outvars[0] in respelt:
            return [respelt[eqn.outvars[0]](lambda var: known[id(var)])]
        return _rule(eqn, operands)

    return jax.make_jaxpr(lambda *xs: interpret(traced, list(xs), rule, ()))(
        *traced.in_avals
    )


def has_users_rule(eqn: JaxprEqn) -> bool:
    """Whether an operation of a mended field has a derivative rule of unknown make."""
    if eqn.primitive.name != "custom_jvp_call":
        return eqn.primitive.name == "jaxhess_both_modes"
    body = body_of(eqn).jaxpr
    return not (comes_from_jax(body) or root_name(body))


def _needs_mending(jaxpr: Any) -> bool:
    return any(map(_is_unsafe, jaxpr.eqns)) or bool(respellings(jaxpr))


def _is_unsafe(eqn: Any) -> bool:
    match eqn.primitive.name:
        case "pow" | "sqrt" | "cbrt":
            return may_be_steep(eqn)
        case "pure_callback":
            return eqn.params["vmap_method"] is None
        case "custom_vjp_call":
            return True
    inner = jaxprs_in_params(eqn.params)
    return eqn.primitive.name in _CONTROL and any(map(_needs_mending, inner))


def _rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    if not _is_unsafe(eqn):
        return apply(eqn, operands)
    match eqn.primitive.name:
        case "sqrt":
            return [square_root(*operands)]
        case "cbrt":
            return [cube_root(*operands)]
        case "pow":
            dtype = jax.typeof(operands[0]).dtype
            return [power(*(jnp.asarray(x, dtype) for x in operands))]
        case "pure_callback":
            # The passes evaluate the field at many stages at once.
            params = eqn.params | {"vmap_method": "sequential"}
        case "custom_vjp_call":
            inner = eqn.replace(params=_mended(eqn.params))
            return with_forward_mode(partial(apply, inner), operands, with_safe_rules)
        case _:
            params = _mended(eqn.params)
    return apply(eqn.replace(params=params), operands)


def _mended(params: Any) -> Any:
    def mend(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return with_safe_rules(value)
        if isinstance(value, Jaxpr):
            return with_safe_rules(ClosedJaxpr(value, ())).jaxpr
        return tuple(map(mend, value)) if type(value) is tuple else value

    return {name: mend(value) for name, value in params.items()}
