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
from .status import OK, Status, check_drift, check_finite, fail_if
from .stepper import Run, Step, Stepper, select

BackwardRate = Callable[[Array, PyTree, PyTree], tuple[PyTree, PyTree]]
"""(t, y, z) ↦ (y', z')."""

Sampler = Callable[[Array], tuple[PyTree, PyTree]]
"""t ↦ (y, z), within one step."""


class Position(NamedTuple):
    """How far a sweep has come."""

    run: Run
    output: Int[Array, ""]
    """The index in `ts` of the last time passed."""
    history: History | None

    @property
    def running(self) -> Bool[Array, ""]:
        return self.run.ok & (self.output > 0)


class Observer:
    """Watches the steps of a sweep, and may pause it. This one ignores them."""

    def has_room(self, log: PyTree) -> Bool[Array, ""]:
        return jnp.asarray(True)

    def sample(self, step: Step, at: Sampler) -> PyTree:
        return None

    def error(self, sample: PyTree, before: PyTree, after: PyTree) -> PyTree:
        """An error estimate of the observer's own, shaped as z."""
        return jax.tree.map(jnp.zeros_like, after)

    def keep(self, log: PyTree, sample: PyTree, accepted: Array) -> PyTree:
        return log


class Sweep:
    """`ys` and `cotangents` are stacked over the outputs; `rest` follows σ in z."""

    def __init__(
        self,
        problem: Problem,
        ys: PyTree,
        cotangents: PyTree,
        rate: BackwardRate,
        rest: tuple[PyTree, ...],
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
        self.stepper = Stepper(problem, like, sign=-1)

    def begin(self) -> Position:
        output = self.first[-1]
        y, sigma = jax.tree.map(lambda x: x[output], (self.ys, self.jumps))
        state = (y if self.reverses else None, (sigma, *self.rest))
        run = self.stepper.start(self.ts[-1], state, self.stepping.mean_dt)
        run = run._replace(status=check_finite(run.status, self.ys))
        return Position(run, output, None if self.reverses else self.replay.begin())

    def result(self, position: Position) -> tuple[PyTree, Status]:
        z = self.stepper.state(position.run)[1]
        return z, check_finite(position.run.status, z)

    def resume(
        self, position: Position, observer: Observer, log: PyTree
    ) -> tuple[Position, PyTree]:
        """Go on until the sweep ends or the observer's log is full."""

        def goes_on(carry: tuple[Position, PyTree]) -> Array:
            return carry[0].running & observer.has_room(carry[1])

        def cross_window(carry: tuple[Position, PyTree]) -> tuple[Position, PyTree]:
            (run, output, history), log = carry
            start = -jnp.inf
            if history is not None:
                history = self.replay.recall(history, run.t)
                failed = history.status != OK
                run = run._replace(status=fail_if(run.status, failed, history.status))
                start = history.start
            # The history stays out of this loop's carry, which vmap copies each step.
            position, log = jax.lax.while_loop(
                lambda carry: goes_on(carry) & (carry[0].run.t > start),
                lambda carry: self._step(*carry, history, observer),
                (Position(run, output, None), log),
            )
            return position._replace(history=history), log

        if self.reverses:
            return cross_window((position, log))
        return jax.lax.while_loop(goes_on, cross_window, (position, log))

    def _step(
        self,
        position: Position,
        log: PyTree,
        history: History | None,
        observer: Observer,
    ) -> tuple[Position, PyTree]:
        run, output, _ = position
        target = self.first[output - 1]
        limit = self.ts[target]
        if history is not None:
            limit = jnp.maximum(limit, self.replay.reach(history, run.t))

        def complete(t: Array, state: PyTree) -> tuple[PyTree, PyTree]:
            y, z = state
            return y if history is None else self.replay.state(history, t), z

        def rate(t: Array, state: PyTree) -> PyTree:
            y_rate, z_rate = self.rate(t, *complete(t, state))
            return y_rate if self.reverses else None, z_rate

        def sample(step: Step) -> PyTree:
            return observer.sample(
                step, lambda t: complete(t, self.stepper.interpolate(step, t))
            )

        def audit(step: Step, before: PyTree, after: PyTree) -> PyTree:
            error = observer.error(sample(step), before[1], after[1])
            return jax.tree.map(jnp.zeros_like, after[0]), error

        run, step, accepted = self.stepper.attempt(rate, run, limit, audit)
        arrived = Position(self._jump(run, output, target), target, None)
        position = select(
            run.t == self.ts[target], arrived, Position(run, output, None)
        )
        return position, observer.keep(log, sample(step), accepted)

    def _jump(self, run: Run, origin: Array, target: Array) -> Run:
        """Add an output's cotangent to σ, and restart y from the forward solve."""
        y, (sigma, *rest) = self.stepper.state(run)
        known, jump = jax.tree.map(lambda x: x[target], (self.ys, self.jumps))
        status = run.status
        if y is not None:
            start = jax.tree.map(lambda x: x[origin], self.ys)
            status = check_drift(
                status, self.stepping, run.attempts, start=start, end=y, known=known
            )
            y = known
        z = pack((y, (jax.tree.map(jnp.add, sigma, jump), *rest)), run.z.dtype)
        return run._replace(z=z, restart=True, attempts=jnp.int32(0), status=status)


def magnitude(tree: PyTree) -> Float[Array, ""]:
    """The largest entry, or 1 if all are zero.

    A linear pass divides its input by this, so that the tolerances mean the same
    whatever the scale of the loss or of the direction.
    """
    peaks = [jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(tree)]
    peak = jax.lax.stop_gradient(jnp.max(jnp.stack(peaks)))
    return jnp.where(peak > 0, peak, 1)
