"""A few eigenvalues of a Hessian from its products, by matfree's Lanczos iteration."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Bool, Float, Int
from matfree import decomp

from .._front.operators import hessian_operator
from .._front.vectors import OfVector
from .eigen import SAFETY, Eigen, coarsest_rounding, other_tolerances

Which = Literal["magnitude", "largest", "smallest", "both"]

# The relative residual below which more iterations are not called for.
_CONVERGED = 0.01


def extreme_indices(
    values: Float[Array, " size"], k: int, which: Which
) -> Int[Array, " k"]:
    """Where the `k` wanted ones are among ascending values, in ascending order."""
    if which == "magnitude":
        return jnp.sort(jnp.argsort(jnp.abs(values))[-k:])
    low = {"largest": 0, "smallest": k, "both": k // 2}[which]
    return jnp.hstack([jnp.arange(low), jnp.arange(values.size - k + low, values.size)])


def lanczos(
    fun: OfVector, x: Array, k: int, which: Which, iterations: int
) -> tuple[Eigen, Bool[Array, " k"]]:
    """The eigenpairs, and whether each has converged.

    An error is the residual at other tolerances, so it covers convergence too.
    """
    eps = coarsest_rounding(*fun.coordinates.shapes)
    values, rows, left, floor = _ritz_pairs(
        hessian_operator(fun, x), k, which, iterations, eps
    )
    with other_tolerances(eps):
        residuals = _residuals(hessian_operator(fun, x), values, rows)
    converged = left <= jnp.maximum(_CONVERGED * jnp.abs(values), residuals / 2) + floor
    return Eigen(values, rows.T, SAFETY * residuals + floor), converged


@eqx.filter_jit
def _ritz_pairs(
    operator: lx.AbstractLinearOperator,
    k: int,
    which: Which,
    iterations: int,
    eps: float,
) -> tuple[Array, Array, Array, Array]:
    """Values, vectors as rows, the residuals left by stopping, and the noise's."""
    like = operator.in_structure()
    start, noise = jax.random.normal(jax.random.key(0), (2, like.size), like.dtype)
    level, least = 100 * eps, float(jnp.finfo(like.dtype).tiny) ** 0.4

    def product(v: Array) -> Array:
        # Noise just above rounding gives new directions once a low rank has run out.
        image = operator.mv(v)
        return image + (level * jnp.linalg.norm(image) + least) * noise * jnp.roll(v, 1)

    basis, small, rest, _ = decomp.tridiag_sym(iterations, custom_vjp=False)(
        product, start
    )
    values, vectors = jnp.linalg.eigh(small)
    chosen = extreme_indices(values, k, which)
    left = jnp.linalg.norm(rest) * jnp.abs(vectors[-1, chosen])
    floor = 2 * (level * jnp.abs(values).max() + least)
    return values[chosen], vectors[:, chosen].T @ basis, left, floor


@eqx.filter_jit
def _residuals(
    operator: lx.AbstractLinearOperator, values: Array, rows: Float[Array, "k size"]
) -> Float[Array, " k"]:
    images = jax.lax.map(operator.mv, rows)
    return jnp.linalg.norm(images - values[:, None] * rows, axis=1)
