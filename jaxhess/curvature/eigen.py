"""A Hessian's eigenvalues in natural units, each with an estimate of its error.

The estimate is the change under further evaluations: at other tolerances, with other
rounding, and at the stationary point nearby. That covers the forward solve's error too,
which no test on the matrix alone could see.
"""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._front.hessian import value_grad_hessian
from .._front.overrides import override
from .._front.vectors import OfVector
from .scaling import Matrix, natural_units

# The second evaluation has an error of its own.
SAFETY = 3
# How near, relative to its size, a point must be to stand for a stationary one.
_NEAR = 1e-3
# The most that the scaled Hessian may change on the way there.
_ALIKE = 0.03


class Eigen(NamedTuple):
    values: Float[Array, " count"]
    vectors: Float[Array, "size count"]
    errors: Float[Array, " count"]


class Sample(NamedTuple):
    gradient: Float[Array, " size"]
    hessian: Matrix


class Expansion(NamedTuple):
    """A function to second order."""

    value: Float[Array, ""]
    hessian: Matrix
    other: Matrix
    """The Hessian at other tolerances, and at the stationary point if that is near."""
    eps: float
    scale: Float[Array, " size"]
    """`gradient` and `eigen` are in the coordinates `scale * x`, free of units."""
    gradient: Float[Array, " size"]
    eigen: Eigen


def expand(fun: OfVector, x: Array) -> Expansion:
    value, gradient, hessian = value_grad_hessian(fun)(x)
    if (shape := jax.tree.map(jnp.shape, value)) != ():
        raise TypeError(f"The function must return a scalar, but returned {shape}.")
    eps = coarsest_rounding(value, *fun.coordinates.shapes)
    x, first = jax.lax.stop_gradient((x, Sample(gradient, hessian)))
    second = _sample(fun, x, 1, eps)
    # Other last digits, in the point and in the tangents, draw the rounding afresh.
    redrawn = _sample(fun, x * (1 + 3 * eps), 1.37, eps)
    scale, slope, nearby = _survey(x, first, second, redrawn, eps)
    moved = _sample(fun, nearby, 1, eps).hessian
    eigen, other = _compare(hessian, second.hessian, moved, scale, eps)
    return Expansion(value, hessian, other, eps, scale, slope, eigen)


def coarsest_rounding(*arrays: Any) -> float:
    return max(float(jnp.finfo(x.dtype).eps) for x in arrays)


def other_tolerances(eps: float, throw: bool = True) -> AbstractContextManager[None]:
    """Tighter ones, except in float32, whose solves often run at the tightest."""
    return override(throw=throw, tolerance_factor=1 / 30 if eps < 1e-10 else 4)


def rounding(values: Float[Array, " count"], size: int, eps: float) -> Float[Array, ""]:
    """The error that rounding leaves in every eigenvalue of a matrix of this size."""
    return 4 * size**0.5 * eps * jnp.abs(values).max()


def _sample(fun: OfVector, x: Array, stretch: float, eps: float) -> Sample:
    """At other tolerances, and by way of tangents `stretch` times as long."""
    with other_tolerances(eps, throw=False):
        _, gradient, hessian = value_grad_hessian(_stretched)(
            jnp.zeros_like(x), fun, x, jnp.asarray(stretch, x.dtype)
        )
    return jax.lax.stop_gradient(Sample(gradient / stretch**2, hessian / stretch**3))


def _stretched(step: Array, fun: OfVector, x: Array, stretch: Array) -> Array:
    return stretch * fun(x + stretch * step).astype(x.dtype)


@eqx.filter_jit
def _survey(
    x: Array, first: Sample, second: Sample, redrawn: Sample, eps: float
) -> tuple[Array, Array, Array]:
    """The scale, the gradient in it, and the point that stands for `x`."""

    def noise_in(a: Array, b: Array, c: Array) -> Array:
        # Two draws of rounding seldom share a quarter of their digits.
        return jnp.fmax(SAFETY * jnp.abs(b - a), eps**-0.25 * jnp.abs(c - b))

    noise = Sample(*map(noise_in, first, second, redrawn))
    scale, firm = natural_units(first.hessian, noise.hessian, eps)
    is_noise = ~firm & (jnp.abs(first.gradient) <= noise.gradient)
    gradient = jnp.where(is_noise, 0, first.gradient)
    # Without curvature, only the slope has the parameter's units.
    scale = jnp.where(scale > 0, scale, jnp.where(gradient == 0, 1, jnp.abs(gradient)))
    step = _newton_step(gradient / scale, _scaled(first.hessian, scale), eps)
    # A parameter at zero has no size of its own, and borrows one from the others.
    sizes = jnp.abs(scale * x)
    sizes = jnp.maximum(sizes, jnp.minimum(sizes.max(), 10))
    near = (jnp.abs(step) <= _NEAR * sizes).all()
    return scale, gradient / scale, x + jnp.where(near, step / scale, 0)


def _newton_step(gradient: Array, matrix: Matrix, eps: float) -> Float[Array, " size"]:
    """It leaves the flat directions alone.

    A symmetry makes an eigenvalue vanish only where the gradient does. So the rounding
    of a minimum, or an optimiser's last residual, is part of that eigenvalue's error.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    damped = values / (values**2 + eps**0.8 * jnp.max(values**2))
    return -vectors @ (gradient @ vectors * damped)


@eqx.filter_jit
def _compare(
    first: Matrix, second: Matrix, moved: Matrix, scale: Array, eps: float
) -> tuple[Eigen, Array]:
    # A step that changes the Hessian much was not short, whatever its length.
    alike = jnp.abs(_scaled(moved - second, scale)).max() <= _ALIKE
    moved = jnp.where(alike, moved, second)
    values, vectors = jnp.linalg.eigh(_scaled(first, scale))
    change = jnp.abs(jnp.linalg.eigvalsh(_scaled(moved, scale)) - values)
    errors = SAFETY * change + rounding(jnp.append(values, 1.0), scale.size, eps)
    return Eigen(values, vectors, jax.lax.stop_gradient(errors)), moved


def _scaled(matrix: Matrix, scale: Array) -> Matrix:
    return matrix / scale[None] / scale[:, None]
