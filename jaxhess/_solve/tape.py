"""The tape: the steps that a solve accepted, in memory that does not grow with them.

It holds where the first steps ended, the last window of steps in full, and checkpoints.
A solve that fits in one window is never replayed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import select, size_of
from .._problem.problem import Problem
from .._tracing.interpret import operations
from .._tracing.kernels import in_kernels
from .._tracing.sites import LAYERS
from .attempts import Attempt, Mesh, Run, attempt, begin, follow
from .batches import while_any_lane
from .checkpoints import Checkpoints, first_checkpoint, push
from .cliffs import Cliffs, no_cliffs, with_cliffs
from .contacts import (
    PILES_UP,
    SLIDES,
    Contacts,
    Levels,
    beyond_kinks,
    no_contacts,
    survey,
)
from .failures import (
    CHATTER,
    HALTED,
    OK,
    STEP_CAP,
    STIFF,
    UNDERFLOW,
    Status,
    fail_if,
    report,
)
from .leaps import Leaps, no_leaps, with_leaps
from .schemes import Scheme, solve_scheme
from .stiffness import crawls, hopelessly_stiff
from .sunken import Doubt, shadow
from .windows import Advance, Window, blank_window, fill, running, write_outputs

_MESH_SLOTS = 1024


class Tape(NamedTuple):
    ys: Float[Array, "outputs dim"]
    doubt: Doubt
    """How far they may be off because a state sank below `atol`."""
    mesh: Mesh
    window: Window
    checkpoints: Checkpoints
    reached: Float[Array, ""]
    status: Status
    contacts: Contacts | None
    leaps: Leaps | None
    cliffs: Cliffs | None
    last_read: Float[Array, "2"] | None
    """With `throw=False`, the times of the last step that gave a finite output."""

    def arrived(self, problem: Problem) -> Array:
        reached = problem.inputs.ts[1:] <= self.reached
        return (self.status == OK) | (reached & jnp.isfinite(self.ys).all(1))


Watch = Callable[[Run, Attempt], Run]
"""(a run, its next attempt) ↦ the run after that, with what is `watched` updated."""


def solve(
    problem: Problem,
    watch: Watch = lambda _, attempt: attempt[0],
    watched: PyTree = None,
    halted: Array | bool = False,
    levels: Levels | None = None,
) -> tuple[Tape, Run]:
    """The solve itself, which `watch` may halt. `levels` are those of an event."""
    return in_kernels(partial(_solve, problem, watch, watched, halted, levels))


def _solve(
    problem: Problem,
    watch: Watch,
    watched: PyTree,
    halted: Array | bool,
    levels: Levels | None,
) -> tuple[Tape, Run]:
    scheme, end = solve_scheme(problem), problem.stepping.end

    def advance(run: Run, stop: Array) -> Attempt:
        taken = attempt(problem, scheme, run._replace(watched=None), stop)
        return watch(run, taken), *taken[1:]

    def cross(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        run, window, checkpoints, ends, ys, gaps, contacts, leaps, cliffs, read = carry
        checkpoints = push(checkpoints, run._replace(watched=None))
        after, window = fill(advance, run, window, end)
        ends = _with_ends(ends, window, after.steps)

        def surveyed() -> Contacts | None:
            new = survey(problem, levels, window, contacts)
            return select(running(run, end), new, contacts)

        # These stand apart, since not every derivative reads them.
        contacts = contacts and in_kernels(surveyed, apart=True)
        if leaps is not None:
            measured = partial(with_leaps, problem, window, after, leaps)
            leaps = in_kernels(measured, apart=True)
        if cliffs is not None:
            examined = partial(with_cliffs, problem, window, after, cliffs)
            cliffs = in_kernels(examined, apart=True)
        gaps = in_kernels(partial(shadow, problem, window, after, *gaps), apart=True)
        after = after._replace(status=_diagnosed(problem, after, contacts))
        ys = write_outputs(problem, scheme, window, ys)
        read = None if problem.throw else _last_read(problem, window, ys, read)
        return after, window, checkpoints, ends, ys, gaps, contacts, leaps, cliffs, read

    advance, run = jax.jit(advance), begin(problem, scheme)
    checkpoints = first_checkpoint(run)
    run = run._replace(watched=watched, status=fail_if(run.status, halted, HALTED))
    window = blank_window(advance, run, free=_activations(problem))
    ends = jnp.zeros(_MESH_SLOTS + len(window.steps.span.times), problem.dtype)
    ys = _no_outputs(problem, run.y)
    gaps = jnp.zeros_like(run.y), jnp.zeros_like(ys)
    read = None if problem.throw else jnp.stack([run.t, run.t])
    findings = no_contacts(problem, levels), no_leaps(problem), no_cliffs(problem), read
    start = run, window, checkpoints, ends, ys, gaps, *findings
    run, window, checkpoints, ends, ys, (gap, doubt), *findings = while_any_lane(
        lambda carry: running(carry[0], end), cross, start
    )
    halted = run.status == HALTED
    beyond = (halted & (problem.inputs.ts[1:] > run.t))[:, None]
    doubt = in_kernels(lambda: jnp.where(beyond, abs(gap)[None], doubt), apart=True)
    run = run._replace(status=jnp.where(halted, OK, run.status))
    mesh = Mesh(ends[:_MESH_SLOTS], run.steps)
    outcome = run.t, run.status, *findings
    return Tape(ys, doubt, mesh, window, checkpoints, *outcome), run


def reported(problem: Problem, tape: Tape) -> Tape:
    """Outputs that a failed solve did not reach raise, or become NaN."""
    fixed, t = jax.lax.stop_gradient(problem), tape.reached
    status = jnp.where(tape.arrived(fixed), OK, tape.status)
    if contacts := beyond_kinks(problem, tape.contacts):
        t = jnp.where(tape.status == CHATTER, _chatters_from(contacts), t)
    return tape._replace(ys=report(tape.ys, status, t, "forward solve", fixed))


def until_sliding(problem: Problem, tape: Tape) -> Tape:
    """For derivatives, a solve fails once it slides. Leading axes are lanes."""
    if not (contacts := beyond_kinks(problem, tape.contacts)):
        return tape
    onset = contacts.times[..., SLIDES]
    slides = onset < jnp.minimum(problem.inputs.ts[..., -1], tape.reached)
    lost = slides[..., None] & (problem.inputs.ts[..., 1:] > onset[..., None])
    return tape._replace(
        doubt=jnp.where(lost[..., None], 0, tape.doubt),
        reached=jnp.where(slides, onset, tape.reached),
        status=jnp.where(slides, CHATTER, tape.status),
    )


def _diagnosed(problem: Problem, run: Run, contacts: Contacts | None) -> Status:
    """Give up on a solve that crawls, and name the cause of a failure."""
    status = fail_if(run.status, hopelessly_stiff(problem, run), STIFF)
    if not (contacts := beyond_kinks(problem, contacts)):
        return status
    stuck = (status == STEP_CAP) | (status == UNDERFLOW) | (status == STIFF)
    stuck |= (status == OK) & crawls(problem, run)
    return jnp.where(stuck & (_chatters_from(contacts) < jnp.inf), CHATTER, status)


def _chatters_from(contacts: Contacts) -> Float[Array, ""]:
    return jnp.minimum(contacts.times[SLIDES], contacts.times[PILES_UP])


def follower(problem: Problem, scheme: Scheme, tape: Tape) -> Advance:
    """The attempts that take a scheme along the tape's steps."""
    if problem.stepping.adaptive:
        return jax.jit(partial(follow, problem, scheme, tape.mesh))
    return jax.jit(partial(attempt, problem, scheme))


