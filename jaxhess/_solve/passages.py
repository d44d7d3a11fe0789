"""What the crossings in one step do to the derivatives of the next step's start.

The map is the identity in value. At a located site, it follows the old mode to the
moved crossing, and the new mode back. A hinge that is not located adds a point mass.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.problem import Problem
from .._tracing.branches import Hinges, branches_of
from .glides import change_in, glide, reach


class Passage(NamedTuple):
    before: Float[Array, " entries"]
    after: Float[Array, " entries"]
    """The located sites' modes."""
    crosses: Bool[Array, ""]
    margin: Int[Array, ""]
    """Which one has run out, among the raveled margins."""
    masses: Float[Array, " hinges"]
    """For each kicked hinge, this point's share of 1/|dz/dt| at its crossings."""


def passed(
    problem: Problem, passage: Passage, t: Array, y: Array, params: Any
) -> Array:
    if problem.crossings.kicked:
        y += _kick(problem, passage.masses, t, y, params)
    if not problem.crossings.located:
        return y

    def jump() -> Array:
        return jnp.where(passage.crosses, _saltation(problem, passage, t, y, params), y)

    return jax.lax.cond(eqxi.unvmap_any(passage.crosses), jump, lambda: y)


def resolution(problem: Problem, t: Array, y: Array) -> tuple[Array, Array]:
    """The changes in t and y to within which a crossing is located."""
    stepping = problem.stepping
    rtol, atol = stepping.derivative_tolerances
    relative = jnp.maximum(rtol / 10, 4 * stepping.epsilon)
    return 4 * stepping.instant(t), atol / 10 + relative * abs(y)


def bends(hinges: Hinges) -> Float[Array, " hinges"]:
    """Zeros, whose second derivatives times the masses are those of the hinges."""
    return change_in(hinges.levels) * change_in(hinges.gaps) / 2


def _kick(problem: Problem, masses: Array, t: Array, y: Array, params: Any) -> Array:
    def rate(shifts: Array) -> tuple[Array, Hinges]:
        kicked = problem.crossings.kicked
        hinges = branches_of(problem.field).hinges(kicked, t, y, params, shifts)
        return hinges.rate, hinges

    _, push, hinges = jax.linearize(rate, jnp.zeros_like(masses), has_aux=True)
    return push(masses * bends(hinges))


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
