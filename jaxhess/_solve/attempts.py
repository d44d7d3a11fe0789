"""One attempt at a step: of the solve itself, or of a derivative that follows it."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.flatten import select
from .._problem.problem import Problem
from .._tracing.rows import row
from .crossings import Sides, first_sides, locate, lone_output, with_sites
from .failures import NON_FINITE, OK, STEP_CAP, UNDERFLOW, Status, check_finite, fail_if
from .lifting import unprobed
from .runge_kutta import Trial
from .schemes import Scheme, Span, Step
from .stops import after_stop, before_next_stop, first_goal, has_stops
from .tolerances import (
    cross_terms,
    error_ratio,
    excusing_jumps,
    growth,
    has_sunk,
    kink_discount,
    slack,
    too_short,
)


class Run(NamedTuple):
    """An integration in progress."""

    t: Float[Array, ""]
    goal: Float[Array, ""]
    """Where the controller wants the next step to end."""
    y: PyTree
    memory: PyTree
    flags: PyTree
    jumped: Bool[Array, ""]
    controller: PyTree
    steps: Int[Array, ""]
    """How many of the solve's steps are done."""
    attempts: Int[Array, ""]
    """Those that count against the step cap."""
    status: Status
    result: diffrax.RESULTS
    longest: Float[Array, ""]
    """The longest step that derivatives allow."""
    next_goal: Float[Array, ""]
    """The goal after this one, while a step is taken in pieces. Else −∞."""
    sunk: Bool[Array, ""]
    """Whether `atol` may yet have let a step err by a fair part of a state."""
    watched: PyTree = None
    """What the front door keeps up with the solve, such as a progress meter."""
    sides: Sides | None = None


class Mesh(NamedTuple):
    """Where the solve's first steps ended, and how many it took in all."""

    ends: Float[Array, " slots"]
    steps: Int[Array, ""]


Attempt = tuple[Run, Step, Bool[Array, ""]]
"""The run after it, the step, and whether that was accepted."""


def begin(problem: Problem, scheme: Scheme) -> Run:
    t0, controller = problem.inputs.ts[0], problem.stepping.controller
    times, zero = jnp.stack([t0, controller.first_end]), jnp.int32(0)
    (y, memory), flags = scheme.start(times, problem.inputs)
    never = jnp.full_like(t0, jnp.inf)
    status = check_finite(OK, (problem.inputs.ts, problem.inputs.y0))
    state = y, memory, flags, controller.jumped, controller.state, zero, zero, status
    result, sunk = diffrax.RESULTS.successful, jnp.asarray(False)
    goal = before_next_stop(problem, *times)
    return Run(
        t0, goal, *state, result, never, -never, sunk, None, first_sides(problem)
    )


def attempt(problem: Problem, scheme: Scheme, run: Run, stop: Array) -> Attempt:
    """The step that the controller asks for, judged by the controller alone."""
    stepping = problem.stepping
    t1 = _until(problem, _at_an_output(problem, run, run.goal), stop)
    trial, step, moved = _try(problem, scheme, run, t1)
    keep, verdict = _control(problem, run, moved, trial.error, stop)
    after = select(keep, moved, run)._replace(
        attempts=run.attempts + 1, steps=run.steps + jnp.int32(keep), **verdict
    )
    if stepping.adaptive:
        sinks = keep & has_sunk(stepping, run.y, trial.y, trial.error)
        after = after._replace(sunk=run.sunk | sinks)
    if stepping.odeint and stepping.max_steps != jnp.inf:
        passed = (run.t < problem.inputs.ts) & (problem.inputs.ts <= after.t)
        after = after._replace(attempts=jnp.where(passed.any(), 0, after.attempts))
    after = _checked(problem, after, trial, t1 - run.t, keep, after.goal - after.t)
    return after, step, keep


