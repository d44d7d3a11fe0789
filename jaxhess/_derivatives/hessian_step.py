"""One explicit step of the Hessian pass, taken back.

With Z = ∂(Y, θ)/∂(y, θ) within the step, and h = [h_yy, h_yθ] after it,

    ∇²Ψ = Σ Zᵀ ∇²(μ·F) Z + Z_endᵀ h Z_end = G + Gᵀ.

G has the form Σ ZᵢᵀRᵢ, which a costate recurrence with sources Rᵢ turns into Σ F_θᵀρᵢ.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack
from .._problem.problem import Problem
from .._problem.tableaus import Tableau
from .._tracing.contractions import matmul, without_transposes
from .._tracing.jacobian import jacobian
from .parameter_block import Nodes
from .sensitivities import parameter_slopes
from .stages import costate_step, tangent_step

Stack = Float[Array, "stages dim columns"]

# With so many columns for each row of the sources, a step's own matrix is found first.
_WIDE = 2
# With more, a product with the sources costs more than differentiating the field again.
_FEW_STATES = 4


def step_back(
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
    transport = partial(_transport, tableau, f_y, f_yy, h_yy, pairs)
    sources = jnp.concatenate([f_theta, f_ytheta, h_ytheta[None]])
    stack, dim, columns = sources.shape
    if columns <= _WIDE * stack * dim:
        h_yy, rows = transport(sources)
    else:
        eye = jnp.eye(stack * dim, dtype=h.dtype)
        h_yy, matrix = transport(eye.reshape(stack, dim, -1))
        if dim <= _FEW_STATES:
            rows = matrix @ jax.lax.collapse(sources, 0, 2)
        else:
            rows = _times_sources(problem, free, (h, ts, ys, kappas), h_ytheta, matrix)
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


def _times_sources(
    problem: Problem, free: PyTree, stages: PyTree, h_ytheta: Array, matrix: Stack
) -> Stack:
    """Without forming them. A row (a, b, c) gives Σ h (a·F_θ + b·κF_yθ) + c·h_yθ."""
    h, ts, ys, kappas = stages

    def gradient(ys: Array, kappas: Array) -> Array:
        rates = partial(jax.vmap(problem.rate_at, (0, 0, None)), ts, ys)
        return pack(jax.vjp(rates, free)[1](h * kappas), ys.dtype)

    def product(row: Array) -> Array:
        a, b, [c] = jnp.split(row.reshape(-1, ys.shape[1]), [len(ys), 2 * len(ys)])
        return jax.jvp(gradient, (ys, kappas), (b, a))[1] + c @ h_ytheta

    rows = jax.vmap(without_transposes(product))(jax.lax.collapse(matrix, 0, 2))
    return rows.reshape(*matrix.shape[:2], -1)
