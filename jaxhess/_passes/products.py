"""The Hessian of Ψ = Σₖ cₖ·y(tₖ) times many directions, from one dense pass."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, size_of, unpack
from .._problem.problem import Inputs, Problem
from .backward import Position, Sweep
from .hessian_ode import contract, hessian_sweep
from .lanes import batch_shape, per_lane
from .quadrature import GaussRule, Nodes, Progress, node_count
from .request import Request, add
from .scales import magnitude
from .sensitivities import second_sensitivities
from .status import report
from .sums import choose_sum


class _Lane(eqx.Module):
    """One trajectory's Hessian ODE, for cotangents scaled to size 1."""

    problem: Problem
    ys: Float[Array, "outputs dim"]
    cotangents: Float[Array, "outputs dim"]
    marks: PyTree = eqx.field(static=True)
    flow_curvature: bool = eqx.field(static=True)

    def sweep(self) -> Sweep:
        free, unit = (
            self.problem.free(self.marks),
            self.cotangents / magnitude(self.cotangents),
        )
        return hessian_sweep(self.problem, free, self.ys, unit, self.flow_curvature)

    def rule(self) -> GaussRule:
        return GaussRule(self.problem, self.problem.free(self.marks), self.sweep())

    def solve(self) -> Position:
        sweep = self.sweep()
        return sweep.finish(sweep.begin())

    def collect(self, progress: Progress, panels: int) -> tuple[Progress, Nodes]:
        progress, nodes = self.rule().collect(progress, panels)
        return progress, nodes._replace(
            weight=magnitude(self.cotangents) * nodes.weight
        )

    def blocks(self, position: Position) -> PyTree:
        """h_yy and h_yθ, for the cotangents as they were given."""
        _, h_yy, h_ytheta, _ = self.sweep().state(position)
        scale, free = magnitude(self.cotangents), self.problem.free(self.marks)
        return scale * h_yy, unpack(scale * h_ytheta, free)


def hessian_products(
    problem: Problem,
    ys: Array,
    cotangents: Array,
    request: Request,
    flow_curvature: bool,
) -> Inputs:
    """Solve the Hessian ODE in every lane, and multiply."""
    directions, like, rank, _ = request
    lanes = _Lane(problem, ys, cotangents, request.marks, flow_curvature)
    if size_of(directions.params) and size_of(like.params):
        positions, total = _with_quadrature(lanes, request.in_parameters())
    else:
        positions, total = per_lane(_Lane.solve, rank)(lanes), None
    if directions.y0 is not None or like.y0 is not None:
        blocks = per_lane(_Lane.blocks, rank)(lanes, positions)
        total = add(request.multiply(_quadratic_form, blocks), total)
    return report(total, positions.run.status, positions.run.t, "Hessian pass", problem)


def forward_products(
    problem: Problem, ys: Array, cotangents: Array, request: Request
) -> Inputs:
    """The same products, from the second-order sensitivities."""
    sides = jax.tree.map(lambda _: 1, (request.directions, request.like))
    tensors = per_lane(partial(second_sensitivities, like=add(*sides)), request.rank)
    matrices = per_lane(jnp.tensordot, request.rank)(cotangents, tensors(problem, ys))

    def quadratic_form(matrix: Array, shift: Inputs) -> Array:
        vector = pack(shift, matrix.dtype)
        return vector @ matrix @ vector / 2

    return request.multiply(quadratic_form, matrices)


def _quadratic_form(blocks: PyTree, shift: Inputs) -> Float[Array, ""]:
    """The part of Ψ's second-order expansion that involves y0."""
    h_yy, h_ytheta = blocks
    return shift.y0 @ (h_yy @ shift.y0 / 2 + contract(h_ytheta, shift.params))


def _with_quadrature(lanes: _Lane, request: Request) -> tuple[Position, Inputs]:
    """Run all lanes a few panels at a time, and add up their nodes in between."""
    summer: Any = choose_sum(lanes.problem, request)
    rank = request.rank
    nodes_per_panel = math.prod(batch_shape(lanes, rank)) * node_count(lanes.problem)
    panels = -(-summer.lot // nodes_per_panel)
    collect = per_lane(partial(_Lane.collect, panels=panels), rank)

    def advance(carry: tuple[Progress, PyTree]) -> tuple[Progress, PyTree]:
        progress, nodes = collect(lanes, carry[0])
        return progress, summer.add(carry[1], nodes)

    progress = per_lane(lambda lane: lane.rule().begin(), rank)(lanes)
    progress, total = jax.lax.while_loop(
        lambda carry: carry[0].position.running.any(),
        advance,
        (progress, summer.zero()),
    )
    return progress.position, summer.finish(total)
