"""The two linear recurrences over the stages of an explicit step.

A function of (stage's data, vector) stands for each stage's h F_y, or its transpose.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.problem import Problem
from .._problem.tableaus import Tableau
from .._tracing.rows import row


def tangent_step(
    tableau: Tableau, push: Callable[[PyTree, Array], Array], z: Array, stages: PyTree
) -> Float[Array, "stages+1 ..."]:
    """Zᵢ = z + Σ aᵢⱼ push(Zⱼ), and after them the step's end."""
    weights = np.vstack([tableau.a, tableau.b]).T.astype(z.dtype)
    start = jnp.broadcast_to(z, (weights.shape[1], *z.shape))
    return _recur(lambda *x: (push(*x), None), weights, start, stages, False)[0]


def costate_step(
    tableau: Tableau,
    pull: Callable[[PyTree, Array], tuple[Array, PyTree]],
    sigma: Array,
    seeds: Float[Array, "stages+1 ..."],
    stages: PyTree,
    first: int = 0,
) -> tuple[Float[Array, "stages+1 ..."], PyTree]:
    """κᵢ = bᵢσ + Σ aⱼᵢνⱼ + seedᵢ, νᵢ = pull(κᵢ). After them, σ + Σ νᵢ + the last seed.

    `pull` has a second result, which comes back stacked over the stages. Those before
    the `first` have no data, and no ν.
    """
    weights = np.c_[tableau.a, np.ones(len(tableau.b))].astype(sigma.dtype)
    start = seeds + outer(np.append(tableau.b, 1).astype(sigma.dtype), sigma)
    return _recur(pull, weights, start, stages, True, first)


def shares_stage(problem: Problem) -> bool:
    """Whether each step's first stage is the last one of the step before.

    Its term is then *owed* to that step, which takes both at once.
    """
    assert problem.tableau is not None
    return problem.tableau.fsal and problem.unbroken


def _recur(
    fn: Callable[..., PyTree],
    weights: np.ndarray,
    xs: Array,
    stages: PyTree,
    back: bool,
    first: int = 0,
) -> tuple[Array, PyTree]:
    """Stage i reads xᵢ, and adds its result to each xⱼ with the weight (i, j)."""

    # A result is added a turn late, or XLA would compute it again for each j.
    def stage(carry: tuple[Array, ...], data: PyTree) -> tuple[PyTree, PyTree]:
        (xs, shares, result), (i, weights, given) = carry, data
        xs += outer(shares, result)
        result, kept = fn(given, row(xs, i))
        return (xs, weights, result), kept

    start = xs, jnp.zeros(len(xs), xs.dtype), jnp.zeros_like(xs[0])
    data = np.arange(first, len(weights)), weights[first:], stages
    (xs, shares, result), kept = jax.lax.scan(stage, start, data, reverse=back)
    return xs + outer(shares, result), kept


def outer(weights: Array | np.ndarray, x: Array) -> Array:
    return x[None] * weights.reshape(-1, *[1] * x.ndim)
