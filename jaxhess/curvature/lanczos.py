"""A few eigenvalues of a Hessian from its products, by matfree's Lanczos iteration."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Bool, Float, Int
from matfree import decomp

from .._front.operators import hessian_operator
from .._front.vectors import OfVector
from .._tracing.outermost import outermost_jit
from .eigen import SAFETY, Eigen, coarsest_rounding, other_tolerances

Which = Literal["magnitude", "largest", "smallest", "both"]

# The relative residual below which more iterations are not called for.
_CONVERGED = 0.01
# The ratio of curvatures at which more iterations are no remedy.
_BADLY_SCALED = 1e-12
_PROBES = 4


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
) -> tuple[Eigen, Bool[Array, " k"], Bool[Array, ""]]:
    """The eigenpairs, whether each has converged, and whether bad scaling spoils any.

    An error is the residual at other tolerances, so it covers convergence too.
    """
    eps = coarsest_rounding(*fun.coordinates.shapes)
    ritz = _ritz_pairs(hessian_operator(fun, x), k, which, iterations, eps)
    with other_tolerances(eps):
        return _judge(hessian_operator(fun, x), ritz)


def tridiagonalise(
    product: Callable[[Array], Array],
    start: Array,
    noise: Array,
    count: int,
    eps: float,
) -> tuple[Any, Any, Array]:
    """Lanczos' basis, the matrix in it, and the residual, for products of size 1."""
    # Equal entries could leave the noise parallel to a vector of signs.
    noise = jnp.maximum(abs(noise), 0.5).at[1::2].multiply(-1)

    def noisy(v: Array) -> Array:
        # Noise just above rounding gives new directions once a low rank has run out.
        image = product(v)
        return image + _noise_level(jnp.linalg.norm(image), eps) * noise * jnp.roll(
            v, 1
        )

    return decomp.tridiag_sym(count, custom_vjp=False)(noisy, start)[:3]


def _noise_level(size: Array, eps: float) -> Array:
    return 100 * eps * size + float(jnp.finfo(size.dtype).tiny) ** 0.4


class _Ritz(NamedTuple):
    unit: Float[Array, ""]
    """That of the other fields, in which squares neither overflow nor vanish."""
    values: Float[Array, " k"]
    rows: Float[Array, "k size"]
    left: Float[Array, " k"]
    """The residuals that stopping left."""
    floor: Float[Array, ""]
    probes: Float[Array, "probes size"]
    images: Float[Array, "probes size"]


@outermost_jit
def _ritz_pairs(
    operator: lx.AbstractLinearOperator,
    k: int,
    which: Which,
    iterations: int,
    eps: float,
) -> _Ritz:
    like = operator.in_structure()
    start, noise = jax.random.normal(jax.random.key(0), (2, like.size), like.dtype)
    probes = jax.random.normal(jax.random.key(1), (_PROBES, like.size), like.dtype)
    probed = jax.lax.stop_gradient(jax.lax.map(operator.mv, probes))
    unit = jnp.where(probed.any(), jnp.abs(probed).max(), 1)

    basis, small, rest = tridiagonalise(
        lambda v: operator.mv(v) / unit, start, noise, iterations, eps
    )
    values, vectors = jnp.linalg.eigh(small)
    chosen = extreme_indices(values, k, which)
    left = jnp.linalg.norm(rest) * jnp.abs(vectors[-1, chosen])
    floor = 2 * _noise_level(jnp.abs(values).max(), eps)
    rows = vectors[:, chosen].T @ basis
    return _Ritz(unit, values[chosen], rows, left, floor, probes, probed / unit)


@outermost_jit
def _judge(other: lx.AbstractLinearOperator, ritz: _Ritz) -> tuple[Eigen, Array, Array]:
    images = jax.lax.map(other.mv, jnp.vstack([ritz.rows, ritz.probes])) / ritz.unit
    images, probed = images[:-_PROBES], images[-_PROBES:]
    residuals = jnp.linalg.norm(images - ritz.values[:, None] * ritz.rows, axis=1)
    errors, sizes = SAFETY * residuals + ritz.floor, jnp.abs(ritz.values)
    converged = ritz.left <= jnp.maximum(_CONVERGED * sizes, residuals / 2) + ritz.floor
    weakest = _weakest_curvature(ritz.images, probed)
    vague = errors > _CONVERGED * sizes
    # What looks like zero may then be a sound parameter's curvature, in small units.
    hidden = vague & converged & (weakest < 10 * errors)
    swamped = hidden | (vague & (weakest < _BADLY_SCALED))
    eigen = Eigen(ritz.values * ritz.unit, ritz.rows.T, errors * ritz.unit)
    return eigen, converged & ~(hidden & (sizes <= errors)), swamped.any()


def _weakest_curvature(images: Array, again: Array) -> Float[Array, ""]:
    """A bound on the least Hᵢᵢ over the largest, among rows that are more than noise.

    Images of random vectors show each row's size, and Hᵢⱼ² ≤ HᵢᵢHⱼⱼ at a minimum.
    """
    rows = jnp.abs(images).max(axis=0)
    firm = rows > SAFETY * jnp.abs(again - images).max(axis=0)
    return jnp.where(firm, rows, jnp.inf).min() ** 2
