"""How step lengths are chosen: one description, from either front door's options."""

import math
import warnings
from numbers import Real
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._tracing.closures import Traced, trace
from .._tracing.timetable import Stretches
from .flatten import pack, shapes_of, unpack
from .own_steps import Start
from .per_state import per_state
from .terms import has_only_odes

# The smallest relative tolerance, in rounding units.
_FINEST = 4


class Controller(eqx.Module):
    """A diffrax controller that has been started, for flat states."""

    first_end: Float[Array, ""]
    state: PyTree
    jumped: Bool[Array, ""]
    consts: tuple[Array, ...]
    adapt: Traced = eqx.field(static=True)
    """(t0, t1, y0, y1, error, state) ↦ (keep, t, next end, jumped, state, result)."""
    jumps: bool = eqx.field(static=True)
    """Whether it can ever tell of a jump."""


class Stepping(eqx.Module):
    """The solve's controller, and what derivatives need to know of it."""

    controller: Controller
    end: Float[Array, ""]
    near_end: Float[Array, ""]
    """A step that would end after this time goes on to the end, as in diffrax."""
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    """The least of the states'."""
    state_atol: Float[Array, "*dim"]
    atol_cap: Float[Array, ""]
    """On the derivatives' `atol`. It is finite if the whole solution is small."""
    max_dt: Float[Array, ""]
    breaks: Float[Array, " breaks"]
    """Times that no step straddles, because the field may jump there."""
    stretches: Stretches | None
    """None if the field has no stops."""
    direction: Float[Array, ""]
    """±1: the user's time over the increasing time that the passes work in."""
    adaptive: bool = eqx.field(static=True)
    implicit: bool = eqx.field(static=True)
    locates: bool = eqx.field(static=True)
    """Whether steps may be cut at the field's switches."""
    error_order: float = eqx.field(static=True)
    epsilon: float = eqx.field(static=True)
    """The rounding unit of the state's least precise leaf."""
    max_steps: float = eqx.field(static=True)
    derivative_tol: float | None = eqx.field(static=True)
    odeint: bool = eqx.field(static=True)
    """Whether `max_steps` counts between outputs, and no stage lies past the end."""

    @property
    def step_cap(self) -> int:
        """Even a solve with no cap must end: a chattering one would run for ever."""
        endless = self.max_steps == math.inf and self.adaptive
        return 10**7 if endless else math.ceil(min(self.max_steps, 2**31 - 1))

    @property
    def unbroken(self) -> bool:
        """Whether there is no time before the end on which a step must end."""
        return not (self.implicit or self.breaks.size or self.controller.jumps)

    def instant(self, t: Array) -> Array:
        """A few rounding units of t: more than a jump's gap between two steps."""
        info = jnp.finfo(t.dtype)
        return 8 * info.eps * jnp.maximum(abs(t), info.tiny**0.5)

    @property
    def refines(self) -> bool:
        return self.adaptive and self.derivative_tol != math.inf

    @property
    def derivative_tolerances(self) -> tuple[Any, Any]:
        """Their rtol, and their atol for directions and cotangents of size 1."""
        if self.derivative_tol not in (None, math.inf):
            tolerance = max(self.derivative_tol, _FINEST * self.epsilon)
            return tolerance, jnp.minimum(tolerance, self.atol_cap)
        # An `atol` that is meant for y may be too big for something of size 1.
        relative = self.rtol > _FINEST * self.epsilon
        atol = jnp.where(relative, jnp.minimum(self.atol, self.rtol), self.atol)
        return self.rtol, jnp.minimum(atol, self.atol_cap)


def check_derivative_tol(value: Any) -> float | None:
    if value is not None and not (isinstance(value, Real) and float(value) > 0):
        raise ValueError(
            "`derivative_tol` must be a positive Python number, `math.inf` for no "
            f"refinement, or None for the solution's tolerances. Got {value!r}."
        )
    return None if value is None else float(value)


def warn_if_out_of_reach(rtol: Any, y0: PyTree) -> None:
    """Only a tolerance that is known before the solve runs can be checked."""
    dtype = max(
        (jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(y0)), key=lambda i: i.eps
    )
    if isinstance(rtol, Real) and 0 < float(rtol) < dtype.eps:
        warnings.warn(
            f"rtol={rtol:g} is finer than {dtype.dtype} can resolve, so jaxhess's "
            f"passes use {_FINEST * dtype.eps:.1g}. Loosen the tolerance or, for "
            'float32, call `jax.config.update("jax_enable_x64", True)` and pass '
            "float64 states.",
            stacklevel=3,
        )


def reachable(rtol: ArrayLike, y0: PyTree) -> Array:
    return jnp.maximum(rtol, _FINEST * _epsilon(y0))


