"""A log of the solve's steps, for what diffrax saves of them.

Each step's start becomes an output, and so has derivatives. Dense output and the
solver's last state come from taking the steps again from there, under plain autodiff.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.flatten import select
from .._problem.problem import Problem
from .._solve.attempts import Run
from .._solve.failures import warn_if
from .._solve.glides import change_in
from .._solve.schemes import Step
from .._tracing.lasting import with_lasting_rule
from .._tracing.rows import row, with_row

# Steps that were never taken are skipped in blocks of so many.
_BLOCK = 64
_OVERFLOWS = (
    "jaxhess: this solver's saved state rests on more steps than were kept, so its "
    "derivatives are wrong. Set `max_steps`."
)


class Log(NamedTuple):
    """Once it is full, each step overwrites the last."""

    times: Float[Array, "steps 2"]
    ys: Float[Array, "steps dim"]
    """At the steps' starts."""
    jumped: Bool[Array, " steps"]


def blank_log(problem: Problem, steps: int) -> Log:
    """It has a spare row, for attempts that are rejected."""
    t0, y0 = problem.inputs.ts[0], problem.inputs.y0
    first = Log(jnp.stack([t0, t0]), y0, jnp.asarray(False))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (steps + 1, *x.shape)), first)


def logged(log: Log, before: Run, step: Step, counts: Array) -> Log:
    spare = len(log.times) - 1
    index = jnp.where(counts, jnp.minimum(before.steps, spare - 1), spare)
    return with_row(log, index, Log(step.span.times, step.y, before.jumped))


def bounds(log: Log, run: Run) -> Float[Array, " steps+1"]:
    """Where each step starts and where the last one ends, and then ∞."""
    index = jnp.arange(len(log.times) + 1, dtype=jnp.int32)
    last = run.t + change_in(row(log.times, run.steps - 1)[1])
    ts = jnp.where(index == run.steps, last, jnp.append(log.times[:, 0], last))
    return jnp.where(index > run.steps, jnp.inf, ts)


def before_non_finite(log: Log, run: Run) -> Run:
    """A fixed step is accepted even if it gives NaN. It has no dense output."""
    spoilt = ~jnp.isfinite(run.y).all() & (run.steps > 0)
    start = jax.lax.stop_gradient(row(log.times, run.steps - 1)[0])
    return run._replace(
        t=jnp.where(spoilt, start, run.t), steps=run.steps - jnp.int32(spoilt)
    )


def sealed(
    ts: Array, dense: Array, count: Array, failed: Array
) -> tuple[Array, Array, Array]:
    """Dense output that ends, if the solve failed, in two constant steps of no length.

    diffrax reads a time beyond the failure as NaN, from the last step. That step and
    its two ends then get NaN for cotangents, even if the loss masks the reading.
    """
    ts = jnp.pad(ts, (0, 2), constant_values=jnp.inf)
    dense = jnp.pad(dense, ((0, 2), (0, 0)), constant_values=jnp.inf)
    index = jnp.arange(len(ts), dtype=count.dtype)
    total = jnp.where(failed & (count > 0), count + 2, count)
    still = (index <= total) & ((index > count) | (failed & (count == 0)))
    return jnp.where(still, jax.lax.stop_gradient(ts[count]), ts), dense, total


def retaken(
    problem: Problem, log: Log, count: Array, fresh: bool
) -> tuple[Array, Float[Array, "steps size"]]:
    """The solver's memory after so many steps, and each one's packed dense output.

    If `fresh`, no step uses the last one's memory, which can be unstable apart from y.
    """
    own, inputs = problem.own_steps, problem.inputs
    assert own is not None
    if not problem.throw:
        # A lane with no sound step is evaluated too, where its field may be NaN.
        inputs, log = select(
            count > 0, (inputs, log), jax.lax.stop_gradient((inputs, log))
        )

    def take(state: PyTree, step: Log) -> tuple[PyTree, Array]:
        memory, flags = state
        (_, memory, _, dense), (flags, _) = own.step(
            *step.times, step.jumped | fresh, flags, step.ys, memory, inputs.params
        )
        return (memory, flags), dense

    def block(state: PyTree, rows: tuple[Log, Array]) -> tuple[PyTree, Array]:
        return jax.lax.scan(lambda state, x: _if_live(take, state, *x), state, rows)

    def some(state: PyTree, rows: tuple[Log, Array]) -> tuple[PyTree, Array]:
        return _if_live(block, state, rows, rows[1][0])

    size = len(log.times)
    length = min(size, _BLOCK)
    index = jnp.arange(-(-size // length) * length, dtype=count.dtype).reshape(
        -1, length
    )
    # Lanes that are done are evaluated too, at a real step.
    rows = jax.tree.map(
        lambda x: x[jnp.clip(index, 0, jnp.clip(count, 1, size) - 1)], log
    )
    first = own.start(*log.times[0], inputs.y0, inputs.params)
    (memory, _), dense = jax.lax.scan(
        some, first, (rows, index < jnp.minimum(count, size))
    )
    if size > 1:
        memory = warn_if_differentiated(_OVERFLOWS, memory, count > size)
    return memory, jax.lax.collapse(dense, 0, 2)[:size]


def warn_if_differentiated(message: str, x: PyTree, matters: Array) -> PyTree:
    return with_lasting_rule(partial(_watched, message), x, matters)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(message: str, x: PyTree, matters: Array) -> PyTree:
    return x


@_watched.defjvp
def _warn(message: str, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    warn_if(primals[1], message)
    return primals[0], tangents[0]


def _if_live(fn: Any, state: PyTree, data: PyTree, live: Array) -> tuple[PyTree, Array]:
    def run(state: PyTree, data: PyTree) -> tuple[PyTree, Array]:
        return select(live, fn(state, data), skip(state, data))

    def skip(state: PyTree, _: PyTree) -> tuple[PyTree, Array]:
        return state, jnp.full(like.shape, jnp.inf, like.dtype)

    fn = jax.jit(fn)
    like = fn.eval_shape(state, data)[1]
    choose = jax.checkpoint(
        lambda *x: jax.lax.cond(eqxi.unvmap_any(live), run, skip, *x)
    )  # pyright: ignore[reportPrivateImportUsage]
    return choose(state, data)
