"""The Hessian of Ψ = Σₖ cₖ·y(tₖ) times many directions, from one Hessian ODE.

Each block is written as the Hessian of a scalar summed over the batch. Autodiff then
contracts nodes and trajectories in a few large products, and nothing of size P² is
ever formed for a single trajectory.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import size_of, unpack
from .._problem.problem import Inputs, Problem
from .backward import Observer, Position, Sweep, magnitude
from .hessian_ode import contract, hessian_sweep
from .lanes import batch_shape, in_chunks, per_lane, resized
from .quadrature import GaussRule, Nodes, node_count, weighted_potential
from .status import Status, report

# Nodes are multiplied out this many at a time, so that the products are large, and
# with few enough directions that the field's intermediates stay in the cache.
_NODES_PER_PRODUCT = 96
_NODES_TIMES_DIRECTIONS = 96 * 64


class Request(NamedTuple):
    """The products that are wanted, in arrays with `rank` batch axes."""

    directions: Inputs
    like: Inputs
    """The shapes of the result. It is summed over the lanes that these share."""
    rank: int
    axis: int | None
    """The batch axis along which only the directions and the result vary."""


class _Lane(NamedTuple):
    problem: Problem
    ys: Float[Array, "outputs dim"]
    cotangents: Float[Array, "outputs dim"]


def hessian_products(
    problem: Problem,
    ys: Array,
    cotangents: Array,
    request: Request,
    flow_curvature: bool,
) -> Inputs:
    """Solve the Hessian ODE in every lane, and multiply."""
    lanes, rank = _Lane(problem, ys, cotangents), request.rank
    marks = _add(*(_marks(x.params) for x in (request.directions, request.like)))

    def sweep(lane: _Lane) -> Sweep:
        unit = lane.cotangents / magnitude(lane.cotangents)
        free = lane.problem.free(marks)
        return hessian_sweep(lane.problem, free, lane.ys, unit, flow_curvature)

    def blocks(lane: _Lane, position: Position) -> tuple[PyTree, Status]:
        (_, h_yy, h_ytheta, _), status = sweep(lane).result(position)
        scale = magnitude(lane.cotangents)
        return (
            scale * h_yy,
            unpack(scale * h_ytheta, lane.problem.free(marks)),
        ), status

    positions = per_lane(lambda lane: sweep(lane).begin(), rank)(lanes)
    if size_of(request.directions.params) and size_of(request.like.params):
        positions, total = _with_quadrature(lanes, sweep, positions, marks, request)
    else:
        finish = per_lane(lambda lane, p: sweep(lane).resume(p, Observer(), None), rank)
        positions, total = finish(lanes, positions)
    at_start, status = per_lane(blocks, rank)(lanes, positions)
    if request.directions.y0 is not None or request.like.y0 is not None:
        total = _add(_multiply(_quadratic_form, at_start, request), total)
    return report(total, status, "Hessian pass", problem.throw)


def _quadratic_form(blocks: PyTree, shift: Inputs) -> Float[Array, ""]:
    """The part of Ψ's second-order expansion that involves y0."""
    h_yy, h_ytheta = blocks
    return shift.y0 @ (h_yy @ shift.y0 / 2 + contract(h_ytheta, shift.params))


def _with_quadrature(
    lanes: _Lane,
    sweep: Callable[[_Lane], Sweep],
    positions: Position,
    marks: PyTree,
    request: Request,
) -> tuple[Position, Inputs]:
    """Run all lanes a few steps at a time, and add up h_θθ's products in between."""
    rank = request.rank
    per_row = max(math.prod(batch_shape(lanes, rank)), 1) * node_count(lanes.problem)
    rows = -(-_NODES_PER_PRODUCT // per_row)
    chunk = max(_NODES_TIMES_DIRECTIONS // (rows * per_row), 8)
    request = request._replace(
        directions=request.directions._replace(y0=None),
        like=request.like._replace(y0=None),
    )

    def collect(lane: _Lane, position: Position) -> tuple[Position, Nodes]:
        rule = GaussRule(lane.problem, lane.problem.free(marks), rows)
        log = rule.empty_log(lane.problem.inputs.ts[-1], lane.ys[-1])
        position, (nodes, _) = sweep(lane).resume(position, rule, log)
        return position, nodes._replace(
            weight=magnitude(lane.cotangents) * nodes.weight
        )

    def integral(data: tuple[Problem, Nodes], shift: Inputs) -> Array:
        return weighted_potential(*data, shift.params)

    def advance(carry: tuple[Position, Inputs]) -> tuple[Position, Inputs]:
        positions, nodes = per_lane(collect, rank)(lanes, carry[0])
        share = _multiply(integral, (lanes.problem, nodes), request, chunk)
        return positions, _add(carry[1], share)

    zeros = jax.tree.map(jnp.zeros_like, request.like)
    return jax.lax.while_loop(lambda c: c[0].running.any(), advance, (positions, zeros))


def _multiply(
    scalar: Callable[[PyTree, Inputs], Array],
    data: PyTree,
    request: Request,
    chunk: int | None = None,
) -> Inputs:
    """The Hessian of Σ_lanes scalar(data, shift) at shift = 0, times the directions."""
    directions, like, rank, axis = request

    def total(data: PyTree, left: Inputs, right: Inputs) -> Array:
        # Two shifts, because the directions and the result are batched differently.
        return per_lane(lambda d, a, b: scalar(d, _add(a, b)), rank)(
            data, left, right
        ).sum()

    def product(direction: Inputs) -> Inputs:
        left = jax.tree.map(
            jnp.zeros_like, like if axis is None else resized(like, axis, 1)
        )
        right = jax.tree.map(jnp.zeros_like, direction)
        return jax.jvp(
            lambda r: jax.grad(total, 1)(data, left, r), (right,), (direction,)
        )[1]

    if axis is None:
        return product(directions)

    def one(direction: Inputs) -> Inputs:
        result = product(jax.tree.map(lambda x: jnp.expand_dims(x, axis), direction))
        return jax.tree.map(lambda x: x.squeeze(axis), result)

    size = batch_shape(like, rank)[axis]
    directions = jax.tree.map(
        lambda x, s: jnp.broadcast_to(x, s.shape),
        directions,
        resized(directions, axis, size),
    )
    return in_chunks(jax.vmap(one, axis, axis), directions, axis, size, chunk or size)


def _marks(params: PyTree) -> PyTree:
    return jax.tree.map(lambda _: 1, params)


def _add(a: PyTree, b: PyTree) -> PyTree:
    """The sum of two trees in which None stands for zero."""
    if b is None:
        return a
    return jax.tree.map(
        lambda x, y: y if x is None else x if y is None else x + y,
        a,
        b,
        is_leaf=lambda x: x is None,
    )
