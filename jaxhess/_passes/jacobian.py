"""Jacobians that do not multiply by the identity.

`jax.jacfwd` pushes an identity matrix through the function, so a contraction that costs
D³ comes to cost D⁴. Here the identity stays symbolic until an operation needs its
entries, and a contraction with it only relabels an axis of the other operand.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, primitives
from jaxtyping import Array, Float, PyTree


class _Seed(NamedTuple):
    """Columns `start` onwards of the identity, viewed with this shape."""

    start: int
    shape: tuple[int, ...]


class _Stack(NamedTuple):
    """One value for each direction, along `axis`."""

    values: Array
    axis: int


def jacobian(
    fn: Callable[[Array], PyTree], x: Float[Array, " dim"]
) -> tuple[PyTree, PyTree]:
    """fn(x) and its derivatives, with the axis of `x` first in each leaf."""
    value, linear = jax.linearize(fn, x)
    traced = jax.make_jaxpr(linear)(x)
    outputs = _evaluate(traced, [_Seed(0, x.shape)], x)
    leaves = [jnp.moveaxis(*_stack(output, x), 0) for output in outputs]
    return value, jax.tree.structure(value).unflatten(leaves)


def _evaluate(traced: Any, arguments: list[Any], x: Array) -> list[Any]:
    """Run a closed jaxpr on constants, seeds and stacks."""
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        outputs = _shortcut(eqn, operands, x) or _by_vmap(eqn, operands, x)
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _shortcut(eqn: JaxprEqn, operands: list[Any], x: Array) -> list[Any] | None:
    """The outputs, if the operation can act on a seed without its entries."""
    seeds = [operand for operand in operands if isinstance(operand, _Seed)]
    if not seeds:
        return None
    seed, params = seeds[0], eqn.params
    if eqn.primitive is primitives.jit_p:
        return _evaluate(params["jaxpr"], operands, x)
    shape = eqn.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
    match eqn.primitive.name:
        case "reshape" | "squeeze" if params.get("dimensions") is None:
            return [_Seed(seed.start, shape)]
        case "slice" if len(shape) == 1 and params["strides"] in (None, (1,)):
            return [_Seed(seed.start + params["start_indices"][0], shape)]
        case "dot_general" if len(seed.shape) == 1:
            return _contract(eqn, operands, x)
    return None


def _contract(eqn: JaxprEqn, operands: list[Any], x: Array) -> list[Any] | None:
    """A · seed is A itself, with the contracted axis as the axis of directions."""
    side = 0 if isinstance(operands[0], _Seed) else 1
    seed, other = operands[side], operands[1 - side]
    axes = eqn.params["dimension_numbers"][0][1 - side]
    if len(axes) != 1 or isinstance(other, _Seed | _Stack):
        return None
    padding = [(0, 0)] * other.ndim
    padding[axes[0]] = (seed.start, x.size - seed.start - seed.shape[0])
    dtype = eqn.outvars[0].aval.dtype  # pyright: ignore[reportAttributeAccessIssue]
    return [_Stack(jnp.pad(other, padding).astype(dtype), axes[0])]


def _by_vmap(eqn: JaxprEqn, operands: list[Any], x: Array) -> list[Any]:
    """Plain forward mode, which is right for any operation."""

    def apply(*values: Any) -> list[Array]:
        with eqn.ctx.manager:
            out = eqn.primitive.bind(
                *values, **eqn.primitive.get_bind_params(eqn.params)
            )
        return list(out) if eqn.primitive.multiple_results else [out]

    if not any(isinstance(operand, _Seed | _Stack) for operand in operands):
        return apply(*operands)
    pairs = [
        _stack(o, x) if isinstance(o, _Seed | _Stack) else (o, None) for o in operands
    ]
    values, axes = zip(*pairs, strict=True)
    return [_Stack(out, 0) for out in jax.vmap(apply, in_axes=axes)(*values)]


def _stack(value: Any, x: Array) -> _Stack:
    if isinstance(value, _Seed):
        columns = jnp.eye(x.size, math.prod(value.shape), -value.start, x.dtype)
        return _Stack(columns.reshape(x.size, *value.shape), 0)
    if isinstance(value, _Stack):
        return value
    return _Stack(jnp.broadcast_to(value, (x.size, *jnp.shape(value))), 0)
