"""Two ways to add up stages into products with h_θθ = Σ w (σ·F_θθ + F_θᵀρ + ρᵀF_θ)."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import add, pack, size_of
from .._problem.problem import Inputs, Problem
from .._solve.batches import Shares, batch_shape, per_lane, unbatched
from .directions import Request
from .layer_blocks import Blocks, Layers


class Nodes(NamedTuple):
    """The terms of the sum. Those of weight zero are padding."""

    weight: Float[Array, "*nodes"]
    t: Float[Array, "*nodes"]
    y: Float[Array, "*nodes dim"]
    sigma: Float[Array, "*nodes dim"]
    rho: Float[Array, "*nodes dim free"]


def potential(problem: Problem, shift: PyTree, node: Nodes) -> Float[Array, ""]:
    """w (σ + ρδ)·F(t, y, θ + δ), whose Hessian in the shift δ, at 0, is the node's term."""
    weight = node.weight * (node.sigma + node.rho @ pack(shift, node.y.dtype))
    return weight @ problem.rate_at(node.t, node.y, add(problem.free(shift), shift))


class NoSum:
    """For a request with no parameters on one side."""

    lot = 1

    def zero(self) -> None:
        return None

    def add(self, total: None, nodes: Nodes) -> None:
        return None

    def finish(self, total: None) -> None:
        return None


class DirectSum:
    """Multiplies each lot of nodes by the directions. It suits any field."""

    lot = 96
    """Enough nodes for the matrix products to run at full speed."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem, self.request = problem, request

    def zero(self) -> Inputs:
        return jax.tree.map(jnp.zeros_like, self.request.like)

    def add(self, total: Inputs, nodes: Nodes) -> Inputs:
        # Few enough directions at a time for the field's intermediates to stay cached.
        chunk = max(64 * self.lot // max(nodes.weight.size, 1), 8)

        def scalar(data: tuple[Problem, Nodes], shift: Inputs) -> Array:
            return jax.vmap(partial(potential, data[0], shift.params))(data[1]).sum()

        return add(total, self.request.multiply(scalar, (self.problem, nodes), chunk))

    def finish(self, total: Inputs) -> Inputs:
        return total


class LayerSum:
    """Forms h_θθ through the field's dense layers, and multiplies once at the end."""

    lot = 24
    """Few enough nodes for the factor that G sums over to stay cached."""

    def __init__(self, problem: Problem, request: Request, layers: Layers) -> None:
        self.problem, self.request, self.layers = problem, request, layers
        self.shares = Shares(problem, request.rank)

    def zero(self) -> Blocks:
        return jax.vmap(self.layers.zeros, axis_size=self.shares.count)()

    def add(self, total: Blocks, nodes: Nodes) -> Blocks:
        params, nodes = self.shares.split((self.problem.inputs.params, nodes))
        return per_lane(self._add_share, 1)(total, params, nodes)

    def _add_share(self, total: Blocks, params: PyTree, nodes: Nodes) -> Blocks:
        shape, rank = nodes.weight.shape, self.request.rank
        size = math.prod(shape)
        lots = -(-size // self.lot)

        def factors(index: Array) -> PyTree:
            place = jnp.unravel_index(index, shape)
            node = _at(nodes, place)
            node = node._replace(weight=jnp.where(index < size, node.weight, 0))
            return self.layers.factors(_at(params, place[:rank]), node)

        def add_lot(total: Blocks, indices: Array) -> tuple[Blocks, None]:
            return add(total, self.layers.blocks(jax.vmap(factors)(indices))), None

        indices = jnp.arange(lots * -(-size // lots)).reshape(lots, -1)
        return jax.lax.scan(add_lot, total, indices)[0]

    def finish(self, total: Blocks) -> Inputs:
        request, total = self.request, jax.tree.map(lambda x: x.sum(0), total)
        batch = batch_shape(request.like, request.rank)

        def stacked(x: PyTree, given: Array | None) -> Array | None:
            if x is None:
                return None
            rows = jnp.zeros((), x.dtype) if given is None else given
            return jax.lax.collapse(
                jnp.broadcast_to(rows, batch + x.shape), 0, len(batch)
            )

        directions = tuple(map(stacked, self.layers.free, request.directions.params))
        pairs = zip(
            self.layers.multiply(total, directions), request.like.params, strict=True
        )
        params = tuple(
            None if like is None else x.reshape(like.shape) for x, like in pairs
        )
        return Inputs(None, params)


def choose_sum(problem: Problem, lanes: tuple[int, ...], request: Request) -> Any:
    """Layers need one h_θθ for all the `lanes`, and enough directions to repay it."""
    request, rank = request.in_parameters(), request.rank
    if not (size_of(request.directions) and size_of(request.like)):
        return NoSum()
    free = problem.free(request.marks)
    enough = 4 * request.size >= size_of(unbatched(free, rank))
    if (
        request.axis is not None
        and enough
        and _one_matrix_serves(problem, lanes, request)
    ):
        y0, params, *_ = unbatched(problem.inputs, rank)
        t = jax.ShapeDtypeStruct((), y0.dtype)
        layers = Layers(problem.field, t, y0, params, unbatched(free, rank))
        if layers.pay:
            return LayerSum(problem, request, layers)
    return DirectSum(problem, request)


def _one_matrix_serves(
    problem: Problem, lanes: tuple[int, ...], request: Request
) -> bool:
    """Whether every direction meets the same h_θθ, summed over all the lanes."""
    rank = request.rank
    wanted = batch_shape((request.directions, request.like), rank)
    return (
        math.prod(batch_shape(problem.free(request.marks), rank)) == 1
        and all(x.shape[:rank] == wanted for x in jax.tree.leaves(request.like))
        and all(1 in pair for pair in zip(wanted, lanes, strict=True))
    )


def _at(tree: PyTree, place: tuple[Array, ...]) -> PyTree:
    """Index the leading axes, but for those that a leaf shares."""

    def pick(x: Array) -> Array:
        return x[
            tuple(0 if n == 1 else i for i, n in zip(place, x.shape, strict=False))
        ]

    return jax.tree.map(pick, tree)
