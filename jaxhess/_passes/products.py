"""The Hessian of Ψ = Σₖ cₖ·y(tₖ) times many directions, from one dense pass."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, size_of, unpack
from .._problem.problem import Inputs, Problem
from .backward import Position
from .hessian_ode import contract, hessian_integrand
from .lanes import per_lane
from .quadrature import Integrand, sum_over_nodes
from .request import Request, add
from .sensitivities import second_sensitivities
from .status import report
from .sums import choose_sum


class _Lane(eqx.Module):
    """One trajectory's Hessian ODE."""

    problem: Problem
    ys: Float[Array, "outputs dim"]
    cotangents: Float[Array, "outputs dim"]
    marks: PyTree = eqx.field(static=True)
    flow_curvature: bool = eqx.field(static=True)

    def integrand(self) -> Integrand:
        free = self.problem.free(self.marks)
        return hessian_integrand(
            self.problem, free, self.ys, self.cotangents, self.flow_curvature
        )

    def solve(self) -> Position:
        return self.integrand().sweep.solve()

    def blocks(self, position: Position) -> PyTree:
        """h_yy and h_yθ, for the cotangents as they were given."""
        sweep, *_, scale = self.integrand()
        _, h_yy, h_ytheta, _ = sweep.state(position)
        return scale * h_yy, unpack(scale * h_ytheta, self.problem.free(self.marks))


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
        summer: Any = choose_sum(lanes, request.in_parameters())
        positions, total = sum_over_nodes(
            lanes, rank, summer.add, summer.zero(), summer.lot
        )
        total = summer.finish(total)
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
