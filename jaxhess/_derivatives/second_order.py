"""The Hessian of Ψ = Σₖ cₖ·y(tₖ), from the stages of an explicit tableau.

Going back over the steps, σ and h = [h_yy, h_yθ] are the derivatives of the part of Ψ
that lies ahead. With Z = ∂(Y, θ)/∂(y, θ) within a step,

    ∇²Ψ = Σ Zᵀ ∇²(μ·F) Z + Z_endᵀ h Z_end = G + Gᵀ.

G has the form Σ ZᵢᵀRᵢ, which a costate recurrence with sources Rᵢ turns into Σ F_θᵀρᵢ.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import add, pack, select, size_of
from .._problem.problem import Inputs, Problem
from .._problem.tableaus import Tableau
from .._solve.batches import batch_shape, per_lane, spread
from .._solve.failures import check_finite, report
from .._solve.replay import Path, backwards
from .._solve.tape import Tape
from .._solve.windows import Window
from .._tracing.contractions import matmul, without_transposes
from .._tracing.jacobian import jacobian
from .._tracing.rows import with_row
from .directions import Request
from .parameter_block import Nodes, choose_sum
from .seeds import StageSeeds, stage_seeds, stages_of, unstepped
from .sensitivities import parameter_slopes
from .stages import costate_step, shares_stage, tangent_step

Stack = Float[Array, "stages dim columns"]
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
    def step_back(carry: PyTree, index: Array) -> tuple[PyTree, Nodes]:
        stages = stages_of(path, window, seeds[0], index)
        pairs = seeds[1] and select(index >= 0, seeds[1].of(index), 0)
        ahead, nodes = _step_back(path.problem, marks, carry[0], *stages, pairs)
        owed, nodes = _merged(carry[1], nodes, index) if carry[1] else (None, nodes)
        return (ahead, owed), nodes

    ahead, nodes = jax.lax.scan(step_back, ahead, window.length - 1 - done)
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


def _step_back(
    problem: Problem,
    marks: PyTree,
    ahead: PyTree,
    h: Array,
    ts: PyTree,
    ys: Array,
    seeds: Array,
    pairs: Array | None,
) -> tuple[PyTree, Nodes]:
    """σ, h_yy and h_yθ before a step, and its stages' share of h_θθ."""
    tableau, free, (sigma, h_yy, h_ytheta) = problem.tableau, problem.free(marks), ahead
    assert tableau is not None

    def slope(t: PyTree, y: Array) -> Array:
        return h * jacobian(partial(problem.rate, t), y)[1].T

    def pull(f_y: Array, kappa: Array) -> tuple[Array, None]:
        return matmul(f_y.T, kappa), None

    def bend(t: PyTree, y: Array, mu: Array) -> PyTree:
        def gradient(y: Array) -> PyTree:
            in_y, in_theta = jax.vjp(partial(problem.rate_at, t), y, free)[1](mu)
            return in_y, pack(in_theta, y.dtype)

        return *jacobian(gradient, y)[1], h * parameter_slopes(problem, free, t, y)

    f_y = jax.vmap(without_transposes(slope))(ts, ys)
    kappas, _ = costate_step(tableau, pull, sigma[:, None], seeds[..., None], f_y)
    kappas, sigma = kappas[:-1, :, 0], kappas[-1, :, 0]
    f_yy, f_ytheta, f_theta = jax.vmap(without_transposes(bend))(ts, ys, h * kappas)
    sources = jnp.concatenate([f_theta, f_ytheta, h_ytheta[None]])
    h_yy, rows = _through_identity(
        partial(_transport, tableau, f_y, f_yy, h_yy, pairs), sources
    )
    nodes = Nodes(jnp.full(len(ys), h), ts, ys, kappas, rows[:-1])
    return (sigma, h_yy, rows[-1]), nodes


def _transport(
    tableau: Tableau,
    f_y: Stack,
    f_yy: Stack,
    h_yy: Array,
    pairs: Array | None,
    sources: Stack,
) -> tuple[Array, Stack]:
    """h_yy before the step; and, linear in the sources, each ρᵢ and then h_yθ.

    The sources are each stage's h F_θ, then each μ·F_yθ, then h_yθ after the step.
    """
    dim, padded = len(h_yy), jnp.pad(sources, ((0, 0), (0, 0), (len(h_yy), 0)))
    f_theta, mixed = jnp.split(padded, [len(f_y)])

    def push(stage: tuple[Array, Array], z: Array) -> Array:
        return matmul(stage[0], z) + stage[1]

    def pull(stage: tuple[Array, Array], rho: Array) -> tuple[Array, None]:
        return matmul(stage[0].T, rho) + stage[1], None

    start = jnp.eye(*padded.shape[1:], dtype=h_yy.dtype)
    zs = tangent_step(tableau, push, start, (f_y, f_theta))
    rs = jax.vmap(matmul)(jnp.concatenate([f_yy, h_yy[None]]), zs) / 2 + mixed
    seeds = jnp.zeros_like(rs)
    if pairs is not None:
        ks = jnp.concatenate([jax.vmap(push)((f_y, f_theta), zs[:-1]), start[None]])
        pairs = pairs.reshape(len(ks), len(ks), dim, dim)
        seeds = jnp.einsum("ijab,jbc->iac", pairs, ks) / 2
    rhos, _ = costate_step(tableau, pull, rs[-1], seeds, (f_y, rs[:-1]))
    rhos, half = rhos[:-1], rhos[-1]
    flat_rhos, flat_sources = (jax.lax.collapse(x, 0, 2) for x in (rhos, f_theta))
    h_ytheta = half[:, dim:] + matmul(flat_rhos[:, :dim].T, flat_sources[:, dim:])
    return half[:, :dim] + half[:, :dim].T, jnp.concatenate(
        [rhos[..., dim:], h_ytheta[None]]
    )


def _through_identity(linear: PyTree, sources: Stack) -> tuple[Array, Stack]:
    """With many columns, find the map's own small matrix, and multiply once."""
    stack, dim, columns = sources.shape
    if columns <= 2 * stack * dim:
        return linear(sources)
    other, matrix = linear(
        jnp.eye(stack * dim, dtype=sources.dtype).reshape(stack, dim, -1)
    )
    return other, matrix @ jax.lax.collapse(sources, 0, 2)
