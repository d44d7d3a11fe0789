"""A step-size controller that keeps diffrax's own loop from hanging or misleading."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._passes.status import (
    NON_FINITE,
    OK,
    STEP_CAP,
    STIFF,
    UNDERFLOW,
    Status,
    check_finite,
    fail_if,
)
from .._passes.stiffness import hopelessly_stiff
from .._problem.flatten import pack
from .._problem.problem import Problem


class Watch(NamedTuple):
    """The watchdog's state."""

    inner: PyTree
    attempts: Int[Array, ""]
    status: Status


class Watchdog(diffrax.AbstractStepSizeController):
    """Wraps an adaptive controller that `diffeqsolve` has already started."""

    controller: diffrax.AbstractStepSizeController
    problem: Problem
    landings: Float[Array, " landings"]
    """Times to step to exactly."""

    def wrap(self, direction: Any) -> "Watchdog":
        return self

    def init(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("The wrapped controller is started already.")

    def land(self, t0: Array, t1: Array) -> Array:
        return jnp.min(self.landings, where=self.landings > t0, initial=t1)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Any,
        controller_state: Watch,
    ) -> Any:
        inner, attempts, status = controller_state
        step: Any = self.controller.adapt_step_size(
            t0, t1, y0, y1_candidate, args, y_error, error_order, inner
        )
        keep, t, next_t, jumped, inner, result = step
        problem, dt = self.problem, next_t - t
        # Rounding keeps a rejected step of a few units from shrinking.
        stuck = ~(t1 > t0) | ~(keep | (dt > 8 * jnp.finfo(t.dtype).eps * jnp.abs(t)))
        finite = check_finite(OK, y1_candidate) == OK
        status = fail_if(status, stuck, jnp.where(finite, UNDERFLOW, NON_FINITE))
        result = diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, result)
        if problem.stepping.max_steps == jnp.inf:
            y = pack(y0, problem.dtype)
            stiff = hopelessly_stiff(problem, t0.astype(y.dtype), y, dt, attempts)
            endless = attempts > problem.stepping.step_cap
            status = fail_if(status, stiff | endless, jnp.where(stiff, STIFF, STEP_CAP))
            capped = diffrax.RESULTS.max_steps_reached
            result = diffrax.RESULTS.where(stiff | endless, capped, result)
        next_t = self.land(t, next_t)
        return keep, t, next_t, jumped, Watch(inner, attempts + 1, status), result