def retrace(
    problem: Problem, scheme: Scheme, tape: Tape, room: int
) -> tuple[PyTree, Status, Array]:
    """A lifted scheme's outputs, their status, and the time that it reached.

    A window has `room` for so many steps, which it holds until they are interpolated.
    """
    take_step, run = follower(problem, scheme, tape), begin(problem, scheme)
    ts, arrived = problem.inputs.ts, tape.arrived(problem)
    last = jnp.max(ts[1:], where=arrived, initial=ts[0])

    def advance(run: Run, stop: Array) -> Attempt:
        after, step, accepted = take_step(run, stop)
        return after, step._replace(span=step.span._replace(solved=None)), accepted

    def cross(carry: tuple[Run, Window, PyTree]) -> tuple[Run, Window, PyTree]:
        run, window = fill(advance, *carry[:2], stop)
        return run, window, write_outputs(problem, scheme, window, carry[2])

    # After a failure, derivatives must not toil on as far as the solve did.
    stop = select(arrived.all(), tape.reached, last)
    start = run, blank_window(advance, run, room), _no_outputs(problem, run.y)
    run, _, ys = while_any_lane(lambda carry: running(carry[0], stop), cross, start)
    status = jnp.where(ts[1:] < run.t, OK, run.status)
    status = jnp.where(arrived, status, tape.status)
    return ys, status, jnp.where(run.status == OK, tape.reached, run.t)


def _activations(problem: Problem) -> int:
    """The entries in a step's layers. A backward pass holds them, so a window may."""
    field: Any = problem.field
    layers = (x for x in operations(field.jaxpr) if x.primitive.name in LAYERS)
    stages = 1 if problem.tableau is None else problem.tableau.b.size
    return stages * size_of([x.outvars[0].aval for x in layers])


def _with_ends(ends: Array, window: Window, steps: Array) -> Array:
    new = window.steps.span.times[:, 1]
    return jax.lax.dynamic_update_slice_in_dim(ends, new, steps - window.length, 0)


def _last_read(problem: Problem, window: Window, ys: Array, before: Array) -> Array:
    ts = problem.inputs.ts
    held = window.holds(problem, ts[1:]) & jnp.isfinite(ys).all(1)
    last = jnp.max(ts[1:], where=held, initial=ts[0])
    times = window.take(window.locate(problem, last[None])).span.times[0]
    return jnp.where(held.any(), times, before)


def _no_outputs(problem: Problem, y0: PyTree) -> PyTree:
    """Those of a solve that takes no step."""
    count = problem.inputs.ts.size - 1
    return jax.tree.map(lambda y: jnp.broadcast_to(y, (count, *y.shape)), y0)
