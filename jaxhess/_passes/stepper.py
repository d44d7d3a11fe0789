"""One error-controlled step of a diffrax solver, forwards or backwards.

The passes drive the solver themselves because they must stop, jump and resume, and
weigh errors block by block. Each leaf of a pass's state is a block.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.flatten import pack, shapes_of, unpack
from .._problem.problem import Problem
from .._problem.stepping import takes_split_field, with_root_finder
from .implicit import chord, interpolation_error, newton_solver
from .scales import error_ratio, tolerances
from .status import NON_FINITE, OK, STEP_CAP, UNDERFLOW, Status, check_finite, fail_if

Rate = Callable[[Array, PyTree], PyTree]


class Run(NamedTuple):
    """An integration in progress."""

    t: Float[Array, ""]
    z: Float[Array, " size"]
    dt: Float[Array, ""]
    """The length of the next step."""
    restart: Bool[Array, ""]
    """Whether the state or the field has jumped since the last step."""
    attempts: Int[Array, ""]
    status: Status
    solver_state: PyTree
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
        self.like, self.dtype = shapes_of(like), problem.dtype
        self.weights, self.dense = weights, dense
        self.solver = self.stepping.ready_solver(newton_solver(self.like))
        # Only the shapes of the solver's own state are asked of this term.
        self._idle = self._term(lambda _, z: z)
        p, i, d = self.stepping.gains or (0, 1, 0)
        # It is fed an error that is already scaled by the tolerances.
        self.controller = diffrax.PIDController(
            rtol=0, atol=1, norm=jnp.abs, pcoeff=p, icoeff=i, dcoeff=d
        )

    def start(self, t: Array, state: PyTree, dt: Array) -> Run:
        z, zero = pack(state, self.dtype), jnp.zeros((), self.dtype)
        _, controller_state = self.controller.init(
            self._idle, zero, zero, zero, zero, None, self.solver.func, None
        )
        solver_state = self.solver.init(self._idle, t, t, z, None)
        status = check_finite(OK, (t, z))
        dt = jnp.maximum(dt, 16 * jnp.finfo(self.dtype).eps * jnp.abs(t))
        run = (t, z, dt, True, jnp.int32(0), status, solver_state, controller_state)
        return Run(*jax.tree.map(jnp.asarray, run))

    def state(self, run: Run) -> PyTree:
        return unpack(run.z, self.like)

    def blank_step(self, run: Run) -> Step:
        """A placeholder with the shapes of a real step."""
        arguments = (run.t, run.t, run.z, None, run.solver_state, False)
        dense = jax.eval_shape(lambda: self.solver.step(self._idle, *arguments)[2])
        return Step(run.t, run.t, jax.tree.map(jnp.zeros_like, dense))

    def interpolate(self, step: Step, t: Array) -> PyTree:
        return unpack(self._path(step)(t), self.like)

    def attempt(
        self, rate: Rate, run: Run, limit: Array
    ) -> tuple[Run, Step, Bool[Array, ""]]:
        """Try one step towards `limit`, and say whether it was accepted."""
        low, high = self.smooth_piece(run.t)
        stop = jnp.clip(limit, low, high)
        t1 = self._step_end(run, stop)
        flat_rate = self._flat(rate, *self._inside(low, high))
        term = self._term(flat_rate)
        fresh = self.solver.init(term, run.t, t1, run.z, None)
        solver_state = select(run.restart, fresh, run.solver_state)
        z1, error, dense, solver_state, result = self._solver(run, t1).step(
            term, run.t, t1, run.z, None, solver_state, False
        )
        step = Step(run.t, t1, dense)
        if self.stepping.adaptive:
            assert error is not None
            if self.dense and self.stepping.implicit:
                between = interpolation_error(flat_rate, self._path(step), run.t, t1)
                error = jnp.maximum(abs(error), abs(between))
            accepted, run = self._control(run, t1, z1, error, stop)
        else:
            accepted = jnp.asarray(True)
            status = check_finite(run.status, z1)
            converged = result == diffrax.RESULTS.successful
            run = run._replace(status=fail_if(status, ~converged, UNDERFLOW))

        at_break = (t1 == self.stepping.breaks).any()
        moved = run._replace(t=t1, z=z1, solver_state=solver_state, restart=at_break)
        run = select(accepted, moved, run)._replace(attempts=run.attempts + 1)
        capped = run.attempts > self.stepping.step_cap
        return (
            run._replace(status=fail_if(run.status, capped, STEP_CAP)),
            step,
            accepted,
        )

    def _path(self, step: Step) -> Callable[[Array], Array]:
        cls = self.solver.interpolation_cls
        return cls(t0=step.t0, t1=step.t1, **step.dense).evaluate

    def _solver(self, run: Run, t1: Array) -> diffrax.AbstractSolver:
        if not (self.stepping.implicit and self.stepping.adaptive):
            return self.solver
        tolerance = pack(self._tolerances(abs(run.z)), self.dtype)
        finder = chord(self.stepping, self.like, tolerance, abs(t1 - run.t))
        return with_root_finder(self.solver, finder)

    def _step_end(self, run: Run, stop: Array) -> Array:
        remaining = jnp.abs(stop - run.t)
        dt = jnp.minimum(run.dt, self.stepping.max_dt)
        # Adaptive forward passes retrace the steps of diffrax's own solve.
        if self.sign < 0 or not self.stepping.adaptive:
            dt = even_length(dt, remaining)
        return jnp.where(dt < remaining, run.t + self.sign * dt, stop)

    def _control(
        self, run: Run, t1: Array, z1: Array, error: Array, stop: Array
    ) -> tuple[Bool[Array, ""], Run]:
        """Judge a step, and choose the next step's length."""
        tolerance = self._tolerances(jnp.maximum(abs(run.z), abs(z1)))
        ratio = error_ratio(unpack(error, self.like), tolerance)
        finite = jnp.isfinite(z1).all()
        ratio = jnp.where(finite & ~jnp.isnan(ratio), ratio, jnp.inf)
        # Rounding must not undo the shrinking of a step that is a few units long.
        zero, length = jnp.zeros_like(ratio), jnp.minimum(abs(t1 - run.t), run.dt)
        order: Any = self.solver.error_order(self._idle)
        accepted, begin, end, _, controller_state, _ = self.controller.adapt_step_size(
            zero, length, zero, zero, None, ratio, order, run.controller_state
        )
        # A step that a stop cut short says nothing against the longer one.
        dt = jnp.maximum(end - begin, jnp.where(accepted & (t1 == stop), run.dt, 0))
        stuck = dt <= 2 * jnp.finfo(self.dtype).eps * jnp.abs(run.t)
        code = jnp.where(finite, UNDERFLOW, NON_FINITE)
        status = fail_if(run.status, stuck, code)
        controller_state = jax.tree.map(jnp.asarray, controller_state)
        run = run._replace(dt=dt, status=status, controller_state=controller_state)
        return jnp.asarray(accepted), run

    def _tolerances(self, size: Array) -> PyTree:
        return tolerances(self.stepping, unpack(size, self.like), self.weights)

    def smooth_piece(self, t: Array) -> tuple[Array, Array]:
        """The breaks on either side of the step that starts at `t`."""
        breaks = self.stepping.breaks
        above = breaks > t if self.sign > 0 else breaks >= t
        low = jnp.max(breaks, where=~above, initial=-jnp.inf)
        return low, jnp.min(breaks, where=above, initial=jnp.inf)

    def _inside(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The times at which the field may be called: off the breaks, in the span."""
        if self.stepping.breaks.size:
            low, high = jnp.nextafter(low, high), jnp.nextafter(high, low)
        return jnp.maximum(low, self.ts[0]), jnp.minimum(high, self.ts[-1])

    def _flat(self, rate: Rate, earliest: Array, latest: Array) -> Rate:
        @jax.jit
        def flat_rate(t: Array, z: Array) -> Array:
            t = jnp.clip(t, earliest, latest).astype(self.dtype)
            return pack(rate(t, unpack(z, self.like)), self.dtype)

        return flat_rate

    def _term(self, flat_rate: Rate) -> Any:
        term = diffrax.ODETerm(lambda t, z, _: flat_rate(jnp.asarray(t), z))
        if takes_split_field(self.solver):
            nothing = diffrax.ODETerm(lambda t, z, _: jnp.zeros_like(z))
            return diffrax.MultiTerm(nothing, term)
        return term


def even_length(longest: Array, remaining: Array) -> Float[Array, ""]:
    """The length of the fewest equal steps that cover `remaining`: none is a sliver."""
    return remaining / jnp.maximum(jnp.ceil(remaining / longest - 1e-2), 1)


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def integrate(stepper: Stepper, rate: Rate, run: Run, end: Array) -> Run:
    """Step until the run reaches `end` or fails."""
    return jax.lax.while_loop(
        lambda run: run.ok & (run.t != end),
        lambda run: stepper.attempt(rate, run, end)[0],
        run,
    )
