"""The Hessian of Ψ = Σₖ cₖ·y(tₖ), from the stages of an explicit tableau.

Going back over the steps, σ, h_yy and h_yθ are the derivatives of the part of Ψ that
lies ahead. Each stage leaves a node, and the nodes add up to h_θθ.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import add, select, size_of
from .._problem.problem import Inputs, Problem
from .._solve.batches import batch_shape, per_lane, spread
from .._solve.failures import check_finite, report
from .._solve.replay import Path, backwards
from .._solve.tape import Tape
from .._solve.windows import Window
from .._tracing.rows import with_row
from .directions import Request
from .hessian_step import step_back
from .parameter_block import Nodes, choose_sum
from .seeds import StageSeeds, stage_seeds, stages_of, unstepped
from .stages import shares_stage

Seeds = tuple[StageSeeds, StageSeeds | None]
"""Those of the cotangents, and of the curvature."""
Owed = tuple[Float[Array, " dim"], Float[Array, "dim free"]]
"""wσ and wρ of a step's first stage."""


def hessian_products(
    problem: Problem,
    tape: Tape,
    cotangents: Array,
    request: Request,
    curvature: Float[Array, "*lanes outputs dim dim"] | None = None,
) -> Inputs:
    """∇²Ψ times the request's directions. With a `curvature` L, ∇²Ψ + Σₖ SₖᵀLₖSₖ."""
    rank, marks = request.rank, request.marks
    sides = jax.tree.map(lambda _: True, (request.directions, request.like))
    path = Path(problem, tape, [], False, sides)
    shape = batch_shape((path, cotangents, curvature), rank)
    assert problem.tableau is not None
    summer = choose_sum(problem, shape, problem.tableau.b.size, request)
    group = -(-summer.lot // (max(math.prod(shape), 1) * problem.tableau.b.size))

    def cross(window: Window, carry: PyTree) -> PyTree:
        seeds = per_lane(_seeds, rank)(path, cotangents, curvature, window)

        def take_group(i: Array, carry: PyTree) -> PyTree:
            back = partial(
                _steps_back, marks, group * i + np.arange(group, dtype=i.dtype)
            )
            ahead, nodes = per_lane(back, rank)(path, window, seeds, carry[0])
            total = summer.add(carry[1], spread(nodes, shape), i == groups - 1)
            return spread(ahead, shape), total

        groups = -(-window.length.max() // group)
        return jax.lax.fori_loop(0, groups, take_group, carry)

    def begin(path: Path, cotangents: Array, curvature: Array | None) -> PyTree:
        sigma, h_yy = unstepped(path, (cotangents, curvature))
        sizes = sigma.size, size_of(path.problem.free(marks))
        zero, h_ytheta = (jnp.zeros((sigma.size, n), sigma.dtype) for n in sizes)
        owes = summer.skips_padding and shares_stage(problem)
        owed = (zero[0], h_ytheta) if owes else None
        return (sigma, add(zero, h_yy), h_ytheta), owed

    ahead = per_lane(begin, rank)(path, cotangents, curvature)
    start = spread(ahead, shape), summer.zero()
    (((_, *blocks), _), total), status, t = backwards(path, rank, cross, start)
    products = request.with_state_blocks(problem, blocks, summer.finish(total))
    return report(
        products, check_finite(status, products, rank), t, "Hessian pass", problem
    )


def _seeds(
    path: Path, cotangents: Array, curvature: Array | None, window: Window
) -> Seeds:
    first = stage_seeds(path, cotangents, window)
    if curvature is None:
        return first, None
    return first, stage_seeds(path, jax.lax.collapse(curvature, 1), window, pairs=True)


def _steps_back(
    marks: PyTree,
    done: Array,
    path: Path,
    window: Window,
    seeds: Seeds,
    ahead: PyTree,
) -> tuple[PyTree, Nodes]:
    def take(carry: PyTree, index: Array) -> tuple[PyTree, Nodes]:
        stages = stages_of(path, window, seeds[0], index)
        pairs = seeds[1] and select(index >= 0, seeds[1].of(index), 0)
        ahead, nodes = step_back(path.problem, marks, carry[0], *stages, pairs)
        owed, nodes = _merged(carry[1], nodes, index) if carry[1] else (None, nodes)
        return (ahead, owed), nodes

    ahead, nodes = jax.lax.scan(take, ahead, window.length - 1 - done)
    return ahead, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), nodes)


def _merged(owed: Owed, nodes: Nodes, index: Array) -> tuple[Owed, Nodes]:
    """The last node takes what is owed. The first is owed, if a step is left."""
    h, passes_on = nodes.weight[0], index > 0
    terms = nodes.sigma, nodes.rho
    sigma, rho = (
        with_row(x, len(x) - 1, x[-1] + jnp.where(h > 0, more / h, 0))
        for x, more in zip(terms, owed, strict=True)
    )
    weight = with_row(nodes.weight, 0, jnp.where(passes_on, 0, h))
    owed = select(passes_on, (h * sigma[0], h * rho[0]), (0, 0))
    return owed, nodes._replace(weight=weight, sigma=sigma, rho=rho)
