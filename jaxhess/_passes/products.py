"""The Hessian of Ψ = Σₖ cₖ·y(tₖ) times many directions, from one Hessian ODE."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import size_of, unpack
from .._problem.problem import Inputs, Problem
from .backward import Observer, Position, Sweep, magnitude
from .hessian_ode import contract, hessian_sweep
from .lanes import batch_shape, per_lane
from .quadrature import GaussRule, Nodes, node_count
from .request import Request, add
from .status import Status, report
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

    def begin(self) -> Position:
        return self.sweep().begin()

    def finish(self, position: Position) -> Position:
        return self.sweep().resume(position, Observer(), None)[0]

    def collect(self, position: Position, steps: int) -> tuple[Position, Nodes]:
        """Take so many steps, and return their quadrature nodes."""
        rule = GaussRule(self.problem, self.problem.free(self.marks), steps)
        log = rule.empty_log(self.problem.inputs.ts[-1], self.ys[-1])
        position, (nodes, _) = self.sweep().resume(position, rule, log)
        return position, nodes._replace(
            weight=magnitude(self.cotangents) * nodes.weight
        )

    def blocks(self, position: Position) -> tuple[PyTree, Status]:
        """h_yy and h_yθ at the end of the sweep."""
        (_, h_yy, h_ytheta, _), status = self.sweep().result(position)
        scale, free = magnitude(self.cotangents), self.problem.free(self.marks)
        return (scale * h_yy, unpack(scale * h_ytheta, free)), status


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
    positions = per_lane(_Lane.begin, rank)(lanes)
    if size_of(directions.params) and size_of(like.params):
        positions, total = _with_quadrature(lanes, positions, request.in_parameters())
    else:
        positions, total = per_lane(_Lane.finish, rank)(lanes, positions), None
    blocks, status = per_lane(_Lane.blocks, rank)(lanes, positions)
    if directions.y0 is not None or like.y0 is not None:
        total = add(request.multiply(_quadratic_form, blocks), total)
    return report(total, status, "Hessian pass", problem.throw)


def _quadratic_form(blocks: PyTree, shift: Inputs) -> Float[Array, ""]:
    """The part of Ψ's second-order expansion that involves y0."""
    h_yy, h_ytheta = blocks
    return shift.y0 @ (h_yy @ shift.y0 / 2 + contract(h_ytheta, shift.params))


def _with_quadrature(
    lanes: _Lane, positions: Position, request: Request
) -> tuple[Position, Inputs]:
    """Run all lanes a few steps at a time, and add up their nodes in between."""
    summer: Any = choose_sum(lanes.problem, request)
    nodes_per_step = math.prod(batch_shape(lanes, request.rank)) * node_count(
        lanes.problem
    )
    steps = -(-summer.lot // nodes_per_step)
    collect = per_lane(partial(_Lane.collect, steps=steps), request.rank)

    def advance(carry: tuple[Position, PyTree]) -> tuple[Position, PyTree]:
        positions, nodes = collect(lanes, carry[0])
        return positions, summer.add(carry[1], nodes)

    positions, total = jax.lax.while_loop(
        lambda carry: carry[0].running.any(), advance, (positions, summer.zero())
    )
    return positions, summer.finish(total)
