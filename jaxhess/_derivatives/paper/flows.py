"""Error-controlled steps of a diffrax term, forwards or backwards in time.

Each leaf of the state is a block, and every block is held to the tolerance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._problem.flatten import pack, select, shapes_of, size_of, unpack
from ..._problem.problem import Problem
from ..._problem.stepping import Stepping
from ..._problem.tableaus import Tableau, tableau_of
from ..._solve.attempts import even_length
from ..._solve.failures import (
    DRIFT,
    NON_FINITE,
    OK,
    STEP_CAP,
    UNDERFLOW,
    Status,
    check_finite,
    fail_if,
)
from ..._solve.newton import newton_stages
from ..._solve.runge_kutta import (
    conclude,
    explicit_step,
    mix,
    stage_states,
    stage_times,
)
from ..._solve.stops import before_jump
from ..._solve.tape import Tape
from ..._solve.tolerances import error_ratio, excusing_jumps, growth, too_short
from ..._tracing.branches import branches_of
from ..._tracing.contractions import without_transposes
from ..._tracing.hoisting import hoist
from ..._tracing.rows import row


class Tally(NamedTuple):
    """A block that only accumulates, and so stays out of a Newton matrix."""

    total: Float[Array, " size"]


class Flow(NamedTuple):
    """An integration in progress."""

    t: Float[Array, ""]
    z: PyTree
    dt: Float[Array, ""]
    attempts: Int[Array, ""]
    status: Status
    origin: Float[Array, ""]
    pace: Float[Array, ""]
    """The solve's mean step. The step cap holds for each of these."""

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == OK


def mean_step(problem: Problem, tape: Tape) -> Float[Array, ""]:
    """A first guess or, with fixed steps, their length. `StepTo` has its own times."""
    stepping = problem.stepping
    if not stepping.adaptive and stepping.breaks.size:
        return jnp.full_like(tape.reached, jnp.inf)
    steps = jnp.maximum(tape.mesh.steps, 1).astype(problem.dtype)
    return (tape.reached - problem.inputs.ts[0]) / steps


def start(t: Array, z: PyTree, dt: Array) -> Flow:
    return Flow(t, z, dt, jnp.int32(0), check_finite(OK, (t, z)), t, dt)


def attempt(
    problem: Problem,
    term: diffrax.ODETerm,
    flow: Flow,
    limit: Array,
    scales: PyTree = None,
    drive: Callable[[Array], PyTree] | None = None,
) -> tuple[Flow, tuple[Array, Array, PyTree]]:
    """Try a step towards `limit`. Also give its quadrature's weights, times and states.

    `drive` gives the term's `args` at each time. `scales` are as for `error_ratio`.
    """
    stepping, tableau = problem.stepping, stand_in(problem)
    t1, earliest, latest = _next_step(problem, flow, limit)
    h, ts = t1 - flow.t, jnp.clip(stage_times(tableau, flow.t, t1), earliest, latest)
    z0, restore, coupled = _flattened(flow.z, problem.dtype)

    def flat_rate(known: PyTree, z: Array) -> Array:
        return _flattened(term.vf(known[0], restore(z), known[1]), z.dtype)[0]

    rest, known = hoist(
        without_transposes(flat_rate), (ts, drive and jax.vmap(drive)(ts)), z0
    )

    def rate(i: Array, z: Array) -> Array:
        return rest(row(known, i), z)

    if tableau.gamma:
        sizes = coupled, jax.tree.leaves(flow.z)[0].size
        ks, converged = newton_stages(tableau, rate, z0, h, None, stepping, *sizes)
        trial = conclude(tableau, z0 + mix(tableau.b, ks), h, ks, None)
        trial = trial._replace(error=jnp.where(converged, trial.error, jnp.inf))
    else:
        trial = explicit_step(tableau, rate, z0, h, None)
    z1, finite = restore(trial.y), jnp.isfinite(trial.y).all()
    scales = jax.tree.map(lambda _: 1, z1) if scales is None else scales
    ratio = error_ratio(problem, restore(trial.error), flow.z, z1, scales)
    if stepping.adaptive:
        ratio = excusing_jumps(problem, ratio, jnp.stack([flow.t, t1]))
        accepted = finite & (ratio <= 1)
        dt = abs(h) * growth(ratio, tableau.error_order)
        # A step that a stop cut short says nothing against the longer one.
        dt = jnp.maximum(dt, jnp.where(accepted & (abs(h) < flow.dt / 2), flow.dt, 0))
        stuck = ~accepted & too_short(dt, flow.t)
    else:
        accepted, dt = jnp.asarray(True), flow.dt
        stuck = ~(finite & jnp.isfinite(trial.error).all())
    status = fail_if(flow.status, stuck, jnp.where(finite, UNDERFLOW, NON_FINITE))
    cap = stepping.step_cap * (1 + abs(flow.t - flow.origin) / flow.pace)
    capped = stepping.adaptive & (
        flow.attempts >= jnp.fmin(cap, 2**30).astype(jnp.int32)
    )
    status = fail_if(status, capped, STEP_CAP)
    t, z = select(accepted, (t1, z1), flow[:2])
    after = Flow(t, z, dt, flow.attempts + 1, status, flow.origin, flow.pace)
    weights = jnp.where(accepted, h, 0) * tableau.b.astype(h.dtype)
    states = jnp.where(accepted, stage_states(tableau, z0, trial.dense), z0[None])
    return after, (weights, ts, jax.vmap(restore)(states))


