"""Forward-mode rules for a field that calls `jax.custom_vjp` functions.

The passes mix both modes, and a reverse rule determines the forward one: its transpose.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .interpret import apply, interpret


def with_forward_rules(traced: Any, arguments: list[Any]) -> list[Any]:
    """Evaluate the result of `jax.make_jaxpr` so that `jax.jvp` works on it."""

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        operation = partial(apply, eqn)
        return (_transposing(operation) if _reverse_only(eqn) else operation)(operands)

    return interpret(traced, arguments, rule)


def needs_forward_rules(jaxpr: Any) -> bool:
    return any(map(_reverse_only, jaxpr.eqns))


def _reverse_only(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name in ("custom_vjp_call", "custom_jvp_call"):
        return eqn.primitive.name == "custom_vjp_call"
    return any(map(needs_forward_rules, jaxprs_in_params(eqn.params)))


def _transposing(operation: Callable[[list[Any]], list[Any]]) -> Callable[..., Any]:
    def push(operands: list[Any], tangents: list[Any]) -> list[Any]:
        free, fixed = eqx.partition(operands, eqx.is_inexact_array)
        outputs, pull = jax.vjp(lambda x: operation(eqx.combine(x, fixed)), free)
        zeros = [
            jnp.zeros_like(x, jax.typeof(x).to_tangent_aval().dtype) for x in outputs
        ]
        return jax.vjp(pull, zeros)[1]((tangents,))[0]

    def jvp(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        arguments = primals[0], eqx.filter(tangents[0], eqx.is_inexact_array)
        # A reverse rule usually calls its own function, which needs the same treatment.
        traced = jax.make_jaxpr(push)(*arguments)
        return wrapped(*primals), with_forward_rules(traced, jax.tree.leaves(arguments))

    wrapped = jax.custom_jvp(lambda operands: operation(operands))
    wrapped.defjvp(jvp)
    return lambda operands: wrapped(jax.tree.map(jnp.asarray, operands))
