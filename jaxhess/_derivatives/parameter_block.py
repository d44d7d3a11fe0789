"""Two ways to add up stages into products with h_θθ = Σ w (σ·F_θθ + F_θᵀρ + ρᵀF_θ)."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import add, pack, shapes_of, size_of, unpack
from .._problem.problem import Inputs, Problem
from .._solve.batches import (
    Shares,
    batch_shape,
    per_lane,
    resized,
    unbatched,
    while_any_lane,
)
from .._tracing.blending import Blend, Clock
from .._tracing.branches import branches_of
from .directions import Request, times
from .layer_blocks import Layers

# A batch of nodes has about so many second derivatives in the layers' outputs.
_CACHED = 2**19


class Nodes(NamedTuple):
    """The terms of the sum. Those of weight zero are padding."""

    weight: Float[Array, "*nodes"]
    t: Float[Array, "*nodes"] | Clock
    y: Float[Array, "*nodes dim"]
    sigma: Float[Array, "*nodes dim"]
    rho: Float[Array, "*nodes dim free"]


def potential(problem: Problem, shift: PyTree, node: Nodes) -> Float[Array, ""]:
    """w (σ + ρδ)·F(t, y, θ + δ), whose Hessian in δ, at 0, is the node's term."""
    change = node.rho @ pack(shift, node.y.dtype)
    moved = add(problem.free(shift), shift)
    rate = problem.rate_at(node.t, node.y, moved)
    return (node.weight * (node.sigma + change)) @ rate


class NoSum:
    """For a request with no parameters on one side."""

    lot, skips_padding = 1, False

    def zero(self) -> None:
        return None

    def add(self, total: None, nodes: Nodes, last: Array) -> None:
        return None

    def finish(self, total: None) -> None:
        return None


