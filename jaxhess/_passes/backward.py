"""The sweep from the last output time back to the start, shared by backward passes.

It carries a state z = (σ, ...) along y(t), which it reads from a history or integrates
in reverse, and adds each output's cotangent to σ on the way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.flatten import pack
from .._problem.problem import Problem
from .history import History, Replay
from .lanes import while_any_lane
from .status import OK, check_drift, check_finite, fail_if
from .stepper import Run, Stepper, select

BackwardRate = Callable[[Array, PyTree, PyTree], tuple[PyTree, PyTree]]
"""(t, y, z) ↦ (y', z')."""


class Position(NamedTuple):
    """How far a sweep has come."""

    run: Run
    output: Int[Array, ""]
    """The index in `ts` of the last time passed."""

    @property
    def running(self) -> Bool[Array, ""]:
        return self.run.ok & (self.output > 0)


class Sweep:
    """`ys` and `cotangents` are stacked over the outputs.

    `rest` is the start of what follows σ in z, and `weights` are its error weights.
    """

    def __init__(
        self,
        problem: Problem,
        ys: PyTree,
        cotangents: PyTree,
        rate: BackwardRate,
        rest: tuple[PyTree, ...],
        weights: tuple[PyTree, ...],
    ) -> None:
        y0, self.ts, _ = problem.inputs
        self.stepping, self.rate, self.rest = problem.stepping, rate, rest
        self.replay, self.reverses = Replay(problem), problem.states == "reverse"
        self.ys = jax.tree.map(lambda y, ys: jnp.vstack([y, ys]), y0, ys)
        # Outputs at one time act as one, at the first of their indices.
        repeats = jnp.diff(self.ts, prepend=jnp.nan) == 0
        index = jnp.arange(self.ts.size, dtype=jnp.int32)
        self.first = jax.lax.cummax(jnp.where(repeats, 0, index))
        self.jumps = jax.tree.map(
            lambda y, c: jnp.zeros_like(y).at[self.first[1:]].add(c),
            self.ys,
            cotangents,
        )
        like = (y0 if self.reverses else None, (y0, *rest))
        ones = jax.tree.map(lambda _: 1, y0)
        weights = (ones if self.reverses else None, (ones, *weights))
        self.stepper = Stepper(problem, like, -1, weights)

    def begin(self) -> tuple[History | None, Position]:
        output = self.first[-1]
        y, sigma = jax.tree.map(lambda x: x[output], (self.ys, self.jumps))
        state = (y if self.reverses else None, (sigma, *self.rest))
        run = self.stepper.start(self.ts[-1], state, self.stepping.mean_dt)
        run = run._replace(status=check_finite(run.status, self.ys))
        return None if self.reverses else self.replay.begin(), Position(run, output)

    def state(self, position: Position) -> PyTree:
        return self.stepper.state(position.run)[1]

    def solve(self) -> Position:
        step = partial(self._step, stop=self.ts[0], times=self.ts[:0])
        return self.repeat(step, lambda _: True, *self.begin(), None)[1]

    def repeat(
        self,
        move: Callable[[History | None, Position, PyTree], tuple[Position, PyTree]],
        wanted: Callable[[PyTree], Array | bool],
        history: History | None,
        position: Position,
        log: PyTree,
    ) -> tuple[History | None, Position, PyTree]:
        """Move and log, within one window at a time, while more is `wanted`."""

        def goes_on(position: Position, log: PyTree, end: Array = self.ts[0]) -> Array:
            return position.running & wanted(log) & (position.run.t > end)

        def cross_window(carry: tuple[Any, Position, PyTree]) -> Any:
            history, (run, output), log = carry
            if history is not None:
                history = self.replay.recall(history, run.t)
                failed = history.status != OK
                run = run._replace(status=fail_if(run.status, failed, history.status))
            # The history stays out of this loop's carry, which vmap copies each time.
            return history, *jax.lax.while_loop(
                lambda carry: goes_on(*carry, self._window_start(history)),
                lambda carry: move(history, *carry),
                (Position(run, output), log),
            )

        carry = history, position, log
        if self.reverses:
            return cross_window(carry)
        return while_any_lane(lambda carry: goes_on(*carry[1:]), cross_window, carry)

    def next_stop(self, history: History | None, position: Position) -> Array:
        """The next time at which σ or the field may jump, or the window ends."""
        low, _ = self.stepper.smooth_piece(position.run.t)
        low = jnp.maximum(low, self._window_start(history))
        return jnp.maximum(low, self.ts[self.first[position.output - 1]])

    def advance(
        self,
        history: History | None,
        position: Position,
        stop: Array,
        times: Float[Array, " samples"],
    ) -> tuple[Position, PyTree]:
        """Move to `stop`, and return (y, z) at the `times` on the way."""
        point = jax.tree.map(lambda ys: ys[-1], self.ys), self.state(position)
        return jax.lax.while_loop(
            lambda carry: carry[0].running & (carry[0].run.t > stop),
            lambda carry: self._step(history, *carry, stop, times),
            (position, jax.vmap(lambda _: point)(times)),
        )

    def _window_start(self, history: History | None) -> Float[Array, ""]:
        return self.ts[0] if history is None else history.start

    def _step(
        self,
        history: History | None,
        position: Position,
        samples: PyTree,
        stop: Array,
        times: Array,
    ) -> tuple[Position, PyTree]:
        run, output = position
        target = self.first[output - 1]
        limit = jnp.maximum(self.ts[target], stop)
        if history is not None:
            limit = jnp.maximum(limit, self.replay.reach(history, run.t))

        def recall(t: Array) -> PyTree:
            return None if history is None else self.replay.state(history, t)

        def rate(t: Array, state: PyTree, recalled: PyTree) -> PyTree:
            y, z = state
            y_rate, z_rate = self.rate(t, y if self.reverses else recalled, z)
            return y_rate if self.reverses else None, z_rate

        def sample(t: Array, old: PyTree) -> PyTree:
            y, z = self.stepper.interpolate(step, t)
            new = y if self.reverses else recall(t), z
            return select(accepted & (step.t1 <= t) & (t <= step.t0), new, old)

        run, step, accepted = self.stepper.attempt(rate, run, limit, recall)
        arrived = Position(self._jump(run, output, target), target)
        position = select(run.t == self.ts[target], arrived, Position(run, output))
        return position, jax.vmap(sample)(times, samples) if times.size else samples

    def _jump(self, run: Run, origin: Array, target: Array) -> Run:
        """Add an output's cotangent to σ, and restart y from the forward solve."""
        y, (sigma, *rest) = self.stepper.state(run)
        known, jump = jax.tree.map(lambda x: x[target], (self.ys, self.jumps))
        status = check_finite(run.status, jump)
        if y is not None:
            start = jax.tree.map(lambda x: x[origin], self.ys)
            status = check_drift(
                status, self.stepping, run.attempts, start=start, end=y, known=known
            )
            y = known
        z = pack((y, (jax.tree.map(jnp.add, sigma, jump), *rest)), run.z.dtype)
        return run._replace(z=z, restart=True, attempts=jnp.int32(0), status=status)
