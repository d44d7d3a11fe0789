"""Find where a derivative's step crosses the field's sites.

A step may change a located site's mode only at its very end. One that runs further is
tried again, a little short of the crossing. Blended hinges never shorten a step.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.flatten import select
from .._problem.problem import Problem
from .._tracing.branches import Reading, branches_of
from .._tracing.sites import STATE
from .blends import blend_of
from .passages import Passage, resolution
from .schemes import Scheme, Span, Step, on_interpolant, smooth_scheme

Point = tuple[Float[Array, ""], Float[Array, " dim"]]

# A step is searched at so many points. A blend also takes its slopes from them.
_SAMPLES, _SAMPLES_TO_BLEND = 8, 32


class Sides(NamedTuple):
    """What a run knows of the sites."""

    passage: Passage
    """That of the next step."""
    limit: Float[Array, ""]
    """The next step ends no later."""


def first_sides(problem: Problem) -> Sides | None:
    crossings, t0, y0 = problem.crossings, problem.inputs.ts[0], problem.inputs.y0
    if not crossings.alter_steps:
        return None
    modes = jnp.zeros(0, t0.dtype)
    if crossings.located:
        modes = _read(problem, None, t0, y0).modes
    passage = Passage(modes, modes, jnp.asarray(False), jnp.int32(0))
    return Sides(passage, jnp.full_like(t0, jnp.inf))


def with_sites(
    problem: Problem, sides: Sides, span: Span, y: PyTree, memory: PyTree
) -> Span:
    """The span of a step from this lifted state, with what the sites do to it."""
    blend, blended = None, problem.crossings.blended
    if blended:
        assert problem.tableau is not None
        plain, y, memory = smooth_scheme(problem), _primal(y), _primal(memory)
        (y1, *_, dense), _ = plain.step(span, problem.inputs, y, memory)
        step = Step(span, y, memory, dense)
        ts, ys = _sampled(problem, plain, step, y1, _SAMPLES_TO_BLEND)
        points = jnp.append(span.times[0], ts), jnp.vstack([y, ys])
        levels = jax.vmap(partial(_levels, problem))(*points)
        blend = blend_of(problem.tableau, levels)
    # The last step's last rate knows neither of the passage nor of the blend.
    stale = sides.passage.crosses | bool(blended) | jnp.asarray(span.jumped)
    return span._replace(jumped=stale, passage=sides.passage, blend=blend)


def lone_output(problem: Problem, t0: Array, t1: Array) -> Float[Array, ""]:
    """The first output between these times if the others lie close to it, or else ∞.

    A blended step ends there, or it would spread a crossing to both sides of the
    output. That matters less among many that are far apart.
    """
    ts = problem.inputs.ts
    inside = (ts > t0) & (ts < t1)
    first = jnp.min(ts, where=inside, initial=jnp.inf)
    return jnp.where((inside & (ts > first + (t1 - t0) / 8)).any(), jnp.inf, first)


def _sampled(
    problem: Problem, scheme: Scheme, step: Step, y1: PyTree, count: int
) -> tuple[Array, Array]:
    """The points at which a step is searched for crossings. The last is its end."""
    t0, t1 = step.span.times
    ts = t1 - np.arange(count, dtype=t0.dtype)[::-1] / count * (t1 - t0)
    ys = jax.vmap(partial(on_interpolant, problem, scheme, step))(ts[:-1])
    return ts, jnp.vstack([ys, _primal(y1)])


def _primal(state: PyTree) -> Any:
    return next(iter(jax.tree.leaves(state)), None)


def locate(
    problem: Problem, sides: Sides | None, scheme: Scheme, step: Step, y1: PyTree
) -> tuple[Sides | None, Float[Array, ""]]:
    """The sides after a step, and where it should have ended: ∞ if it may stand."""
    start, never = (
        (step.span.times[0], _primal(step.y)),
        jnp.array(jnp.inf, problem.dtype),
    )
    if sides is None:
        return None, never
    held = sides.passage.after
    passage = sides.passage._replace(before=held, crosses=jnp.asarray(False))
    sides, crossings = sides._replace(passage=passage, limit=never), problem.crossings
    if not crossings.located:
        return sides, never
    ts, ys = _sampled(problem, scheme, step, y1, _SAMPLES)
    end, seen = (ts[-1], ys[-1]), jax.vmap(partial(_read, problem, held))(ts, ys)
    changed = seen.modes != held[None]

    def examine() -> tuple[Sides, Array]:
        slack = noise(partial(_margins, problem, held), resolution(problem, *end), *end)
        after, cut = _examine(problem, sides, changed[-1], slack, start, end)
        # The interpolant of a state that rises from a kink dips below it at any length.
        beyond = (seen.margins < -slack[None]).any(1) & ~changed[-1:]
        returns = _returns(problem, beyond, start[0], ts)
        return after, jnp.min(ts, where=returns, initial=cut)

    return jax.lax.cond(eqxi.unvmap_any(changed.any()), examine, lambda: (sides, never))


def _returns(
    problem: Problem, beyond: Bool[Array, "samples entries"], t0: Array, ts: Array
) -> Bool[Array, " samples"]:
    """Where a kink is crossed and at once crossed back, which no controller notices."""
    kinks = branches_of(problem.field).entries(
        problem.crossings.located, lambda x: x.continuous
    )
    # A stiff solver's interpolant is too rough to tell.
    returns = (beyond & kinks[None]).any(1) & (not problem.stepping.implicit)
    return returns & (ts > t0 + 4 * problem.stepping.instant(ts))


def noise(margins: Callable[..., Array], sizes: Point, t: Array, y: Array) -> Array:
    """How much the margins change with t and y, by these sizes."""
    # Unequal weights keep a difference of two states from cancelling.
    weights = 0.75 + jnp.cos(jnp.arange(y.size, dtype=y.dtype) ** 2) / 4
    dts = jnp.stack([sizes[0], 0 * t])
    dys = jnp.stack([0 * y, sizes[1] * weights])
    return abs(jax.vmap(lambda *d: jax.jvp(margins, (t, y), d)[1])(dts, dys)).sum(0)


def _examine(
    problem: Problem,
    sides: Sides,
    pending: Array,
    slack: Array,
    start: Point,
    end: Point,
) -> tuple[Sides, Array]:
    """Sites change one at a time, together with those that only follow from them."""
    crossings, held = problem.crossings, sides.passage.after
    branches, instant = branches_of(problem.field), problem.stepping.instant(end[0])
    movers = [branches.sites[i] for i in crossings.moving]
    moving = branches.entries(crossings.located, movers.__contains__)
    first = jnp.argmax(pending).astype(jnp.int32)
    waiting = pending & (jnp.arange(held.size, dtype=jnp.int32) != first)

    def released(waiting: Array) -> Array:
        chosen = _read(problem, jnp.where(waiting, held, jnp.nan), *end).modes
        return jnp.where(waiting, held, chosen)

    live, after = jax.vmap(released)(jnp.stack([waiting & False, waiting]))
    crosses = ((pending | (live != held)) & moving).any()

    margins = partial(_margins, problem, held)
    late = margins(*end)
    overshot = pending[None] & (late < -slack)
    margin = first + held.size * jnp.argmin(late[:, first]).astype(jnp.int32)
    passage = Passage(held, jnp.where(crosses, after, live), crosses, margin)

    # A step may have to end right on a kink in time, where a stage has either slope.
    # So the steps on both sides of it are too short to count.
    timed = pending & branches.entries(
        crossings.located, lambda x: x.continuous and STATE not in x.sources
    )
    limit = jnp.where(crosses & (waiting | timed).any(), end[0] + 2 * instant, jnp.inf)

    h, rate = end[0] - start[0], _read(problem, held, *start).rate
    early, slope = jax.jvp(margins, start, (jnp.ones_like(h), rate))
    aims = _aim(h, early, -slope, late, slack)
    length = jnp.min(aims, where=overshot, initial=h)
    cut = start[0] + jnp.clip(length, 2 * instant, 0.9995 * h)
    cut = jnp.where(overshot.any(), cut, end[0] - 3 * instant)
    too_long = crosses & (overshot.any() | timed.any()) & (h > 4 * instant)
    return sides._replace(passage=passage, limit=limit), select(too_long, cut, jnp.inf)


def _aim(h: Array, early: Array, speed: Array, late: Array, slack: Array) -> Array:
    """A length just short of the crossing or, from very near, just past it.

    The step's end is spoilt by the stages beyond a jump, so its start counts for more.
    """
    newton, secant = early / speed, h * early / (early - late)
    short = 0.999 * jnp.clip(secant, newton / 2, newton)
    aim = jnp.where(early < slack / 2, (early + slack / 2) / speed, short)
    heads_there = (speed > 0) & (aim < 0.9995 * h) & (newton < h)
    return jnp.where(
        heads_there, aim, jnp.clip(jnp.nan_to_num(secant), h / 10, 0.9 * h)
    )


def _read(problem: Problem, held: Array | None, t: Array, y: Array) -> Reading:
    """An instant later, so that a jump between two steps belongs to the first."""
    t, params = (
        t + jax.lax.stop_gradient(problem.stepping.instant(t)),
        problem.inputs.params,
    )
    return branches_of(problem.field).read(
        problem.crossings.located, t, y, params, held
    )


def _margins(problem: Problem, held: Array, t: Array, y: Array) -> Array:
    return _read(problem, held, t, y).margins


def _levels(problem: Problem, t: Array, y: Array) -> Float[Array, " hinges"]:
    blended, params = problem.crossings.blended, problem.inputs.params
    return branches_of(problem.field).levels(blended, t, y, params)
