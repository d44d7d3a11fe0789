"""One error-controlled step, forwards or backwards.

The passes take steps themselves because they must stop, jump and resume, and weigh
errors block by block. Each leaf of a pass's state is a block.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.flatten import pack, shapes_of, unpack
from .._problem.problem import Problem
from .blocks import Blocks
from .contractions import without_transposes
from .implicit import Newton
from .runge_kutta import Trial
from .scales import error_ratio, tolerances
from .scheme import Scheme, Span
from .status import NON_FINITE, OK, STEP_CAP, UNDERFLOW, Status, check_finite, fail_if

Rate = Callable[..., PyTree]
"""(t, z) ↦ z' or, with a drive, (t, z, drive(t)) ↦ z'."""


class Run(NamedTuple):
    """An integration in progress."""

    t: Float[Array, ""]
    z: Float[Array, " size"]
    dt: Float[Array, ""]
    """The length of the next step."""
    lag: Float[Array, ""]
    """Time gone by that rounding has kept out of `t`."""
    restart: Bool[Array, ""]
    """Whether the state or the field has jumped since the last step."""
    attempts: Int[Array, ""]
    status: Status
    memory: PyTree
    controller_state: PyTree

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == OK


class Step(NamedTuple):
    """What is needed to interpolate within one step."""

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    dense: dict[str, PyTree]


class Stepper:
    """Steps states shaped as `like`, in the direction of time given by `sign`.

    `weights`, a tree like the state, are as for `scales.tolerances`. With `dense`, the
    states within a step are held to the tolerance too.
    """

    def __init__(
        self,
        problem: Problem,
        like: PyTree,
        sign: int = 1,
        weights: PyTree = None,
        *,
        dense: bool = False,
    ) -> None:
        self.stepping, self.ts, self.sign = problem.stepping, problem.inputs.ts, sign
        self.like, self.dtype, self.weights = shapes_of(like), problem.dtype, weights
        self.scheme = Scheme(self.stepping, dense)
        p, i, d = self.stepping.gains or (0, 1, 0)
        # It is fed an error that is already scaled by the tolerances.
        self.controller = diffrax.PIDController(
            rtol=0, atol=1, norm=jnp.abs, pcoeff=p, icoeff=i, dcoeff=d
        )

    def start(self, t: Array, state: PyTree, dt: Array) -> Run:
        z, zero = pack(state, self.dtype), jnp.zeros((), self.dtype)
        unused: Any = None
        _, controller_state = self.controller.init(
            unused, zero, zero, zero, zero, None, unused, None
        )
        run = Run(
            t=t,
            z=z,
            dt=jnp.maximum(dt, 16 * jnp.finfo(self.dtype).eps * jnp.abs(t)),
            lag=zero,
            restart=jnp.asarray(True),
            attempts=jnp.int32(0),
            status=check_finite(OK, (t, z)),
            memory=self.scheme.blank(z).memory,
            controller_state=controller_state,
        )
        return jax.tree.map(jnp.asarray, run)

    def state(self, run: Run) -> PyTree:
        return unpack(run.z, self.like)

    def blank_step(self, run: Run) -> Step:
        """A placeholder with the shapes of a real step."""
        return Step(run.t, run.t, self.scheme.blank(run.z).dense)

    def interpolate(self, step: Step, t: Array) -> PyTree:
        return unpack(self.scheme.interpolate(*step, t), self.like)

    def attempt(
        self,
        rate: Rate,
        run: Run,
        limit: Array,
        drive: Callable[[Array], PyTree] | None = None,
    ) -> tuple[Run, Step, Bool[Array, ""]]:
        """Try one step towards `limit`, and say whether it was accepted."""
        low, high = self.smooth_piece(run.t)
        stop = jnp.clip(limit, low, high)
        t1, length, lag = self._step_end(run, stop)
        earliest, latest = self._inside(low, high)

        def at(theta: Array) -> tuple[Array, PyTree]:
            t = jnp.clip(run.t + theta * (t1 - run.t), earliest, latest)
            return t, () if drive is None else (drive(t),)

        def flat_rate(t: Array, z: Array, driven: PyTree) -> Array:
            return pack(rate(t, unpack(z, self.like), *driven), self.dtype)

        span = Span(without_transposes(flat_rate), at, self.sign * length)
        trial = self.scheme.step(
            span, run.z, run.memory, run.restart, lambda: self._newton(run.z)
        )
        accepted, judged = self._judge(run, trial, length, cut_short=t1 == stop)
        at_break = (t1 == self.stepping.breaks).any()
        moved = judged._replace(
            t=t1, z=trial.z1, lag=lag, memory=trial.memory, restart=at_break
        )
        capped = run.attempts >= self.stepping.step_cap
        after = select(accepted, moved, judged)._replace(
            attempts=run.attempts + 1, status=fail_if(judged.status, capped, STEP_CAP)
        )
        return after, Step(run.t, t1, trial.dense), accepted

    def smooth_piece(self, t: Array) -> tuple[Array, Array]:
        """The breaks on either side of the step that starts at `t`."""
        breaks = self.stepping.breaks
        above = breaks > t if self.sign > 0 else breaks >= t
        low = jnp.max(breaks, where=~above, initial=-jnp.inf)
        return low, jnp.min(breaks, where=above, initial=jnp.inf)

    def _step_end(self, run: Run, stop: Array) -> tuple[Array, Array, Array]:
        """The next step's end, its length, and the lag after it."""
        remaining = jnp.abs(stop - run.t) - run.lag
        dt = jnp.minimum(run.dt, self.stepping.max_dt)
        # Adaptive forward passes retrace the steps of diffrax's own solve.
        if self.sign < 0 or not self.stepping.adaptive:
            dt = even_length(dt, remaining)
        t1 = jnp.where(dt < remaining, run.t + self.sign * (run.lag + dt), stop)
        if self.sign > 0:
            return t1, t1 - run.t, run.lag
        # A stiff costate relaxes after each output, in steps too short to change t.
        return t1, dt, jnp.where(t1 == stop, 0, run.lag + dt - (run.t - t1))

    def _judge(
        self, run: Run, trial: Trial, length: Array, cut_short: Array
    ) -> tuple[Bool[Array, ""], Run]:
        """Accept or reject a step, and choose the next step's length."""
        finite = jnp.isfinite(trial.z1).all()
        code = jnp.where(finite, UNDERFLOW, NON_FINITE)
        if not self.stepping.adaptive:
            failed = ~(finite & jnp.isfinite(trial.error).all())
            return jnp.asarray(True), run._replace(
                status=fail_if(run.status, failed, code)
            )
        tolerance = self._tolerances(jnp.maximum(abs(run.z), abs(trial.z1)))
        ratio = error_ratio(self.stepping, unpack(trial.error, self.like), tolerance)
        ratio = jnp.where(finite & ~jnp.isnan(ratio), ratio, jnp.inf)
        # Rounding must not undo the shrinking of a step that is a few units long.
        zero, length = jnp.zeros_like(ratio), jnp.minimum(length, run.dt)
        order, state = self.stepping.error_order, run.controller_state
        accepted, begin, end, _, state, _ = self.controller.adapt_step_size(
            zero, length, zero, zero, None, ratio, order, state
        )
        # A step that a stop cut short says nothing against the longer one.
        dt = jnp.maximum(end - begin, jnp.where(accepted & cut_short, run.dt, 0))
        info, clock = jnp.finfo(self.dtype), run.t if self.sign > 0 else run.lag
        stuck = dt <= 2 * info.eps * jnp.abs(clock) + 2 * info.tiny
        return jnp.asarray(accepted), run._replace(
            dt=dt,
            status=fail_if(run.status, stuck, code),
            controller_state=jax.tree.map(jnp.asarray, state),
        )

    def _tolerances(self, size: Array) -> PyTree:
        return tolerances(self.stepping, unpack(size, self.like), self.weights)

    def _newton(self, z: Array) -> Newton:
        tolerance = pack(self._tolerances(abs(z)), self.dtype) / 30
        tolerance += 8 * self.stepping.epsilon * abs(z)
        return Newton(Blocks(self.like), tolerance, not self.stepping.adaptive)

    def _inside(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The times at which the field may be called: off the breaks, in the span."""
        if self.stepping.breaks.size:
            low, high = jnp.nextafter(low, high), jnp.nextafter(high, low)
        return jnp.maximum(low, self.ts[0]), jnp.minimum(high, self.ts[-1])


def even_length(longest: Array, remaining: Array) -> Float[Array, ""]:
    """The length of the fewest equal steps that cover `remaining`: none is a sliver."""
    return remaining / jnp.maximum(jnp.ceil(remaining / longest - 1e-2), 1)


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    def choose(a: Array, b: Array) -> Array:
        return a if a is b else jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def integrate(stepper: Stepper, rate: Rate, run: Run, end: Array) -> Run:
    """Step until the run reaches `end` or fails."""
    return jax.lax.while_loop(
        lambda run: run.ok & (run.t != end),
        lambda run: stepper.attempt(rate, run, end)[0],
        run,
    )
