"""A batch of Hessian-vector products, and how autodiff fills it.

The matrix is given as the Hessian of a scalar summed over the batch. Autodiff then
contracts nodes and trajectories in a few large products, and nothing of size P² is
ever formed for a single trajectory.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import add, unpack
from .._problem.problem import Inputs, Problem
from .._solve.batches import batch_shape, fit, in_chunks, per_lane, resized


class Request(NamedTuple):
    """The products that are wanted, in arrays with `rank` batch axes."""

    directions: Inputs
    like: Inputs
    """The shapes of the result. It is summed over the lanes that these share."""
    rank: int
    axis: int | None
    """The batch axis along which only the directions and the result vary."""

    @property
    def size(self) -> int:
        return 1 if self.axis is None else batch_shape(self.like, self.rank)[self.axis]

    @property
    def marks(self) -> PyTree:
        """The parameters that either side involves, with None for the rest."""
        sides = self.directions.params, self.like.params
        return add(*jax.tree.map(lambda _: 1, sides))

    def in_parameters(self) -> "Request":
        directions, like = (x._replace(y0=None) for x in (self.directions, self.like))
        return self._replace(directions=directions, like=like)

    def with_state_blocks(
        self, problem: Problem, blocks: PyTree, total: Inputs | None
    ) -> Inputs:
        """Add the products with h_yy and h_yθ to those with h_θθ."""
        if self.directions.y0 is None and self.like.y0 is None:
            assert total is not None
            return total

        def quadratic_form(data: PyTree, shift: Inputs) -> Array:
            free, (h_yy, h_ytheta) = data
            mixed = contract(unpack(h_ytheta, free), shift.params)
            return shift.y0 @ (h_yy @ shift.y0 / 2 + mixed)

        return add(
            self.multiply(quadratic_form, (problem.free(self.marks), blocks)), total
        )

    def multiply(
        self,
        scalar: Callable[[PyTree, Inputs], Array],
        data: PyTree,
        chunk: int | None = None,
    ) -> Inputs:
        """The Hessian of Σ_lanes scalar(data, shift) at 0, times the directions."""
        directions, like, rank, axis = self
        in_lanes = per_lane(lambda data, a, b: scalar(data, add(a, b)), rank)

        def product(direction: Inputs, like: Inputs) -> Inputs:
            # Two shifts, because the directions and the result are batched differently.
            left, right = jax.tree.map(jnp.zeros_like, (like, direction))
            gradient = jax.grad(lambda left, right: in_lanes(data, left, right).sum())
            return jax.jvp(lambda right: gradient(left, right), (right,), (direction,))[
                1
            ]

        if axis is None:
            return product(directions, like)

        def one(direction: Inputs) -> Inputs:
            direction = jax.tree.map(lambda x: jnp.expand_dims(x, axis), direction)
            result = product(direction, resized(like, axis, 1))
            return jax.tree.map(lambda x: x.squeeze(axis), result)

        directions = fit(directions, resized(directions, axis, self.size))
        many = jax.vmap(one, axis, axis)
        return in_chunks(many, directions, axis, self.size, chunk or self.size)


def times(
    directions: Float[Array, "*batch size"], matrix: Float[Array, "size results"]
) -> Float[Array, "*batch results"]:
    """A dense Hessian asks for coordinate directions, which only pick out rows."""
    rows, size = jax.lax.collapse(directions, 0, -1), len(matrix)
    # One product tells whether a row has a single entry, and which.
    codes = jnp.float32(rows != 0) @ jnp.arange(size, 2 * size, dtype=jnp.float32)
    places = jnp.maximum(codes - size, 0).astype(jnp.int32)
    products = jax.lax.cond(
        (codes >= 2 * size).any(),
        lambda: rows @ matrix,
        lambda: jnp.take_along_axis(rows, places[:, None], 1) * matrix[places],
    )
    return products.reshape(*directions.shape[:-1], matrix.shape[1])


def contract(matrix: PyTree, vector: PyTree) -> Array | int:
    """The product of a matrix, split leaf by leaf along its last axes, and a pytree."""
    terms = jax.tree.map(lambda m, v: jnp.tensordot(m, v, v.ndim), matrix, vector)
    return sum(jax.tree.leaves(terms))
