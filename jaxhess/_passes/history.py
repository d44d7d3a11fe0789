"""The forward solution, replayed for a backward pass in bounded memory.

A window holds the interpolants of a few consecutive steps. Checkpoints hold the states
from which earlier windows can be replayed. Neither grows with the horizon.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem.flatten import size_of
from .._problem.problem import Problem
from .lanes import while_any_lane
from .status import OK, Status
from .stepper import Run, Step, Stepper, select

_CHECKPOINTS = 64
_STRIDE = 3


class _Checkpoints(NamedTuple):
    """Sorted by time. Unused slots have t = ∞."""

    t: Float[Array, " slots"]
    z: Float[Array, "slots size"]
    dt: Float[Array, " slots"]


class History(NamedTuple):
    checkpoints: _Checkpoints
    window: Step
    """Steps stacked in order. Unused slots have t0 = ∞."""
    status: Status

    @property
    def start(self) -> Float[Array, ""]:
        return self.window.t0[0]


class Replay:
    """Keeps a `History` of one problem, and reads states from it."""

    def __init__(self, problem: Problem) -> None:
        # The step cap is for the pass that reads the history to enforce.
        self.problem = problem.with_stepping(max_steps=2**30)
        self.stepper = Stepper(self.problem, problem.inputs.y0, dense=True)
        # A longer window saves replays, where memory allows it.
        self.window = 128 if size_of(problem.inputs.y0) <= 32 else 32

    def begin(self) -> History:
        """A history that knows only the initial state."""
        y0, ts, _ = self.problem.inputs
        run = self.stepper.start(ts[0], y0, self.problem.stepping.first_dt)
        slots = _repeat(_Checkpoints(run.t, run.z, run.dt), _CHECKPOINTS)
        window = _repeat(self.stepper.blank_step(run), self.window)
        slots = slots._replace(t=slots.t.at[1:].set(jnp.inf))
        return History(slots, _emptied(window), run.status)

    def recall(self, history: History, t: Array) -> History:
        """Move the window, if need be, to the steps that lead up to time `t`."""

        def misses(history: History) -> Array:
            covered = ((history.window.t0 < t) & (t <= history.window.t1)).any()
            # Under vmap, a sweep that has reached the start is asked again.
            return (history.status == OK) & ~covered & (t > self.problem.inputs.ts[0])

        return jax.lax.while_loop(misses, lambda h: self._replay(h, t), history)

    def state(self, history: History, t: Array) -> PyTree:
        step = _take(history.window, _last_before(history.window.t0, t))
        return self.stepper.interpolate(step, t)

    def reach(self, history: History, t: Array) -> Float[Array, ""]:
        """How far back one step from `t` may go.

        Tying it to the forward steps keeps it from leaping over a brief event.
        """
        starts = history.window.t0
        return starts[jnp.maximum(_last_before(starts, t) + 1 - _STRIDE, 0)]

    def _replay(self, history: History, t: Array) -> History:
        """Fill the window from the last checkpoint before `t`, and leave a new one."""
        slots, stepper = history.checkpoints, self.stepper
        last = _last_before(slots.t, t)
        origin = _take(slots, last)

        def goes_on(carry: tuple[Run, Step, Array]) -> Array:
            run, _, count = carry
            return run.ok & (run.t < t) & (count < self.window)

        def record(carry: tuple[Run, Step, Array]) -> tuple[Run, Step, Array]:
            (before, window, count), end = carry, self.problem.inputs.ts[-1]
            run, step, accepted = stepper.attempt(self.problem.rate, before, end)
            kept = accepted & goes_on(carry)
            window = _put(window, jnp.where(kept, count, self.window), step)
            return select(goes_on(carry), run, before), window, count + kept

        run, window, _ = while_any_lane(
            goes_on,
            record,
            (stepper.start(*origin), _emptied(history.window), jnp.int32(0)),
        )
        slots = _push(slots, last + 1, _Checkpoints(run.t, run.z, run.dt))
        return History(slots, window, run.status)


def _push(slots: _Checkpoints, count: Array, new: _Checkpoints) -> _Checkpoints:
    """Keep the first `count` checkpoints and add one.

    When all slots are full, drop the one whose gap is smallest for its age. Gaps then
    grow geometrically into the past, so n steps cost about n log n to replay.
    """
    t, index = slots.t, jnp.arange(_CHECKPOINTS, dtype=jnp.int32)
    least_missed = 1 + jnp.argmin((t[2:] - t[:-2]) / (new.t - t[1:-1]))
    full = count == _CHECKPOINTS
    slots = _take(
        slots, jnp.minimum(index + (full & (index >= least_missed)), index[-1])
    )
    slots = slots._replace(t=jnp.where(index < count, slots.t, jnp.inf))
    return _put(slots, count - full, new)


def _last_before(times: Float[Array, " slots"], t: Array) -> Int[Array, ""]:
    return jnp.maximum(jnp.sum(times < t, dtype=jnp.int32) - 1, 0)


def _emptied(window: Step) -> Step:
    return window._replace(t0=jnp.full_like(window.t0, jnp.inf))


def _repeat(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _take(tree: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)


def _put(tree: PyTree, index: Array, entry: PyTree) -> PyTree:
    return jax.tree.map(lambda xs, x: xs.at[index].set(x, mode="drop"), tree, entry)