def integrate(problem: Problem, term: diffrax.ODETerm, flow: Flow, end: Array) -> Flow:
    """Step until the flow reaches `end` or fails."""
    return jax.lax.while_loop(
        lambda flow: flow.ok & (flow.t != end),
        lambda flow: attempt(problem, term, flow, end)[0],
        flow,
    )


def check_drift(
    flow: Flow, stepping: Stepping, *, start: PyTree, end: PyTree, known: PyTree
) -> Status:
    """Compare a reconstruction, run from `start` to `end`, with the `known` end.

    Each step may err by the tolerance, and the flow may amplify that a hundredfold.
    Fixed steps have no tolerance; for them, and at most, a tenth of the state may go.
    """
    status, (rtol, atol) = flow.status, stepping.derivative_tolerances
    rtol, atol = jnp.maximum(rtol, stepping.rtol), jnp.maximum(atol, stepping.atol)
    blocks = map(jax.tree.leaves, (start, end, known))
    for first, last, exact in zip(*blocks, strict=True):
        size = jnp.max(jnp.abs(jnp.stack([first, exact])), initial=0)
        allowed = size / 10 + 100 * atol
        if stepping.adaptive:
            tolerances = 100 * (flow.attempts + 10).astype(size.dtype)
            allowed = jnp.minimum(allowed, tolerances * (atol + rtol * size))
        status = fail_if(status, ~(jnp.abs(last - exact) <= allowed).all(), DRIFT)
    return status


def stand_in(problem: Problem) -> Tableau:
    """A solver's own step knows nothing of these states, so another stands in.

    So it does for a Rosenbrock step, which would need the ODEs' derivatives in time,
    for the implicit Euler method, whose order is too low, and for a tableau with a
    stage beyond its step, where these flows may not call the field.
    """
    tableau, stepping = problem.tableau, problem.stepping
    if tableau is None or tableau.c.max() > 1 or (tableau.gamma and not tableau.fsal):
        implicit = diffrax.KenCarp5 if stepping.error_order > 3 else diffrax.Kvaerno3
        solver = implicit() if stepping.implicit else diffrax.Tsit5()
        tableau = tableau_of(solver, one_field=True)
    assert tableau is not None
    return tableau


def _next_step(
    problem: Problem, flow: Flow, limit: Array
) -> tuple[Array, Array, Array]:
    """Its end, and the times at which the field may be called: off any jump."""
    breaks, ts, forwards = problem.stepping.breaks, problem.inputs.ts, limit > flow.t
    above = jnp.where(forwards, breaks > flow.t, breaks >= flow.t)
    low = jnp.max(breaks, where=~above, initial=-jnp.inf)
    high = jnp.min(breaks, where=above, initial=jnp.inf)
    stop = jnp.clip(limit, low, high)
    remaining = abs(stop - flow.t)
    dt = even_length(jnp.minimum(flow.dt, problem.stepping.max_dt), remaining)
    t1 = jnp.where(dt < remaining, flow.t + jnp.where(forwards, dt, -dt), stop)
    if breaks.size:
        low, high = jnp.nextafter(low, high), jnp.nextafter(high, low)
    if branches_of(problem.field).timetable.has_stops:
        # A step could leap a pulse. Across a jump, a fixed one errs at first order.
        instant = problem.stepping.instant(flow.t)
        begun = flow.t + jnp.where(forwards, instant, -instant)
        t1 = before_jump(problem, begun, t1, abs(t1 - flow.t) > instant)
        low, high = jnp.clip(jnp.sort(jnp.stack([begun, t1])), low, high)
    return t1, jnp.maximum(low, ts.min()), jnp.minimum(high, ts.max())


def _flattened(z: PyTree, dtype: Any) -> tuple[Array, Callable[[Array], PyTree], int]:
    """One vector with the tallies last, the way back, and where the tallies begin."""
    blocks, tree = jax.tree.flatten(z, lambda x: isinstance(x, Tally))
    order = sorted(range(len(blocks)), key=lambda i: isinstance(blocks[i], Tally))
    like = shapes_of([blocks[i] for i in order])

    def restore(vector: Array) -> PyTree:
        parts = dict(zip(order, unpack(vector, like), strict=True))
        return tree.unflatten(parts[i] for i in range(len(order)))

    coupled = size_of([x for x in blocks if not isinstance(x, Tally)])
    return pack([blocks[i] for i in order], dtype), restore, coupled
