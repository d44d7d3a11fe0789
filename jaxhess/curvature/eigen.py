"""Eigenvalues of a Hessian, each with an estimate of its error.

The estimate is the change from a second evaluation at other tolerances. That covers
the forward solve's error too, which no test on the matrix alone could see.
"""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._front.hessian import hessian, value_grad_hessian
from .._front.overrides import override
from .._front.vectors import OfVector

# The second evaluation has an error of its own.
SAFETY = 3
# How near, relative to its size, a point must be to stand for a stationary one.
_NEAR = 1e-3


class Eigen(NamedTuple):
    values: Float[Array, " count"]
    vectors: Float[Array, "size count"]
    errors: Float[Array, " count"]


class Expansion(NamedTuple):
    """A function to second order, in the coordinates `scale * x`."""

    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    eigen: Eigen
    scale: Float[Array, " size"]


def expand(fun: OfVector, x: Array, *, equilibrate: bool) -> Expansion:
    """With `equilibrate`, the Hessian is scaled to a unit diagonal: units drop out."""
    value, gradient, first = value_grad_hessian(fun)(x)
    if (shape := jax.tree.map(jnp.shape, value)) != ():
        raise TypeError(f"The function must return a scalar, but returned {shape}.")
    eps = coarsest_rounding(value, *fun.coordinates.shapes)
    nearby = _towards_stationary(x, gradient, first, eps, equilibrate)
    with other_tolerances(eps):
        second = hessian(fun)(jax.lax.stop_gradient(nearby))
    eigen, scale = _compare(x, first, jax.lax.stop_gradient(second), eps, equilibrate)
    return Expansion(value, gradient / scale, eigen, scale)


def coarsest_rounding(*arrays: Any) -> float:
    return max(float(jnp.finfo(x.dtype).eps) for x in arrays)


def other_tolerances(eps: float) -> AbstractContextManager[None]:
    """Tighter ones, except in float32, whose solves often run at the tightest."""
    return override(tolerance_factor=1 / 30 if eps < 1e-10 else 4)


def rounding(values: Float[Array, " count"], size: int, eps: float) -> Float[Array, ""]:
    """The error that rounding leaves in every eigenvalue of a matrix of this size."""
    return 4 * size**0.5 * eps * jnp.abs(values).max()


@eqx.filter_jit
def _compare(
    x: Array, first: Array, second: Array, eps: float, equilibrate: bool
) -> tuple[Eigen, Array]:
    scale, noise = _scale(x, first, second, eps, equilibrate)
    first, second = (
        matrix / scale[None] / scale[:, None] for matrix in (first, second)
    )
    values, vectors = jnp.linalg.eigh(first)
    change = jnp.abs(jnp.linalg.eigvalsh(second) - values) + noise @ vectors**2
    errors = SAFETY * change + rounding(values, x.size, eps)
    return Eigen(values, vectors, jax.lax.stop_gradient(errors)), scale


def _scale(
    x: Array, first: Array, second: Array, eps: float, equilibrate: bool
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """√|Hᵢᵢ|, and what remains of those diagonal entries that are only noise.

    Such an entry belongs to a parameter that cancels out of the function, and must not
    be blown up to 1. It changes with the tolerances, or else it is at the rounding of
    the others, and too weak to confine its parameter to a hundred times its size.
    """
    if not equilibrate:
        return jnp.ones_like(x), jnp.zeros_like(x)
    diagonal, size = jnp.abs(jnp.diag(first)), jnp.maximum(jnp.abs(x), 1)
    typical = jnp.max(diagonal * x**2)
    is_noise = diagonal * size**2 <= jnp.minimum(100 * eps * typical, 1e-4)
    is_noise |= diagonal <= SAFETY * jnp.abs(jnp.diag(second - first))
    stand_in = jnp.where(typical > 0, typical, 1) / size**2
    square = jnp.where(is_noise, jnp.maximum(diagonal, stand_in), diagonal)
    return jnp.sqrt(square), jnp.where(is_noise, diagonal / square, 0)


@eqx.filter_jit
def _towards_stationary(
    x: Array, gradient: Array, matrix: Array, eps: float, equilibrate: bool
) -> Float[Array, " size"]:
    """The end of Newton's step if that is very short, and otherwise `x`.

    A symmetry makes an eigenvalue vanish only where the gradient does. So the rounding
    of a minimum, or an optimiser's last residual, is part of that eigenvalue's error.
    """
    scale, _ = _scale(x, matrix, matrix, eps, equilibrate)
    values, vectors = jnp.linalg.eigh(matrix / scale[None] / scale[:, None])
    peak = jnp.abs(values).max()
    damped = values / peak / ((values / peak) ** 2 + eps**0.8)
    step = -vectors @ (gradient / scale @ vectors / peak * damped) / scale
    sizes = jnp.minimum(jnp.maximum(jnp.abs(x), 1), jnp.abs(scale * x).max() / scale)
    return x + jnp.where((jnp.abs(step) <= _NEAR * sizes).all(), step, 0)
