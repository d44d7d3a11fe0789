"""A few eigenvalues of a Hessian from its products, by matfree's Lanczos iteration."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, Int
from matfree import decomp, eig

from ... import hessian_operator
from ..._front.vectors import OfVector
from .eigen import SAFETY, Eigen, other_tolerances, rounding

Which = Literal["magnitude", "largest", "smallest", "both"]


def extreme_indices(
    values: Float[Array, " size"], k: int, which: Which
) -> Int[Array, " k"]:
    """Where the `k` wanted ones are among ascending values, in ascending order."""
    if which == "magnitude":
        return jnp.sort(jnp.argsort(jnp.abs(values))[-k:])
    low = {"largest": 0, "smallest": k, "both": k // 2}[which]
    return jnp.hstack([jnp.arange(low), jnp.arange(values.size - k + low, values.size)])


def lanczos(fun: OfVector, x: Array, k: int, which: Which, iterations: int) -> Eigen:
    """An error is the residual at other tolerances, so it covers convergence too."""
    values, rows, floor = _ritz_pairs(hessian_operator(fun, x), k, which, iterations)
    with other_tolerances(x):
        residuals = _residuals(hessian_operator(fun, x), values, rows)
    return Eigen(values, rows.T, SAFETY * residuals + floor)


@eqx.filter_jit
def _ritz_pairs(
    operator: lx.AbstractLinearOperator, k: int, which: Which, iterations: int
) -> tuple[Array, Array, Array]:
    like = operator.in_structure()
    start, noise = jax.random.normal(jax.random.key(0), (2, like.size), like.dtype)
    info = jnp.finfo(like.dtype)

    def product(v: Array) -> Array:
        # Noise just above rounding gives new directions once a low rank has run out.
        image = operator.mv(v)
        level = 100 * info.eps * jnp.linalg.norm(image) + info.tiny**0.4
        return image + level * noise * jnp.roll(v, 1)

    tridiagonalise = decomp.tridiag_sym(iterations, custom_vjp=False)
    values, rows = eig.eigh_partial(tridiagonalise)(product, start)
    chosen = extreme_indices(values, k, which)
    return values[chosen], rows[chosen], rounding(values, iterations)


@eqx.filter_jit
def _residuals(
    operator: lx.AbstractLinearOperator, values: Array, rows: Float[Array, "k size"]
) -> Float[Array, " k"]:
    images = jax.lax.map(operator.mv, rows)
    return jnp.linalg.norm(images - values[:, None] * rows, axis=1)
