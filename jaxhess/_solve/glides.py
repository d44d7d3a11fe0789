"""The flow over an interval whose length is zero, but has derivatives.

A moved output time, a crossing and an event are all such intervals. Each sweep of
Picard's iteration at Gauss's nodes makes one more derivative exact.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing.contractions import combine

Rate = Callable[[Array, Array], Array]
"""(t, y) ↦ y′."""
Level = Callable[[Array, Array], Float[Array, ""]]
"""(t, y) ↦ a number that is constant on some surface."""


def glide(rate: Rate, order: int, t: Array, y: Array, length: Array) -> Array:
    """y(t + length)."""
    return _iterate(rate, order, t, y, length, lambda length, _: length)[1]


def reach(
    rate: Rate, level: Level, order: int, t: Array, y: Array
) -> tuple[Float[Array, ""], Array]:
    """The time to regain the surface that (t, y) has moved off, and y there."""
    slope = jax.jvp(level, (t, y), (jnp.ones_like(t), rate(t, y)))[1]
    slope = jax.lax.stop_gradient(slope)
    inverse = jnp.where(slope == 0, 0, 1 / slope)

    def correct(length: Array, end: Array) -> Array:
        return length - inverse * change_in(level(t + length, end))

    return _iterate(rate, order, t, y, jnp.zeros_like(t), correct)


def change_in(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return x - jax.lax.stop_gradient(x)


def _iterate(
    rate: Rate,
    order: int,
    t: Array,
    y: Array,
    length: Array,
    correct: Callable[[Array, Array], Array],
) -> tuple[Array, Array]:
    c, a, b = (x.astype(y.dtype) for x in _gauss((order + 1) // 2))

    def sweep(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        length, rates = carry
        ys = y[None] + length * combine(jnp.asarray(a.T[:, :, None]), rates[:, None])
        rates = jax.vmap(rate)(t + length * c, ys)
        return (correct(length, y + length * combine(b, rates)), rates), None

    start = length, jnp.zeros((len(b), y.size), y.dtype)
    (length, rates), _ = jax.lax.scan(sweep, start, length=order)
    return length, y + length * combine(b, rates)


def _gauss(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(stages)
    c, powers = (nodes + 1) / 2, np.arange(1, stages + 1)
    a = c[:, None] ** powers / powers @ np.linalg.inv(np.vander(c, increasing=True))
    return c, a, weights / 2
