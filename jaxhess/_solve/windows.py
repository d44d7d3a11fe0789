"""A window: the record of a few consecutive steps, and the outputs that lie in them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.flatten import select, size_of
from .._problem.problem import Inputs, Problem
from .._tracing.rows import with_row
from .attempts import Attempt, Run
from .batches import while_any_lane
from .failures import OK
from .schemes import Scheme, Step

Advance = Callable[[Run, Array], Attempt]
"""(run, the time to stop at) ↦ one attempt."""

# A batch's windows hold about so many entries, within these numbers of steps. Clearing
# more rows than that costs a short solve more than a replay costs a long one.
_ENTRIES, _FEWEST_STEPS, _MOST_STEPS = 2**19, 16, 128
# Both limits are so many times higher for steps that are dear to replay.
_AMPLE = 4
# A pass that runs under vmap cannot see its batch, and allows for this one.
_UNSEEN_LANES = 64
# So many entries of the outputs are interpolated at once.
_AT_ONCE = 2**12


class Window(NamedTuple):
    steps: Step
    """Stacked in order. The last row is a spare, for attempts that do not count."""
    length: Int[Array, ""]
    start: Float[Array, ""]
    end: Float[Array, ""]

    def take(self, index: Int[Array, "..."]) -> Step:
        """An index out of range gives a real step too, so that all stays finite."""
        index = jnp.clip(jnp.int32(index), 0, jnp.maximum(self.length - 1, 0))
        return jax.tree.map(
            lambda x: x.at[index].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            ),
            self.steps,
        )

    def ends(self, index: Int[Array, ""], after: Run) -> Float[Array, "2 dim"]:
        """The states before and after a step. `after` is the run after the last."""
        end = jnp.where(index >= self.length - 1, after.y, self.take(index + 1).y)
        return jnp.stack([self.take(index).y, end])

    def locate(self, problem: Problem, ts: Array) -> Int[Array, " times"]:
        """The first steps that end at these times or later."""
        ends, stepping = self.steps.span.times[:-1, 1], problem.stepping
        if stepping.controller.jumps or problem.crossings.located:
            # An output at the time of a jump comes before it.
            ends += stepping.instant(ends)
        ends = jnp.where(
            np.arange(ends.size, dtype=np.int32) < self.length, ends, jnp.inf
        )
        return jnp.sum(ends[None] < ts[:, None], 1, dtype=jnp.int32)

    def holds(self, problem: Problem, ts: Array) -> Bool[Array, " times"]:
        after = (ts > self.start) | (self.start == problem.inputs.ts[0])
        return after & (ts <= self.end) & (self.length > 0)


def blank_window(
    advance: Advance,
    run: Run,
    room: int | None = None,
    lanes: int = _UNSEEN_LANES,
    ample: bool = False,
    free: int = 0,
) -> Window:
    """So many entries in each lane are `free`, however many lanes there are."""
    step, factor = jax.eval_shape(advance, run, run.t)[1], _AMPLE if ample else 1
    if room is None:
        fitting = max(factor * _ENTRIES // max(lanes, 1), free) // size_of(step)
        room = min(max(fitting, _FEWEST_STEPS), factor * _MOST_STEPS)
    # Lanes that take no step are evaluated too, so the rows hold a real state.
    step, (_, blocks) = jax.tree.map(jnp.zeros_like, step), jax.tree.flatten(step.y)
    y = blocks.unflatten(jax.tree.leaves(run.y)[: blocks.num_leaves])
    step = step._replace(span=step.span._replace(times=jnp.stack([run.t] * 2)), y=y)
    steps = jax.tree.map(lambda x: jnp.broadcast_to(x, (room + 1, *x.shape)), step)
    return Window(steps, jnp.int32(0), run.t, run.t)


def running(run: Run, stop: Array) -> Bool[Array, ""]:
    return (run.status == OK) & (run.t < stop)


def fill(advance: Advance, run: Run, window: Window, stop: Array) -> tuple[Run, Window]:
    """Record steps until the window is full. A run that is over keeps its window."""
    room, starts = len(window.steps.span.times) - 1, running(run, stop)

    def goes_on(carry: tuple[Run, Step, Array]) -> Array:
        return running(carry[0], stop) & (carry[2] < room)

    def record(carry: tuple[Run, Step, Array]) -> tuple[Run, Step, Array]:
        (run, steps, count), live = carry, goes_on(carry)
        after, step, accepted = advance(run, stop)
        steps = with_row(steps, jnp.where(live & accepted, count, room), step)
        return select(live, after, run), steps, count + jnp.int32(live & accepted)

    start = run, window.steps, jnp.where(starts, 0, window.length)
    after, steps, count = while_any_lane(goes_on, record, start)
    span = select(starts, (run.t, after.t), (window.start, window.end))
    return after, Window(steps, count, *span)


def interpolate(
    problem: Problem, scheme: Scheme, inputs: Inputs, window: Window, ks: Array
) -> tuple[PyTree, Bool[Array, " outputs"]]:
    """The outputs with these indices, and which of them the window holds."""
    ts = problem.inputs.ts[1:][ks]
    steps, held = window.take(window.locate(problem, ts)), window.holds(problem, ts)
    # The others are evaluated too, and must not make a cotangent NaN.
    times = jnp.where(
        held[:, None], steps.span.times, jnp.arange(2, dtype=ts.dtype)[None]
    )

    def read(times: Array, k: Array, t: Array, step: Step) -> PyTree:
        return scheme.read((times, k, t), inputs, step.y, step.dense)[0][0]

    return jax.vmap(read)(times, ks, jnp.where(held, ts, 1), steps), held


def write_outputs(
    problem: Problem, scheme: Scheme, window: Window, ys: PyTree
) -> PyTree:
    """Put the outputs that the window holds into `ys`, a block of rows at a time."""
    ts = problem.inputs.ts[1:]
    size = min(max(_AT_ONCE * ts.size // max(size_of(ys), 1), 1), ts.size)

    def updated(old: PyTree, ks: Array) -> PyTree:
        new, held = interpolate(problem, scheme, problem.inputs, window, ks)
        return jax.vmap(select)(held, new, old)

    if size == ts.size:
        return updated(ys, jnp.arange(size))

    def write(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        first = jnp.minimum(carry[0], ts.size - size)
        old = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), carry[1]
        )
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return carry[0] + size, jax.tree.map(
            put, carry[1], updated(old, first + jnp.arange(size))
        )

    held = window.holds(problem, ts)
    first = jnp.argmax(held)
    last = first + held.sum()
    return while_any_lane(lambda carry: carry[0] < last, write, (first, ys))[1]
