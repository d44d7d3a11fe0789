"""With `throw=False`, keep a failure out of the derivatives that do not depend on it.

The passes sum over outputs and lanes, where 0·NaN would spoil all. So each failed solve
is cut back to a successful one, which ends at the last output that it reached. NaN is
put back afterwards, wherever a later output counts.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._problem.flatten import select
from .._problem.problem import Problem
from .._solve.batches import for_leaf, per_lane, per_solve
from .._solve.failures import OK
from .._solve.tape import Tape
from .._tracing.kernels import in_kernels
from .._tracing.rows import row, with_row
from .form import Form

Lanes = Bool[Array, "*lanes"]


def despite_failures(
    evaluate: Callable[..., PyTree], form: Form, *more_cotangents: Array
) -> PyTree:
    """`evaluate(form, *more_cotangents)`."""
    if form.problem.throw:
        return evaluate(form, *more_cotangents)
    shorten = partial(per_solve, _cut, form.problem, form.tape, form.rank)
    problem, tape, arrived, idle = in_kernels(shorten, apart=True)
    arrived = (arrived & ~(idle & form.timed)[..., None])[..., None]
    directions = _in_idle_lanes(jnp.nan_to_num, form.arrays().slots[1:], idle)
    cut = dataclasses.replace(
        form, problem=problem, tape=tape, slots=(form.slots[0], *directions)
    ).with_slot(form.open, form.like)
    if form.open == 0:
        return jnp.where(for_leaf(jnp.all, arrived, form.like), evaluate(cut), jnp.nan)

    given = form.slots[0], *more_cotangents
    first, *more = (jnp.where(arrived, c, 0) for c in given)
    counts = jnp.stack(jnp.broadcast_arrays(*(c != 0 for c in given))).any(0)
    lost, unfelt = (counts & ~arrived).any((-2, -1)), idle & ~counts.any((-2, -1))

    def restore(x: Array) -> Array:
        x = jnp.where(for_leaf(jnp.all, unfelt, x), 0, x)
        return jnp.where(for_leaf(jnp.any, lost, x), jnp.nan, x)

    return jax.tree.map(restore, evaluate(cut.with_slot(0, first), *more))


@eqx.filter_jit
def _cut(problem: Problem, tape: Tape, rank: int) -> tuple[Problem, Tape, Array, Lanes]:
    """Also which outputs arrived, and which failed lanes are left with no step."""
    arrived = per_lane(Tape.arrived, rank)(tape, problem)
    ts = problem.inputs.ts
    idle = (tape.status != OK) & ~(arrived & (ts[..., 1:] > ts[..., :1])).any(-1)
    donor = jnp.unravel_index(jnp.argmin(idle), idle.shape)

    def donated(x: Array) -> Array:
        # Idle lanes are still evaluated, so the field must be finite in them.
        return x[tuple(i % size for i, size in zip(donor, x.shape, strict=False))][
            (None,) * rank
        ]

    problem = _in_idle_lanes(donated, problem, idle)
    # Only what changes comes from the lanes, or each would get its own parameters.
    ts, end, tape = per_lane(_cut_lane, rank)(problem, tape, arrived, idle)
    return problem.with_inputs(ts=ts).with_stepping(end=end), tape, arrived, idle


def _cut_lane(
    problem: Problem, tape: Tape, arrived: Array, idle: Array
) -> tuple[Array, Array, Tape]:
    """The times, the end and the tape of the shortened solve."""
    (y0, _, ts, _), mesh, failed = problem.inputs, tape.mesh, tape.status != OK
    kept = arrived & ~idle
    last, y_last = row((ts, jnp.vstack([y0, tape.ys])), kept.sum())
    # The step that holds the last output stays whole. Sliding may make it an early one.
    taken = jnp.arange(mesh.ends.size, dtype=mesh.steps.dtype) < mesh.steps
    end = jnp.min(mesh.ends, where=taken & (mesh.ends >= last), initial=jnp.inf)
    start, stop = tape.last_read  # pyright: ignore[reportGeneralTypeIssues]
    end = jnp.where((start < last) & (last <= stop), stop, end)
    end = jnp.where(idle | (end == jnp.inf), last, end)

    # An empty window is read only in its first row.
    first = row(tape.window.steps, 0)
    blank = first._replace(
        span=first.span._replace(times=jnp.full_like(first.span.times, ts[0])),
        y=y0,
        dense=jnp.zeros_like(first.dense),
    )
    steps = with_row(tape.window.steps, 0, select(failed, blank, first))
    short = tape._replace(
        ys=jnp.where(kept[:, None], tape.ys, y_last[None]),
        mesh=mesh._replace(steps=jnp.where(idle, 0, mesh.steps)),
        window=tape.window._replace(length=jnp.int32(0)),
        reached=end,
        status=jnp.int32(OK),
    )
    whole = ts, problem.stepping.end, tape
    ts, end, tape = select(failed, (jnp.fmin(ts, last), end, short), whole)
    return ts, end, tape._replace(window=tape.window._replace(steps=steps))


def _in_idle_lanes(fn: Callable[[Array], Array], tree: PyTree, idle: Lanes) -> PyTree:
    """Replace what belongs to idle lanes alone."""

    def replaced(x: Array) -> Array:
        own = any(min(sizes) > 1 for sizes in zip(x.shape, idle.shape, strict=False))
        if not (own and eqx.is_inexact_array(x)):
            return x
        return jnp.where(for_leaf(jnp.all, idle, x), fn(x), x)

    return jax.tree.map(replaced, tree)
