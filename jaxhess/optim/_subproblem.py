"""Two ways to minimise the model g·s + sᵀHs/2 within a radius."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ..curvature.eigen import rounding
from ..curvature.namespaces import namespace, repeat

Vector = Float[Array, " size"]
Plan = Callable[[Float[Array, ""]], tuple[Vector, Float[Array, ""]]]
"""radius ↦ (s, sᵀHs). It is cheap, so a rejected step costs no new curvature."""

_RIVAL_PRODUCTS = 20


def dense_plan(matrix: Float[Array, "size size"], gradient: Vector) -> Plan:
    """The exact step, unless conjugate gradients do much better.

    They can, where the parameters' scales differ so much that the small eigenvalues are
    lost to rounding.
    """
    # If the Hessian's pass failed, the gradient still gives a direction.
    matrix = jnp.where(jnp.isfinite(matrix).all(), matrix, 0)
    exact, eps = exact_plan(matrix, gradient), jnp.finfo(matrix.dtype).eps

    def plan(radius: Array) -> tuple[Vector, Array]:
        rival = truncated_plan(matrix.dot, gradient, radius, 16 * eps, _RIVAL_PRODUCTS)
        steps = jnp.stack([exact(radius), rival(radius)[0]])
        bends = jnp.sum(steps @ matrix * steps, axis=1)
        gains = -(steps @ gradient + bends / 2)
        choice = jnp.int32(gains[1] > 2 * gains[0])
        return steps[choice], bends[choice]

    return plan


def exact_plan(matrix: Array, gradient: Vector) -> Callable[[Array], Vector]:
    """The model's global minimum, s = −(H + νI)⁻¹g, in H's eigenvectors."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    # Noise must not send a step far along a flat direction.
    eps = float(xp.finfo(values.dtype).eps)
    weak = eps**0.5 * xp.abs(values).max()
    trusted = xp.where(values > -weak, xp.abs(values), values)
    trusted = xp.where(
        xp.abs(values) <= rounding(values, values.size, eps), weak, trusted
    )
    lowest, slopes = xp.minimum(trusted[0], 0), gradient @ vectors

    def plan(radius: Array) -> Vector:
        s = _within_unit_ball(trusted - lowest, slopes / radius)
        # At a saddle, the gradient may have no part along the falling direction.
        room = xp.sqrt(xp.maximum(1 - s[1:] @ s[1:], 0))
        first = xp.where(lowest < 0, xp.copysign(room, s[0]), s[0])
        return vectors @ (radius * xp.append(first, s[1:]))

    return plan


def _within_unit_ball(curvatures: Vector, slopes: Vector) -> Vector:
    """−slopes / (curvatures + ν), for the least ν ≥ 0 that makes its length at most 1.

    1/length is concave in ν, so Newton's iteration climbs to the root from below.
    """
    xp = namespace(slopes)
    tiny = xp.finfo(slopes.dtype).tiny

    def step(shift: Array) -> tuple[Vector, Vector]:
        shifted = xp.maximum(curvatures + shift, tiny)
        return -slopes / shifted, shifted

    def climb(shift: Array) -> Array:
        s, shifted = step(shift)
        length = xp.linalg.norm(s)
        rise = (length - 1) * length**2 / xp.sum(s**2 / shifted)
        return shift + xp.where(length > 1, rise, 0)

    below = xp.max(xp.abs(slopes) - curvatures, initial=0)
    s, _ = step(repeat(16, climb, below))
    return s / xp.maximum(xp.linalg.norm(s), 1)


class _Iterate(NamedTuple):
    step: Vector
    residual: Vector
    """g + Hs."""
    direction: Vector
    products: Int[Array, ""]
    done: Bool[Array, ""]


def truncated_plan(
    product: Callable[[Vector], Vector],
    gradient: Vector,
    radius: Array,
    rtol: ArrayLike,
    max_products: ArrayLike,
) -> Plan:
    """Steihaug's conjugate gradients, which end on the boundary if the model falls.

    lineax's CG cannot stop there, nor hand back a direction of negative curvature.
    """
    # At unit size, squares neither overflow nor vanish in float32.
    peak = jnp.abs(gradient).max()
    scale = jnp.where(peak > 0, peak, 1)
    unit = gradient / scale

    def iterate(now: _Iterate) -> _Iterate:
        s, r, d, products, _ = now
        image = product(d)
        failed = ~jnp.isfinite(image).all()
        image = jnp.where(failed, 0, image)
        bend, edge = d @ image, _to_boundary(s, d, radius)
        inside = (bend > 0) & (scale * (r @ r) < edge * bend)
        length = jnp.where(inside, scale * (r @ r) / bend, edge)
        length = jnp.where(failed & (products > 0), 0, length)
        rest = r + length / scale * image
        done = ~inside | (rest @ rest <= rtol**2 * (unit @ unit))
        turn = (rest @ rest) / (r @ r)
        return _Iterate(s + length * d, rest, turn * d - rest, products + 1, done)

    start = _Iterate(jnp.zeros_like(unit), unit, -unit, jnp.int32(0), ~(peak > 0))
    step, residual, *_ = jax.lax.while_loop(
        lambda now: ~now.done & (now.products < max_products), iterate, start
    )
    bend = scale * (step @ (residual - unit))

    def plan(radius: Array) -> tuple[Vector, Array]:
        factor = jnp.minimum(radius / jnp.linalg.norm(step), 1)
        return factor * step, factor**2 * bend

    return plan


def _to_boundary(s: Vector, d: Vector, radius: Array) -> Float[Array, ""]:
    """The τ ≥ 0 with |s + τd| = radius, given that s·d ≥ 0."""
    s = s / radius
    room = jnp.maximum(1 - s @ s, 0)
    return radius * room / (s @ d + jnp.sqrt((s @ d) ** 2 + room * (d @ d)))
