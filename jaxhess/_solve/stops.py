"""End steps where the field turns with time, as if `jump_ts` had declared it."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.problem import Problem
from .._tracing.branches import branches_of
from .batches import while_any_lane

# Each round of the search looks at so many times. The first may miss a briefer pulse,
# but only if a single comparison or kink both starts and ends it.
_SAMPLES = 16
# Where a pulse may set in, the steps start so many times shorter, and then grow again.
_CAUTION = 1000


def has_stops(problem: Problem) -> bool:
    return problem.stepping.locates and branches_of(problem.field).timetable.has_stops


def before_next_stop(problem: Problem, t: Array, goal: Array) -> Float[Array, ""]:
    """A time just before the field next turns, or the goal if that comes first."""
    if not has_stops(problem):
        return goal
    start = t + problem.stepping.instant(t)
    return before_jump(problem, start, goal, start < goal)


def before_jump(
    problem: Problem, start: Array, goal: Array, searching: Bool[Array, ""]
) -> Float[Array, ""]:
    """The same in either direction. Unless `searching`, it is the goal."""
    fractions = jnp.arange(_SAMPLES + 1, dtype=start.dtype) / _SAMPLES

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        near, far, _ = carry
        ts = jnp.where(fractions == 1, far, near + fractions * (far - near))
        modes = _modes(problem, ts)
        changed = (modes != modes[:1]).any(1)
        first = jnp.argmax(changed)
        new = [jnp.where(changed.any(), ts[i], far) for i in (first - 1, first)]
        width = abs(new[1] - new[0])
        return *new, (width > 0) & (width < abs(far - near))

    searching &= _may_turn(problem)
    found = while_any_lane(lambda carry: carry[2], narrow, (start, goal, searching))[0]
    # Right on a kink, a stage would have either slope.
    short = found - jnp.sign(goal - start) * problem.stepping.instant(found) / 8
    return jnp.where(searching & (found != goal), short, goal)


def after_stop(problem: Problem, t: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Where a step starts after one that ended at t, and whether that is a jump."""
    if not has_stops(problem):
        return t, jnp.asarray(False)
    beyond = t + problem.stepping.instant(t) * 3 / 8

    def turns() -> Array:
        modes = _modes(problem, jnp.stack([t, beyond]))
        return (modes[0] != modes[1]).any()

    jumps = jax.lax.cond(eqxi.unvmap_any(_may_turn(problem)), turns, lambda: False)
    return jnp.where(jumps, beyond, t), jumps


def first_goal(problem: Problem, t: Array, goal: Array) -> Float[Array, ""]:
    """That of the step after a stop."""
    if not branches_of(problem.field).timetable.has_onsets:
        return goal
    length = jnp.maximum((goal - t) / _CAUTION, 16 * problem.stepping.instant(t))
    return jnp.minimum(t + length, goal)


def _may_turn(problem: Problem) -> Bool[Array, ""]:
    """A table of smooth data has no stops, and then costs no search."""
    assert problem.stepping.stretches is not None
    turns = problem.stepping.stretches.turns
    return jnp.asarray(True) if turns is None else turns


def _modes(problem: Problem, ts: Array) -> Float[Array, "times entries"]:
    modes, (y0, params, *_) = branches_of(problem.field).timetable.modes, problem.inputs
    y0, stretches = jax.tree.leaves(y0)[0], problem.stepping.stretches
    return jax.vmap(lambda t: modes(t, y0, params, stretches))(ts)
