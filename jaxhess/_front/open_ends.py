"""Outputs whose times only the solve can tell: an event's, and those of its steps.

They join the problem afterwards. From then on they are outputs at fixed times like any
other, and so take no passes of their own.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.problem import Problem
from .._rules.attach import differentiable
from .._solve.attempts import Run
from .._solve.failures import OK
from .._solve.glides import change_in
from .._solve.schemes import moved_with_knots
from .._solve.tape import Tape
from .events import NODES, Conditions, Ending, interpolant, moved_end, slope_through
from .saves import Rows
from .step_log import Log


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
    ts, fixed = problem.inputs.ts[1:], jax.lax.stop_gradient(problem)
    t1, y1, reached = ts[-1], tape.ys[-1], jnp.ones(len(ts) - 1, bool)
    groups, step = {}, tape.window.take(tape.window.length - 1)
    if end is not None:
        fired = end.fired.any()
        t = jnp.where(end.is_root, end.anchor[0], _step_time(problem, end.t))
        t1, y1 = jnp.where(fired, t, t1), jnp.where(fired, end.anchor[1], y1)
        reached = ~fired | (ts[:-1] <= end.t)
    groups["given"], groups["last"] = (
        (ts[:-1], tape.ys[:-1], reached),
        (t1[None], y1[None], True),
    )
    if log is not None:
        log = log._replace(times=_step_time(problem, log.times))
        groups["log"] = (
            log.times[:, 0],
            log.ys,
            jnp.arange(len(log.ys), dtype=jnp.int32) < run.steps,
        )
    span = _step_time(problem, step.span.times)
    on_interpolant = (
        conditions is not None
        and conditions.has_roots
        and not problem.stepping.adaptive
    )
    if on_interpolant and end is not None:
        nodes = span[0] + NODES.astype(ts.dtype) * (span[1] - span[0])
        values = jax.vmap(lambda t: interpolant(fixed, step, t))(
            jax.lax.stop_gradient(nodes)
        )
        groups["nodes"] = nodes, values, end.is_root
    rows = _with_derivatives(problem, tape, groups)

    last = rows["last"]
    if conditions is not None and end is not None:
        rate = slope_through(span, rows["nodes"].ys) if on_interpolant else problem.rate
        t, y = moved_end(conditions, problem, end, rate, last.ts[0], last.ys[0])
        last = last._replace(ts=jnp.where(run.status == OK, t, run.t)[None], ys=y[None])
    return Outputs(rows["given"], last, log and log._replace(ys=rows["log"].ys))


def _step_time(problem: Problem, t: Array) -> Float[Array, "..."]:
    """Steps keep their lengths, but for one that ends at t1, and fixed ones."""
    inputs = problem.inputs
    if inputs.knots is not None:
        return moved_with_knots(t.ravel(), inputs).reshape(t.shape)
    return t + change_in(jnp.where(t >= inputs.ts[-1], inputs.ts[-1], inputs.ts[0]))


def _with_derivatives(
    problem: Problem, tape: Tape, groups: dict[str, tuple]
) -> dict[str, Rows]:
    """Rows that were not reached repeat the start."""
    inputs, sizes = problem.inputs, [len(x[0]) for x in groups.values()]
    rows = [
        Rows(ts, ys, jnp.broadcast_to(reached, len(ts)))
        for ts, ys, reached in groups.values()
    ]
    ts, ys, reached = jax.tree.map(lambda *x: jnp.concatenate(x), *rows)
    ts = jnp.where(reached, ts, inputs.ts[0])
    ys = jnp.where(reached[:, None], ys, jax.lax.stop_gradient(inputs.y0)[None])

    def padded(x: Array) -> Array:
        return jnp.concatenate(
            [x, jnp.zeros((len(ts) - len(x), *x.shape[1:]), x.dtype)]
        )

    at_step_ends = padded(problem.at_step_ends)
    if "log" in groups:
        at_step_ends = at_step_ends.at[sum(sizes[:2]) : sum(sizes[:3])].set(True)
    order = jnp.argsort(ts)
    problem = problem.with_inputs(ts=jnp.append(inputs.ts[0], ts[order]))
    problem = dataclasses.replace(problem, at_step_ends=at_step_ends[order])
    tape = tape._replace(ys=ys[order], doubt=padded(tape.doubt)[order])
    ys = differentiable(problem, tape)[jnp.argsort(order)]
    parts = (jax.lax.split(x, sizes) for x in (ts, ys, reached))
    return dict(zip(groups, map(Rows, *parts), strict=True))
