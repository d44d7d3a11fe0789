"""Fold the loss's own curvature into the Hessian pass.

A column of a Hessian holds SᵀL S v, where L is the Hessian of the loss in the outputs.
Most losses are sums over outputs, and L is then a block Lₖ for each. The pass adds
those on its way back, so that S is never formed, and many outputs cost little.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing.interpret import apply, interpret
from .._tracing.reach import Reach, comes_only_from, spread_reach
from .evaluate import takes_curvature
from .form import Form
from .primitive import is_product, is_tangent, product_with_curvature
from .separation import block_size, blocks

Column = Callable[[Float[Array, " inputs"]], Array]


def folded(column: Column, x: Float[Array, " inputs"], count: int) -> Column:
    """The same linear map. It is changed if that pays for `count` columns at a time."""
    traced = jax.make_jaxpr(column)(x)
    dims = _folding_solves(traced, x.size, count)
    if traced.effects or not dims:
        return column
    probe = partial(_changes, traced, x, count)
    stacks = jax.vmap(probe, out_axes=-1)(jnp.arange(max(dims)))
    curvatures = [stack[..., :dim] for stack, dim in zip(stacks, dims, strict=True)]

    def folded_column(direction: Array) -> Array:
        blocks = iter(curvatures)

        def rule(eqn: Any, operands: list[Any]) -> list[Any]:
            if is_product(eqn):
                layout = eqn.params["layout"]
                return product_with_curvature(
                    next(blocks), *operands[1:], layout=layout
                )
            return _zeros(eqn) if is_tangent(eqn) else apply(eqn, operands)

        return interpret(traced, [direction], rule)[0]

    return folded_column


def _folding_solves(traced: Any, inputs: int, count: int) -> list[int]:
    """The size of each product's blocks, if all can fold. They are its state, or rows.

    For that, each output's tangent must reach its own cotangent and nothing else, and
    nothing else that cotangent. The column's direction is source 0.
    """
    tangents: list[tuple[Form, np.ndarray, int]] = []
    dims, apart = [], []

    def rule(eqn: Any, operands: list[Any]) -> list[Any]:
        if not (is_tangent(eqn) or is_product(eqn)):
            return spread_reach(eqn, operands)
        layout, own = eqn.params["layout"], operands[is_product(eqn) :]
        form = layout.fill(own)
        apart.extend(comes_only_from(x, 0) for x in own)
        if is_tangent(eqn):
            first, size = 1 + sum(x[1].size for x in tangents), _block(eqn, count)
            tangents.append((form, first + _numbered(_shapes(eqn), size), size))
            return [Reach.of(tangents[-1][1])]
        matching = (x[1:] for x in tangents if _matches(x[0], form))
        sources, size = next(matching, (None, 0))
        apart.append(sources is not None and comes_only_from(operands[0], sources))
        apart.append(all(apart) and takes_curvature(_shapes(eqn), count, size))
        dims.append(size)
        return [Reach.of(np.zeros(shape.shape)) for shape in layout.shapes]

    [result] = interpret(traced, [Reach.of(np.zeros(inputs))], rule)
    return dims if all(apart) and comes_only_from(result, 0) else []


def _shapes(eqn: Any) -> Form:
    return eqn.params["layout"].fill([x.aval for x in eqn.invars[is_product(eqn) :]])


def _block(eqn: Any, count: int) -> int:
    return block_size(_shapes(eqn), count)


def _numbered(tangent: Form, size: int) -> np.ndarray:
    """A number for each block of each lane's outputs, which its entries share."""
    *outputs, dim = tangent.like.shape
    first = dim * np.arange(math.prod(outputs)).reshape(*outputs, 1)
    return first + blocks(tangent, size)[0]


def _matches(tangent: Form, product: Form) -> bool:
    """Whether both are of one solve, along one direction."""
    a, b = (jax.tree.leaves((x.tape.ys, x.directions)) for x in (tangent, product))
    return len(a) == len(b) and all(map(operator.is_, a, b))


def _changes(traced: Any, x: Array, count: int, entry: Array) -> list[Array]:
    """Each product's change in the cotangents, if this entry of all blocks moves."""
    changes = []

    def rule(eqn: Any, operands: list[Any]) -> list[Any]:
        if is_tangent(eqn):
            [like] = eqn.params["layout"].shapes
            unit = entry == blocks(_shapes(eqn), _block(eqn, count))[1]
            return [jnp.broadcast_to(unit.astype(like.dtype), like.shape)]
        if is_product(eqn):
            changes.append(operands[0])
            return _zeros(eqn)
        return apply(eqn, operands)

    interpret(traced, [jnp.zeros_like(x)], rule)
    return changes


def _zeros(eqn: Any) -> list[Array]:
    return [jnp.zeros(var.aval.shape, var.aval.dtype) for var in eqn.outvars]
