"""A Hessian's eigenvalues in natural units, each with an estimate of its error.

The estimate is the change under further evaluations: at other tolerances, with other
rounding, and at the stationary point nearby. That covers the forward solve's error too,
which no test on the matrix alone could see.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._front.hessian import value_grad_hessian
from .._front.overrides import override
from .._front.vectors import OfVector
from .namespaces import constant, jit_unless_numpy, namespace
from .scaling import Matrix, natural_units

# The second evaluation has an error of its own.
SAFETY = 3
# How near, relative to its size, a point must be to stand for a stationary one.
_NEAR = 1e-3
# The most that the scaled Hessian may change on the way there.
_ALIKE = 0.03
# Other last digits, in the point and in the tangents, draw the rounding afresh.
NUDGE, STRETCH = 3, 1.37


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
    x, sample = jax.lax.stop_gradient(x), partial(_sample, fun, eps)
    redrawn = sample(x * (1 + NUDGE * eps), STRETCH)
    samples = [Sample(gradient, hessian), sample(x), redrawn]
    return with_errors(x, value, samples, sample, eps)


def with_errors(
    x: Any,
    value: Any,
    samples: list[Sample],
    sample: Callable[[Any], Sample],
    eps: float,
) -> Expansion:
    """`samples` are the function's own, one at other tolerances, and that redrawn.

    `sample` gives one more at those tolerances.
    """
    hessian, (first, second, redrawn) = samples[0].hessian, constant(samples)
    scale, slope, nearby = _survey(x, first, second, redrawn, eps)
    moved = sample(nearby).hessian
    eigen, other = _compare(hessian, second.hessian, moved, scale, eps)
    return Expansion(value, hessian, other, eps, scale, slope, eigen)


def coarsest_rounding(*arrays: Any) -> float:
    return max(float(jnp.finfo(x.dtype).eps) for x in arrays)


def is_single(eps: float) -> bool:
    return eps > 1e-10


def other_factor(eps: float) -> float:
    """Tighter tolerances, except in float32, whose solves often run at the tightest."""
    return 4.0 if is_single(eps) else 1 / 30


def other_tolerances(eps: float, throw: bool = True) -> AbstractContextManager[None]:
    return override(throw=throw, tolerance_factor=other_factor(eps))


def rounding(values: Float[Array, " count"], size: int, eps: float) -> Float[Array, ""]:
    """The error that rounding leaves in every eigenvalue of a matrix of this size."""
    return 4 * size**0.5 * eps * abs(values).max()


def _sample(fun: OfVector, eps: float, x: Array, stretch: float = 1) -> Sample:
    """At other tolerances, and by way of tangents `stretch` times as long."""
    with other_tolerances(eps, throw=False):
        _, gradient, hessian = value_grad_hessian(_stretched)(
            jnp.zeros_like(x), fun, x, jnp.asarray(stretch, x.dtype)
        )
    return jax.lax.stop_gradient(Sample(gradient / stretch**2, hessian / stretch**3))


def _stretched(step: Array, fun: OfVector, x: Array, stretch: Array) -> Array:
    return stretch * fun(x + stretch * step).astype(x.dtype)


@jit_unless_numpy
def _survey(
    x: Array, first: Sample, second: Sample, redrawn: Sample, eps: float
) -> tuple[Array, Array, Array]:
    """The scale, the gradient in it, and the point that stands for `x`."""
    xp = namespace(x)

    def noise_in(a: Array, b: Array, c: Array) -> Array:
        # Two draws of rounding seldom share a quarter of their digits.
        return xp.fmax(SAFETY * xp.abs(b - a), eps**-0.25 * xp.abs(c - b))

    noise = Sample(*map(noise_in, first, second, redrawn))
    scale, firm = natural_units(first.hessian, noise.hessian, eps)
    is_noise = ~firm & (xp.abs(first.gradient) <= noise.gradient)
    gradient = xp.where(is_noise, 0, first.gradient)
    # Without curvature, only the slope has the parameter's units.
    scale = xp.where(scale > 0, scale, xp.where(gradient == 0, 1, xp.abs(gradient)))
    step = _newton_step(gradient / scale, _scaled(first.hessian, scale), eps)
    # A parameter at zero has no size of its own, and borrows one from the others.
    sizes = xp.abs(scale * x)
    sizes = xp.maximum(sizes, xp.minimum(sizes.max(), 10))
    near = (xp.abs(step) <= _NEAR * sizes).all()
    return scale, gradient / scale, x + xp.where(near, step / scale, 0)


def _newton_step(gradient: Array, matrix: Matrix, eps: float) -> Float[Array, " size"]:
    """It leaves the flat directions alone.

    A symmetry makes an eigenvalue vanish only where the gradient does. So the rounding
    of a minimum, or an optimiser's last residual, is part of that eigenvalue's error.
    """
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    damped = values / (values**2 + eps**0.8 * xp.max(values**2))
    return -vectors @ (gradient @ vectors * damped)


@jit_unless_numpy
def _compare(
    first: Matrix, second: Matrix, moved: Matrix, scale: Array, eps: float
) -> tuple[Eigen, Array]:
    xp = namespace(first)
    # A step that changes the Hessian much was not short, whatever its length.
    alike = xp.abs(_scaled(moved - second, scale)).max() <= _ALIKE
    moved = xp.where(alike, moved, second)
    values, vectors = xp.linalg.eigh(_scaled(first, scale))
    change = xp.abs(xp.linalg.eigvalsh(_scaled(moved, scale)) - values)
    errors = SAFETY * change + rounding(xp.append(values, 1.0), scale.size, eps)
    return Eigen(values, vectors, constant(errors)), moved


def _scaled(matrix: Matrix, scale: Array) -> Matrix:
    return matrix / scale[None] / scale[:, None]