def follow(
    problem: Problem, scheme: Scheme, mesh: Mesh, run: Run, stop: Array
) -> Attempt:
    """The solve's next step or, if that is too long for the derivatives, a shorter one.

    That may run on into the solve's step after, if it is shorter than that one too.
    Past the recorded mesh, the controller finds the solve's steps again.
    """
    midway = run.next_goal > -jnp.inf
    known = jnp.minimum(mesh.steps, mesh.ends.size) - run.steps
    settled = midway | (run.steps < jnp.minimum(mesh.steps, mesh.ends.size - 1))
    goal, beyond = (row(mesh.ends, run.steps + ahead) for ahead in (0, 1))
    # The controller judges the last recorded step, and may want a shorter one.
    recorded = (known > 0) & ((run.steps < mesh.ends.size - 1) | (run.attempts == 0))
    goal = jnp.where(recorded, goal, run.goal)
    # Saved steps and events add outputs, which are none of the solve's step ends.
    limit = jnp.inf if run.sides is None else run.sides.limit
    limit = _at_an_output(problem, run, limit)
    if problem.crossings.blended:
        limit = jnp.minimum(limit, lone_output(problem, run.t, goal))
    goal = jnp.where(settled, goal, jnp.minimum(goal, limit))
    longest = jnp.where(settled, run.longest, jnp.inf)
    t1 = run.t + even_length(longest, goal - run.t)
    t1 = jnp.where(goal - run.t <= longest, goal, t1)
    if problem.unbroken:
        # Halving every step that is a little too long would double the work.
        start = jnp.where(run.steps > 0, row(mesh.ends, run.steps - 1), run.t)
        shorter = longest < jnp.minimum(goal - start, beyond - goal)
        t1 = jnp.where(shorter & (known > 2), run.t + longest, t1)
    # A replay must take the very same steps, or a crossing near its stop could count in
    # both windows, or in neither. So with sites, only an acceptable step is cut there.
    t1 = jnp.minimum(t1, limit)
    tries_beyond = (run.sides is not None) & (
        t1 > stop + problem.stepping.instant(stop)
    )
    t1 = jnp.where(tries_beyond, t1, _until(problem, t1, stop))

    trial, step, moved = _try(problem, scheme, run, t1)
    sides, cut = locate(problem, moved.sides, scheme, step, moved.y)
    moved = moved._replace(sides=sides)
    keep, verdict = _control(problem, run, moved, trial.error, stop, settled)
    ratio = _derivative_error(problem, scheme, run, trial, step.span.times)
    ratio = jnp.where(moved.result == diffrax.RESULTS.successful, ratio, jnp.inf)
    cut = jnp.where(tries_beyond & (ratio <= 1) & (cut >= t1), stop, cut)
    overshoots = cut < t1
    objects = keep & ((ratio > 1) | overshoots)
    accepted = keep & ~objects
    arrives = accepted & (t1 >= goal)

    length = (t1 - run.t) * growth(ratio, problem.stepping.error_order)
    # A step that is short for other reasons says nothing against a longer one.
    unchallenged = ~keep | (
        accepted & (length > t1 - run.t) & (t1 - run.t < run.longest / 2)
    )
    length = jnp.where(unchallenged, jnp.maximum(length, run.longest), length)
    length = jnp.where(overshoots, run.longest, length)
    next_goal = jnp.where(midway, run.next_goal, verdict["goal"])
    verdict = select(objects, {name: getattr(run, name) for name in verdict}, verdict)
    verdict["goal"] = jnp.where(arrives | ~keep, next_goal, goal)
    after = select(accepted, moved, run)._replace(
        steps=run.steps + jnp.int32(arrives),
        attempts=jnp.where(arrives, 0, run.attempts + 1),
        longest=length,
        next_goal=jnp.where(arrives | ~keep, -jnp.inf, next_goal),
        **verdict,
    )
    if sides is not None:
        limit = jnp.where(accepted, sides.limit, jnp.where(keep, cut, limit))
        after = after._replace(sides=after.sides._replace(limit=limit))
    next_length = jnp.where(objects, length, after.goal - after.t)
    after = _checked(problem, after, trial, t1 - run.t, accepted, next_length)
    return after, step, accepted


def even_length(longest: Array, remaining: Array) -> Float[Array, ""]:
    """The length of the fewest equal steps that cover `remaining`: none is a sliver."""
    return remaining / jnp.maximum(jnp.ceil(remaining / longest - 1e-2), 1)


def _at_an_output(problem: Problem, run: Run, goal: Any) -> Float[Array, ""]:
    """Adaptive implicit steps end there, as they outrun their interpolant."""
    stepping, ts = problem.stepping, problem.inputs.ts
    if not (stepping.implicit and stepping.adaptive):
        return goal
    return jnp.min(ts, where=ts > run.t, initial=goal)


def _until(problem: Problem, t: Array, stop: Array) -> Float[Array, ""]:
    # A step that was to end before a jump must not take it in.
    jumps = problem.stepping.controller.jumps
    return jnp.minimum(t, stop) if jumps else _snapped(t, stop)


