"""The two linear recurrences over the stages of an explicit step.

A function of (stage's data, vector) stands for each stage's h F_y, or its transpose.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.tableaus import Tableau
from .._tracing.rows import row


def tangent_step(
    tableau: Tableau, push: Callable[[PyTree, Array], Array], z: Array, stages: PyTree
) -> Float[Array, "stages+1 ..."]:
    """Zᵢ = z + Σ aᵢⱼ push(Zⱼ), and after them the step's end."""
    weights = np.vstack([tableau.a, tableau.b]).T.astype(z.dtype)

    def stage(zs: Array, data: PyTree) -> tuple[Array, None]:
        i, weights, given = data
        return zs + outer(weights, push(given, row(zs, i))), None

    start = jnp.broadcast_to(z, (weights.shape[1], *z.shape))
    return jax.lax.scan(stage, start, (np.arange(len(weights)), weights, stages))[0]


def costate_step(
    tableau: Tableau,
    pull: Callable[[PyTree, Array], tuple[Array, PyTree]],
    sigma: Array,
    seeds: Float[Array, "stages+1 ..."],
    stages: PyTree,
) -> tuple[Array, PyTree]:
    """κᵢ = bᵢσ + Σ aⱼᵢνⱼ + seedᵢ, νᵢ = pull(κᵢ). Gives σ + Σ νᵢ + the last seed.

    `pull` has a second result, which comes back stacked over the stages.
    """
    weights = np.c_[tableau.a, np.ones(len(tableau.b))].astype(sigma.dtype)

    def stage(kappas: Array, data: PyTree) -> tuple[Array, PyTree]:
        i, weights, given = data
        nu, kept = pull(given, row(kappas, i))
        return kappas + outer(weights, nu), kept

    start = seeds + outer(np.append(tableau.b, 1).astype(sigma.dtype), sigma)
    data = np.arange(len(weights)), weights, stages
    kappas, kept = jax.lax.scan(stage, start, data, reverse=True)
    return kappas[-1], kept


def outer(weights: Array | np.ndarray, x: Array) -> Array:
    return weights.reshape(-1, *[1] * x.ndim) * x[None]
