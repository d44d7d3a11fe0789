"""How to take steps: one description, made from either front door's options."""

import dataclasses
import warnings
from numbers import Real
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PyTree

from . import solvers

# The smallest relative tolerance, in rounding units.
_FINEST = 4


class Stepping(eqx.Module):
    """The solver and its step-size policy, shared by all passes."""

    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    first_dt: Float[Array, ""]
    mean_dt: Float[Array, ""]
    """The forward solve's mean step: a first guess, or the fixed step."""
    max_dt: Float[Array, ""]
    breaks: Float[Array, " breaks"]
    """Times that no step may straddle, because the field may jump there."""
    direction: Float[Array, ""]
    """±1: the user's time over the increasing time that the passes work in."""
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    gains: tuple[float, float, float] | None = eqx.field(static=True)
    """The controller's P, I and D coefficients, or None for fixed steps."""
    max_steps: float = eqx.field(static=True)
    """The cap on attempts between two output times."""
    epsilon: float = eqx.field(static=True)
    """The rounding unit of the state's least precise leaf."""
    entrywise: bool = eqx.field(static=True, default=False)
    """Whether errors count singly: a mean would hide an input that acts briefly."""

    @property
    def adaptive(self) -> bool:
        return self.gains is not None

    @property
    def implicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @property
    def error_order(self) -> Any:
        return self.solver.error_order(diffrax.ODETerm(lambda t, y, args: y))

    @property
    def step_cap(self) -> float:
        """Even a solve with no cap must end: a chattering one would run for ever."""
        return 10**7 if self.max_steps == jnp.inf and self.adaptive else self.max_steps

    def for_derivatives(self, mean_dt: Array) -> "Stepping":
        """The policy for the passes that follow a forward solve with this mean step."""
        # Derivatives are scaled to size 1, where an `atol` meant for y may be too big.
        relative = self.rtol > _FINEST * self.epsilon
        atol = jnp.where(relative, jnp.minimum(self.atol, self.rtol), self.atol)
        if not self.adaptive and self.breaks.size:
            mean_dt = jnp.full_like(mean_dt, jnp.inf)
        first_dt = self.first_dt if self.adaptive else mean_dt
        return dataclasses.replace(
            self,
            atol=atol,
            first_dt=first_dt,
            mean_dt=mean_dt,
            solver=solvers.for_derivatives(self.solver),
        )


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


def make_stepping(
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractStepSizeController,
    y0: PyTree,
    dtype: DTypeLike,
    *,
    direction: ArrayLike,
    first_dt: ArrayLike,
    max_steps: float,
) -> Stepping:
    """Read the policy off a diffrax controller, which may wrap others."""
    epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(y0))
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    breaks, inner = _breaks(controller)

    def setting(name: str, default: float) -> Array:
        value = getattr(inner, name, None)
        values = jax.tree.leaves(default if value is None else value)
        return jnp.min(jnp.hstack([jnp.ravel(v) for v in values])).astype(dtype)

    stepping = Stepping(
        rtol=jnp.maximum(setting("rtol", epsilon**0.5), _FINEST * epsilon),
        atol=setting("atol", epsilon**0.5),
        first_dt=jnp.asarray(first_dt, dtype),
        mean_dt=jnp.asarray(first_dt, dtype),
        max_dt=setting("dtmax", jnp.inf),
        breaks=jnp.concatenate([jnp.zeros(0), *breaks], dtype=dtype),
        direction=jnp.asarray(direction, dtype),
        solver=solvers.for_flat_states(solver),
        gains=_gains(inner) if adaptive else None,
        max_steps=max_steps if adaptive else jnp.inf,
        epsilon=epsilon,
    )
    return jax.lax.stop_gradient(stepping)


def _breaks(controller: Any) -> tuple[list[Array], Any]:
    """The times that a controller steps to, and the controller inside its wrappers."""
    if isinstance(controller, diffrax.StepTo):
        return [controller.ts], controller
    if isinstance(controller, diffrax.ClipStepSizeController):
        breaks, inner = _breaks(controller.controller)
        own = [ts for ts in (controller.step_ts, controller.jump_ts) if ts is not None]
        return breaks + own, inner
    return [], controller


def _gains(controller: Any) -> tuple[float, float, float]:
    gains: Any = tuple(getattr(controller, f"{name}coeff", None) for name in "pid")
    return gains if all(isinstance(gain, int | float) for gain in gains) else (0, 1, 0)