def _snapped(t: Array, stop: Array) -> Float[Array, ""]:
    """A replay may round its times differently, and must not leave a sliver."""
    return jnp.where(t > stop - 4 * jnp.finfo(stop.dtype).eps * abs(stop), stop, t)


def _try(
    problem: Problem, scheme: Scheme, run: Run, t1: Array
) -> tuple[Trial, Step, Run]:
    """The trial, its record, and the run if it is accepted."""
    span = Span(jnp.stack([run.t, t1]), run.jumped, run.flags)
    if run.sides is not None:
        span = with_sites(problem, run.sides, span, run.y, run.memory)
    trial, (flags, result, solved) = scheme.step(
        span, problem.inputs, run.y, run.memory
    )
    trial = Trial(*trial)
    y, memory, dense = (unprobed(scheme, x) for x in (run.y, run.memory, trial.dense))
    if not scheme.resumes:
        span = span._replace(jumped=None, flags=None, solved=solved)
        memory = jax.tree.map(lambda _: None, memory)
    moved = run._replace(
        t=t1, y=trial.y, memory=trial.memory, flags=flags, result=result
    )
    return trial, Step(span, y, memory, dense), moved


def _control(
    problem: Problem,
    run: Run,
    moved: Run,
    error: PyTree,
    stop: Array,
    settled: Array | bool = False,
) -> tuple[Bool[Array, ""], dict[str, Any]]:
    """Whether the controller keeps the step, and the fields of the run that it sets.

    It still tells of jumps if the step is `settled`, but neither rejects nor plans.
    """
    controller, end = problem.stepping.controller, problem.stepping.end
    y0, y1, error = (jax.tree.leaves(x)[0] for x in (run.y, moved.y, error))
    error = jnp.where(settled, 0, jnp.where(jnp.isnan(error), jnp.inf, error))
    # The controller must not aim at a declared time that lies within a stop's gap.
    resumed, hops = after_stop(problem, moved.t)
    keep, t, goal, jumped, state, result = controller.adapt(
        run.t, resumed, y0, y1, error, run.controller, controller.consts
    )
    t, near_end = jnp.minimum(t, end), goal > problem.stepping.near_end
    goal = jnp.where(near_end, jnp.where(keep, end, t + (end - t) / 2), goal)
    if has_stops(problem):
        t, jumped = jnp.where(keep, jnp.maximum(t, resumed), t), jumped | hops
        goal = jnp.where(keep & hops, first_goal(problem, t, goal), goal)
        goal = before_next_stop(problem, t, jnp.where(settled, t, goal))
    t = _snapped(t, stop) if controller.jumps else t
    failed = keep & (moved.result != diffrax.RESULTS.successful)
    return keep, {
        "t": t,
        "goal": goal,
        "jumped": jnp.where(keep & controller.jumps, jumped, run.jumped),
        "controller": state,
        "result": select(failed, moved.result, result),
    }


def _derivative_error(
    problem: Problem, scheme: Scheme, run: Run, trial: Trial, times: Array
) -> Float[Array, ""]:
    states = map(scheme.upright, (trial.error, run.y, trial.y))
    blocks = [jax.tree.leaves(x) for x in (*states, scheme.scales)]
    if not problem.stepping.refines:
        return jnp.zeros_like(run.t)
    ends = jnp.stack([blocks[1][0], blocks[2][0]])
    # At the solve's own tolerances, y has been judged already.
    first = int(
        problem.stepping.derivative_tol is None and not problem.crossings.located
    )
    by_state = problem.with_stepping(atol=problem.stepping.state_atol)
    blocks.append(cross_terms(blocks[1], blocks[3]))
    ratio = error_ratio(by_state, *(x[first:] for x in blocks)) / slack(problem)
    return excusing_jumps(
        problem, ratio * kink_discount(problem, times, ends), times, ends
    )


def _checked(
    problem: Problem,
    run: Run,
    trial: Trial,
    length: Array,
    kept: Array,
    next_length: Array,
) -> Run:
    """The run after a step of this length, with any failure that has come of it."""
    stepping, finite = problem.stepping, check_finite(OK, trial.y) == OK
    stuck = ~(length > 0) | (~kept & too_short(next_length, run.t))
    stuck |= run.result != diffrax.RESULTS.successful
    status = fail_if(run.status, stuck, jnp.where(finite, UNDERFLOW, NON_FINITE))
    status = fail_if(status, kept & ~finite, NON_FINITE)
    capped = (run.attempts >= stepping.step_cap) & (run.t < stepping.end)
    return run._replace(status=fail_if(status, capped, STEP_CAP))
