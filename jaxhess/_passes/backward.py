"""The sweep from the last output time back to the start, shared by backward passes.

It carries a state z = (σ, ...) along y(t), which it reads from a history or integrates
in reverse, and adds each output's cotangent to σ on the way.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.flatten import pack
from .._problem.problem import Problem
from .history import History, Replay
from .status import OK, check_drift, check_finite, fail_if
from .stepper import Run, Stepper, select

BackwardRate = Callable[[Array, PyTree, PyTree], tuple[PyTree, PyTree]]
"""(t, y, z) ↦ (y', z')."""


class Position(NamedTuple):
    """How far a sweep has come."""

    run: Run
    output: Int[Array, ""]
    """The index in `ts` of the last time passed."""
    history: History | None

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

    def begin(self) -> Position:
        output = self.first[-1]
        y, sigma = jax.tree.map(lambda x: x[output], (self.ys, self.jumps))
        state = (y if self.reverses else None, (sigma, *self.rest))
        run = self.stepper.start(self.ts[-1], state, self.stepping.mean_dt)
        run = run._replace(status=check_finite(run.status, self.ys))
        return Position(run, output, None if self.reverses else self.replay.begin())

    def state(self, position: Position) -> PyTree:
        return self.stepper.state(position.run)[1]

    def solve(self) -> Position:
        return self.advance(self.begin(), self.ts[0], jnp.zeros(0, self.ts.dtype))[0]

    def smooth_until(self, position: Position) -> Float[Array, ""]:
        """The next time at which σ or the field may jump."""
        low, _ = self.stepper.smooth_piece(position.run.t)
        return jnp.maximum(low, self.ts[self.first[position.output - 1]])

    def advance(
        self, position: Position, stop: Array, times: Float[Array, " samples"]
    ) -> tuple[Position, PyTree]:
        """Go on to `stop`, and return (y, z) at the `times` on the way."""

        def goes_on(carry: tuple[Position, PyTree], stop: Array = stop) -> Array:
            return carry[0].running & (carry[0].run.t > stop)

        def cross_window(carry: tuple[Position, PyTree]) -> tuple[Position, PyTree]:
            (run, output, history), samples = carry
            end = stop
            if history is not None:
                history = self.replay.recall(history, run.t)
                failed = history.status != OK
                run = run._replace(status=fail_if(run.status, failed, history.status))
                end = jnp.maximum(stop, history.start)
            # The history stays out of this loop's carry, which vmap copies each step.
            position, samples = jax.lax.while_loop(
                lambda carry: goes_on(carry, end),
                lambda carry: self._step(carry[0], carry[1], history, stop, times),
                (Position(run, output, None), samples),
            )
            return position._replace(history=history), samples

        point = jax.tree.map(lambda ys: ys[-1], self.ys), self.state(position)
        carry = position, jax.vmap(lambda _: point)(times)
        if self.reverses:
            return cross_window(carry)
        return jax.lax.while_loop(goes_on, cross_window, carry)

    def _step(
        self,
        position: Position,
        samples: PyTree,
        history: History | None,
        stop: Array,
        times: Array,
    ) -> tuple[Position, PyTree]:
        run, output, _ = position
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
        arrived = Position(self._jump(run, output, target), target, None)
        position = select(
            run.t == self.ts[target], arrived, Position(run, output, None)
        )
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
