"""What the crossings in one step do to the derivatives of the next step's start.

The map is the identity in value. It follows the old mode to the moved crossing, and the
new mode back.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.problem import Problem
from .._tracing.branches import branches_of
from .glides import glide, reach


class Passage(NamedTuple):
    before: Float[Array, " entries"]
    after: Float[Array, " entries"]
    """The located sites' modes."""
    crosses: Bool[Array, ""]
    margin: Int[Array, ""]
    """Which one has run out, among the raveled margins."""


def passed(
    problem: Problem, passage: Passage, t: Array, y: Array, params: Any
) -> Array:
    def jump() -> Array:
        return jnp.where(passage.crosses, _saltation(problem, passage, t, y, params), y)

    return jax.lax.cond(eqxi.unvmap_any(passage.crosses), jump, lambda: y)


def resolution(problem: Problem, t: Array, y: Array) -> tuple[Array, Array]:
    """The changes in t and y to within which a crossing is located."""
    stepping = problem.stepping
    rtol, atol = stepping.derivative_tolerances
    relative = jnp.maximum(rtol / 10, 4 * stepping.epsilon)
    return 4 * stepping.instant(t), atol / 10 + relative * abs(y)


def _saltation(
    problem: Problem, passage: Passage, t: Array, y: Array, params: Any
) -> Array:
    located, order = problem.crossings.located, problem.crossings.order
    read = partial(branches_of(problem.field).read, located)

    def rate(modes: Array, t: Array, y: Array) -> Array:
        return read(t, y, params, modes).rate

    def margin(t: Array, y: Array) -> Array:
        value = read(t, y, params, passage.before).margins.ravel()[passage.margin]
        return jnp.where(passage.crosses, value, 0)

    # A mode's field may be undefined beyond its surface, so each keeps to its own side.
    after = t + problem.stepping.instant(t), y
    inwards = jax.lax.stop_gradient(jax.grad(margin, (0, 1))(*after))
    sizes = resolution(problem, *jax.lax.stop_gradient(after))
    before = [
        x + 2 * jnp.sign(s) * size
        for x, s, size in zip(after, inwards, sizes, strict=True)
    ]
    delay, reached = reach(partial(rate, passage.before), margin, order, *before)
    there = y + (reached - before[1])
    return glide(partial(rate, passage.after), order, after[0] + delay, there, -delay)
