"""Outputs whose times only the solve can tell: an event's, and those of its steps.

They join the problem afterwards. From then on they are outputs at fixed times like any
other, and so take no passes of their own.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.flatten import select
from .._problem.own_steps import Start
from .._problem.problem import Problem
from .._problem.stepping import forgets
from .._rules.attach import differentiable
from .._solve.attempts import Run
from .._solve.failures import OK
from .._solve.glides import change_in
from .._solve.schemes import Step, moved_with_knots, on_interpolant, solve_scheme
from .._solve.tape import Tape
from . import diffrax_internals
from .dense_warnings import with_warnings
from .events import NODES, Conditions, Ending, moved_end, slope_through
from .saves import Rows, merged
from .step_log import Log, before_non_finite, bounds, retaken, sealed


class Outputs(NamedTuple):
    """All with their derivatives."""

    given: Rows
    """At the problem's own times, but for the last, which is t1."""
    last: Rows
    log: Log | None


def open_outputs(
    problem: Problem,
    tape: Tape,
    run: Run,
    conditions: Conditions | None,
    end: Ending | None,
    log: Log | None,
) -> Outputs:
    ts, step = problem.inputs.ts[1:], tape.window.take(tape.window.length - 1)
    given = Rows(ts[:-1], tape.ys[:-1], jnp.ones(len(ts) - 1, bool))
    rows = {"given": given, "last": Rows(ts[-1:], tape.ys[-1:], jnp.ones(1, bool))}
    if end is not None:
        fired = end.fired.any()
        t = jnp.where(end.is_root, end.anchor[0], _step_time(problem, end.t))
        anchor = rows["last"]._replace(ts=t[None], ys=end.anchor[1][None])
        rows["last"] = select(fired, anchor, rows["last"])
        rows["given"] = given._replace(reached=~fired | (given.ts <= end.t))
        if conditions and conditions.has_roots and not problem.stepping.adaptive:
            rows["nodes"] = _nodes(problem, step, end.is_root)
    if log is not None:
        log = log._replace(times=_step_time(problem, log.times))
        rows["log"] = _starts(problem, log, run.steps)
    rows = _with_derivatives(problem, tape, rows)

    last = rows["last"]
    if conditions is not None and end is not None:
        rate = problem.rate
        if "nodes" in rows:
            rate = slope_through(_step_time(problem, step.span.times), rows["nodes"].ys)
        t, y = moved_end(conditions, problem, end, rate, last.ts[0], last.ys[0])
        last = last._replace(ts=jnp.where(run.status == OK, t, run.t)[None], ys=y[None])
    return Outputs(rows["given"], last, log and log._replace(ys=rows["log"].ys))


def open_state(
    call: dict[str, Any],
    start: Start,
    problem: Problem,
    run: Run,
    outputs: Outputs,
    given: list[Rows],
    end: Ending | None,
) -> Any:
    """The loop's last state, where it holds an event or a log of the steps."""
    state, saveat, log, steps = call["init_state"], call["saveat"], outputs.log, None
    if log is not None:
        taken = jnp.arange(len(log.ys), dtype=jnp.int32) < run.steps
        steps = Rows(log.times[1:, 0], log.ys[1:], taken[1:])
    subs, buffers = (
        diffrax_internals.sub_saves(saveat),
        diffrax_internals.buffers(state),
    )
    values = [
        merged(sub, start, buffer, rows, steps, outputs.last, run.steps)
        for sub, buffer, rows in zip(subs, buffers, given, strict=True)
    ]
    if log is not None and (saveat.dense or saveat.solver_state):
        sound = run if problem.throw else before_non_finite(log, run)
        memory, dense = retaken(problem, log, sound.steps, forgets(start.solver))
        run = run._replace(memory=run.memory + change_in(memory))
        if saveat.dense:
            ts = bounds(log, sound)
            if problem.stepping.adaptive:
                ts, dense = with_warnings(problem, log, sound.steps, ts, dense)
            pieces = ts, dense, sound.steps
            pieces = pieces if problem.throw else sealed(*pieces, run.status != OK)
            state = diffrax_internals.with_dense(state, *pieces)
    final = diffrax_internals.final_state(state, saveat, start, run, values)
    return final if end is None else diffrax_internals.with_event(final, end.fired)


def _step_time(problem: Problem, t: Array) -> Float[Array, "..."]:
    """Steps keep their lengths, but for one that ends at t1, and fixed ones."""
    inputs = problem.inputs
    if inputs.knots is not None:
        return moved_with_knots(t.ravel(), inputs).reshape(t.shape)
    return t + change_in(jnp.where(t >= inputs.ts[-1], inputs.ts[-1], inputs.ts[0]))


def _nodes(problem: Problem, step: Step, needed: Array) -> Rows:
    """With fixed steps, the root moves along the last step's interpolant."""
    t0, t1 = _step_time(problem, step.span.times)
    ts, fixed = t0 + NODES.astype(t0.dtype) * (t1 - t0), jax.lax.stop_gradient(problem)
    read = partial(on_interpolant, fixed, solve_scheme(fixed), step)
    return Rows(
        ts, jax.vmap(read)(jax.lax.stop_gradient(ts)), jnp.full(len(ts), needed)
    )


def _starts(problem: Problem, log: Log, count: Array) -> Rows:
    ts = log.times[:, 0]
    if problem.stepping.controller.jumps:
        # An output at the very time of a jump would count as before it.
        ts += jnp.where(
            log.jumped, problem.stepping.instant(jax.lax.stop_gradient(ts)), 0
        )
    return Rows(ts, log.ys, jnp.arange(len(ts), dtype=count.dtype) < count)


def _with_derivatives(
    problem: Problem, tape: Tape, groups: dict[str, Rows]
) -> dict[str, Rows]:
    """The problem's own outputs come first. Rows that were not reached repeat y0."""
    inputs, sizes = problem.inputs, [len(x.ts) for x in groups.values()]
    ts, ys, reached = jax.tree.map(lambda *x: jnp.concatenate(x), *groups.values())
    ts = jnp.where(reached, ts, jax.lax.stop_gradient(inputs.ts[0]))
    ys = jnp.where(reached[:, None], ys, jax.lax.stop_gradient(inputs.y0)[None])

    def padded(x: Array) -> Array:
        return jnp.concatenate(
            [x, jnp.zeros((len(ts) - len(x), *x.shape[1:]), x.dtype)]
        )

    at_step_ends = padded(problem.at_step_ends)
    if "log" in groups:
        at_step_ends = at_step_ends.at[-sizes[-1] :].set(True)
    order = jnp.argsort(ts)
    problem = problem.with_inputs(ts=jnp.append(inputs.ts[0], ts[order]))
    problem = dataclasses.replace(problem, at_step_ends=at_step_ends[order])
    tape = tape._replace(ys=ys[order], doubt=padded(tape.doubt)[order])
    ys = differentiable(problem, tape)[jnp.argsort(order)]
    parts = (jax.lax.split(x, sizes) for x in (ts, ys, reached))
    return dict(zip(groups, map(Rows, *parts), strict=True))