def make_stepping(
    start: Start,
    controller: diffrax.AbstractStepSizeController,
    dtype: DTypeLike,
    *,
    started: tuple[Array, PyTree, Any],
    end: Array,
    direction: ArrayLike,
    flat: bool = False,
    **static: Any,
) -> Stepping:
    """`started` is the first step's end, the controller's state, and `made_jump`.

    If `flat`, the controller's tolerances are for the state as one vector.
    """
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    (breaks, inner), epsilon = _breaks(controller), _epsilon(start.y0)

    end = jax.lax.stop_gradient(end).astype(dtype)

    def setting(name: str, default: float) -> Array:
        value = getattr(inner, name, None)
        values = jax.tree.leaves(default if value is None else value)
        return jnp.min(jnp.hstack([jnp.ravel(v) for v in values])).astype(dtype)

    least = setting("atol", epsilon**0.5)
    judged = start._replace(y0=pack(start.y0, dtype)) if flat else start
    atol = inner.atol if isinstance(inner, diffrax.PIDController) else least
    stepping = Stepping(
        controller=_flat_controller(judged, controller, dtype, *started),
        end=end,
        near_end=end
        - 100 * jnp.nan_to_num(end - jnp.nextafter(end, -jnp.inf), posinf=0),
        rtol=reachable(setting("rtol", epsilon**0.5), start.y0),
        atol=least,
        state_atol=per_state("atol", atol, judged.y0, dtype),
        atol_cap=jnp.asarray(jnp.inf, dtype),
        max_dt=setting("dtmax", jnp.inf),
        breaks=jnp.concatenate([jnp.zeros(0), *breaks], dtype=dtype),
        stretches=None,
        direction=jnp.asarray(direction, dtype),
        adaptive=adaptive,
        implicit=_is_implicit(start.solver),
        locates=adaptive and forgets(start.solver) and has_only_odes(start.terms),
        error_order=start.solver.error_order(start.terms) or 2,
        epsilon=epsilon,
        **static,
    )
    return jax.lax.stop_gradient(stepping)


def _flat_controller(
    start: Start, controller: Any, dtype: DTypeLike, end: Array, state: Any, jumped: Any
) -> Controller:
    like, state = shapes_of(start.y0), jax.tree.map(jnp.asarray, state)
    order, flags = start.solver.error_order(start.terms), [jumped]
    estimates = isinstance(start.solver, diffrax.AbstractAdaptiveSolver)

    def adapt(
        t0: Array, t1: Array, y0: Array, y1: Array, error: Array, old: Any
    ) -> Any:
        t0, t1 = t0.astype(start.t0.dtype), t1.astype(start.t0.dtype)
        y0, y1, error = (unpack(x, like) for x in (y0, y1, error))
        keep, t, end, jumped, new, result = controller.adapt_step_size(
            t0, t1, y0, y1, start.args, error if estimates else None, order, old
        )
        flags.append(jumped)
        new = jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), new, old)
        return keep, jnp.asarray(t, dtype), jnp.asarray(end, dtype), jumped, new, result

    t, y = jax.eval_shape(lambda: (start.t0.astype(dtype), pack(start.y0, dtype)))
    # diffrax's controllers mix the dtypes of the times and of the state.
    with jax.numpy_dtype_promotion("standard"):
        [traced], consts = trace((adapt, t, t, y, y, y, state), field=False)
    jumps = any(flag is not False for flag in flags)
    return Controller(
        end.astype(dtype), state, jnp.asarray(jumped), consts, traced, jumps
    )


def _is_implicit(solver: Any) -> bool:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return _is_implicit(solver.solver)
    linear = hasattr(solver, "rosenbrock")
    return linear or isinstance(solver, diffrax.AbstractImplicitSolver)


def forgets(solver: Any) -> bool:
    """Whether a step that follows a jump starts from y alone."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return forgets(solver.solver)
    plain = diffrax.AbstractRungeKutta, diffrax.Euler, diffrax.ImplicitEuler
    return hasattr(solver, "rosenbrock") or isinstance(solver, plain)


def _epsilon(y0: PyTree) -> float:
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(y0))


def _breaks(controller: Any) -> tuple[list[Array], Any]:
    """The times that a controller steps to, and the controller inside its wrappers."""
    if isinstance(controller, diffrax.StepTo):
        return [controller.ts], controller
    if isinstance(controller, diffrax.ClipStepSizeController):
        breaks, inner = _breaks(controller.controller)
        own = [ts for ts in (controller.step_ts, controller.jump_ts) if ts is not None]
        return breaks + own, inner
    return [], controller
