"""Eigenvalues of a Hessian, each with an estimate of its error.

The estimate is the change from a second evaluation at other tolerances. That covers
the forward solve's error too, which no test on the matrix alone could see.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import hessian, override, value_grad_hessian
from ..._front.vectors import OfVector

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
    value, gradient, matrix = value_grad_hessian(fun)(x)
    if jax.tree.map(jnp.shape, value) != ():
        shape = jax.tree.map(jnp.shape, value)
        raise TypeError(f"The function must return a scalar, but returned {shape}.")
    diagonal = jnp.abs(jnp.diag(matrix))
    scale = jnp.sqrt(jnp.where(equilibrate & (diagonal > 0), diagonal, 1))
    values, vectors = jnp.linalg.eigh(matrix / scale / scale[:, None])
    nearby = _towards_stationary(scale * x, gradient / scale, values, vectors) / scale
    with other_tolerances(x):
        second = hessian(fun)(jax.lax.stop_gradient(x + nearby))
    change = jnp.linalg.eigvalsh(second / scale / scale[:, None]) - values
    errors = jax.lax.stop_gradient(SAFETY * jnp.abs(change) + rounding(values, x.size))
    return Expansion(value, gradient / scale, Eigen(values, vectors, errors), scale)


def other_tolerances(x: Array) -> AbstractContextManager[None]:
    """Tighter ones, except in float32, whose solves often run at the tightest."""
    return override(tolerance_factor=1 / 30 if x.dtype == jnp.float64 else 4)


def rounding(values: Float[Array, " count"], size: int) -> Float[Array, ""]:
    """The error that rounding leaves in every eigenvalue of a matrix of this size."""
    return 4 * size**0.5 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()


@jax.jit
def _towards_stationary(
    x: Array, gradient: Array, values: Array, vectors: Array
) -> Float[Array, " size"]:
    """Newton's step if it is very short, and otherwise zero.

    A symmetry makes an eigenvalue vanish only where the gradient does. So the rounding
    of a minimum, or an optimiser's last residual, is part of that eigenvalue's error.
    """
    peak = jnp.abs(values).max()
    relative, damping = values / peak, jnp.finfo(x.dtype).eps ** 0.8
    step = -vectors @ (gradient @ vectors / peak * relative / (relative**2 + damping))
    sizes = jnp.minimum(jnp.maximum(jnp.abs(x), 1), jnp.abs(x).max())
    return jnp.where((jnp.abs(step) <= _NEAR * sizes).all(), step, 0)