class DirectSum:
    """Multiplies each lot of nodes by the directions. It suits any field."""

    lot = 96
    """Enough nodes for the matrix products to run at full speed."""
    skips_padding = False

    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem, self.request = problem, request

    def zero(self) -> Inputs:
        return jax.tree.map(jnp.zeros_like, self.request.like)

    def add(self, total: Inputs, nodes: Nodes, last: Array) -> Inputs:
        # Few enough directions at a time for the field's intermediates to stay cached.
        chunk = max(64 * self.lot // max(nodes.weight.size, 1), 8)

        def scalar(data: tuple[Problem, Nodes], shift: Inputs) -> Array:
            return jax.vmap(partial(potential, data[0], shift.params))(data[1]).sum()

        return add(total, self.request.multiply(scalar, (self.problem, nodes), chunk))

    def finish(self, total: Inputs) -> Inputs:
        return total


class LayerSum:
    """Forms h_θθ through the field's dense layers, and multiplies once at the end.

    Nodes that count for anything wait in a queue, until they make up a full batch.
    """

    lot, skips_padding = 1, True

    def __init__(
        self, problem: Problem, request: Request, layers: Layers, nodes: int
    ) -> None:
        self.request, self.layers = request, layers
        self.shares = Shares(problem, request.rank)
        self.params = self.shares.split(problem.inputs.params)
        each = sum(layers.directions) * sum(layers.sizes)
        self.batch = min(max(_CACHED // each, 24), DirectSum.lot)
        self.capacity = self.batch + nodes // self.shares.count
        self.rho = problem.inputs.y0.shape[-1], layers.size
        self.sums = jax.jit(self._sums)

    def zero(self) -> PyTree:
        def blank(*shape: int, dtype: Any = self.layers.dtype) -> Array:
            return jnp.zeros((self.shares.count, self.capacity, *shape), dtype)

        vector, lane = blank(self.rho[0]), (blank(dtype=jnp.int32),) * self.request.rank
        t = jax.tree.map(lambda x: blank(*x.shape), self.layers.types[1])
        queue = lane, Nodes(blank(), t, vector, vector, blank(*self.rho))
        params, batch = unbatched((self.params, resized(queue, 1, self.batch)), 1)
        sums = self.sums.eval_shape(self.layers.no_sums(), params, batch)
        sums = jax.tree.map(lambda x: jnp.zeros((len(vector), *x.shape), x.dtype), sums)
        return sums, queue, jnp.zeros(len(vector), jnp.int32)

    def add(self, total: PyTree, nodes: Nodes, last: Array) -> PyTree:
        """After the `last` nodes for a while, the queue is emptied."""
        add_share = partial(self._add_share, jnp.where(last, 1, self.batch))
        return per_lane(add_share, 1)(total, self.params, self.shares.split(nodes))

    def _add_share(
        self, enough: Array, total: PyTree, params: PyTree, nodes: Nodes
    ) -> PyTree:
        (sums, queue, count), (entries, live) = total, self._live_first(nodes)
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=count, axis=0)
        queue = jax.tree.map(put, queue, entries)

        def add_batch(carry: PyTree) -> PyTree:
            sums, count = carry
            # A short batch repeats a real node, so that all stays finite.
            index = count - 1 - jnp.arange(self.batch, dtype=count.dtype)
            place, node = jax.tree.map(lambda x: x[jnp.maximum(index, 0)], queue)
            node = node._replace(weight=jnp.where(index >= 0, node.weight, 0))
            sums = self.sums(sums, params, (place, node))
            return sums, jnp.maximum(count - self.batch, 0)

        start = sums, count + live
        sums, count = while_any_lane(lambda x: x[1] >= enough, add_batch, start)
        return sums, queue, count

    def _live_first(self, nodes: Nodes) -> tuple[PyTree, Array]:
        """Each node with its lane, and how many of them are not zero."""
        felt = (nodes.sigma != 0).any(-1) | (nodes.rho != 0).any((-2, -1))
        live = (felt & (nodes.weight != 0)).ravel()
        place = jnp.unravel_index(jnp.argsort(~live).astype(jnp.int32), felt.shape)
        return (place[:-1], _at(nodes, place)), live.sum(dtype=jnp.int32)

    def _sums(self, sums: PyTree, params: PyTree, entries: PyTree) -> PyTree:
        def factors(lane: tuple[Array, ...], node: Nodes) -> PyTree:
            return self.layers.factors(_at(params, lane), node)

        return self.layers.sums(sums, jax.vmap(factors)(*entries))

    def finish(self, total: PyTree) -> Inputs:
        matrix = per_lane(self.layers.matrix, 1)(total[0]).sum(0)
        request, free = self.request, self.layers.free
        batch = batch_shape(request.like, request.rank)
        zeros = jax.tree.map(lambda x: jnp.zeros(batch + x.shape, x.dtype), free)
        # Unless they wait for the matrix, XLA holds all the directions during the pass.
        late = partial(jnp.where, jnp.isnan(matrix[0, 0]), jnp.nan)
        directions = per_lane(partial(pack, dtype=matrix.dtype), request.rank)(
            jax.tree.map(late, add(zeros, request.directions.params))
        )
        products = Inputs(None, unpack(times(directions, matrix), free))
        return products.pick(request.like)


def choose_sum(
    problem: Problem, lanes: tuple[int, ...], stages: int, request: Request
) -> Any:
    """Layers need one h_θθ for all the `lanes`, and enough directions to repay it."""
    request, rank = request.in_parameters(), request.rank
    if not (size_of(request.directions) and size_of(request.like)):
        return NoSum()
    free = problem.free(request.marks)
    enough = request.axis is not None and 4 * request.size >= size_of(free)
    if enough and _one_matrix_serves(problem, lanes, request):
        y0, params, *_ = unbatched(problem.inputs, rank)
        t = _clock_type(problem)
        layers = Layers(problem.stage_field, t, y0, params, unbatched(free, rank))
        if layers.pay:
            return LayerSum(problem, request, layers, math.prod(lanes) * stages)
    return DirectSum(problem, request)


def _clock_type(problem: Problem) -> PyTree:
    hinges = branches_of(problem.field).size(problem.crossings.blended)
    t, each = (jnp.zeros(shape, problem.dtype) for shape in [(), (hinges,)])
    return shapes_of(Clock(t, Blend(each, each)) if hinges else t)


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
        sizes = zip(place, x.shape, strict=False)
        return x[tuple(0 if size == 1 else i for i, size in sizes)]

    return jax.tree.map(pick, tree)
