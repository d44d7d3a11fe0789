"""Try steps in a shrinking radius, until the function bears the model out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._subproblem import Plan, Vector

_MOST_TRIALS = 10


class Trial(NamedTuple):
    """The accepted step, or else zero, and the function at its end."""

    step: Vector
    value: Float[Array, ""]
    gradient: Vector
    radius: Float[Array, ""]
    """For the next trial."""
    accepted: Bool[Array, ""]
    remaining: Int[Array, ""]


def search(
    fun: Callable[[Vector], Array],
    x: Vector,
    value: Array,
    gradient: Vector,
    plan: Plan,
    radius: Array,
) -> Trial:
    info = jnp.finfo(x.dtype)
    noise = 64 * info.eps * jnp.abs(value)

    def attempt(last: Trial) -> Trial:
        step, bend = plan(last.radius)
        promise, length = -(gradient @ step + bend / 2), jnp.linalg.norm(step)
        new_value, new_gradient = jax.value_and_grad(fun)(x + step)
        gain = value - new_value
        resolved = (jnp.abs(promise) > noise) & (x + step != x).any()
        # Where rounding hides the gain in the values, the slopes still measure it.
        by_slopes = -(gradient + new_gradient) @ step / 2
        gain = jnp.where(resolved | (jnp.abs(gain) > noise), gain, by_slopes)
        usable = jnp.isfinite(gain + by_slopes) & (promise > 0)
        ratio = jnp.where(usable, gain / promise, -1)
        radius = jnp.maximum(_next_radius(last.radius, length, ratio), info.tiny**0.4)
        accepted, retry = ratio > 0.01, resolved & (radius < last.radius)
        return Trial(
            jnp.where(accepted, step, 0),
            jnp.where(accepted, new_value, value).astype(value.dtype),
            jnp.where(accepted, new_gradient, gradient),
            jnp.where(resolved | (ratio > 0.75), radius, last.radius),
            accepted,
            jnp.where(retry & ~accepted, last.remaining - 1, 0),
        )

    # From a point that has failed, no trial can be judged.
    trials = jnp.where(jnp.isfinite(value + gradient.sum()), jnp.int32(_MOST_TRIALS), 0)
    start = Trial(jnp.zeros_like(x), value, gradient, radius, jnp.bool(False), trials)
    return jax.lax.while_loop(lambda trial: trial.remaining > 0, attempt, start)


def _next_radius(radius: Array, length: Array, ratio: Array) -> Float[Array, ""]:
    growth = jnp.select([ratio > 0.95, ratio > 0.75], [4.0, 2.0], 0.0)
    return jnp.where(ratio < 0.25, length / 4, jnp.maximum(radius, growth * length))
