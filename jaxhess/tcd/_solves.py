"""`ODE`: the call of `odeint`, within the budget."""

from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._front.odeint import odeint
from .._rules.options import called_on_values
from .._tight_options import tight_options
from ._arrays import library_for, plain
from ._budget import Budget
from ._costs import compiling_work, step_work
from ._errors import Fault
from ._values import Tensor, Value, expect

# `odeint` caps the steps between two outputs. With a share of the work for each part of
# the span, a hopeless solve ends in its first part, and a merely long one goes on.
# A solve that may be differentiated stays whole, since each output costs it more.
_PARTS = 8
# Measured: the stages, a window of steps and the checkpoints.
_STATES_HELD, _JACOBIANS_HELD = 256, 5
# About how much dearer each derivative makes a step.
_DEARER = 3


def solve(
    budget: Budget,
    globals: Mapping[str, Value],
    field: Callable[[Tensor], Tensor],
    y: Tensor,
    span: tuple[Tensor, Tensor],
    depth: int,
) -> Tensor:
    """The state at the span's end, inside `depth` derivatives and other solves."""

    def rate(y: Tensor) -> Tensor:
        if (rates := field(y)).shape != y.shape:
            raise Fault(f"`ydot` gives {len(rates)} rates for {len(y)} entries of `y`.")
        return jnp.asarray(rates)

    size, is_stiff = len(y), bool(budget.settings["&stiff"])
    options, what = _options(globals, is_stiff), f"A solve of {size:,} states"
    budget.require_room(size * (_STATES_HELD + _JACOBIANS_HELD * size * is_stiff), what)
    y = jnp.asarray(y)
    traced = jax.make_jaxpr(rate)(y)
    step = step_work(traced.jaxpr, size, is_stiff) * _DEARER**depth
    budget.require_work(compiling_work(traced.jaxpr) + _PARTS * step, what)

    def func(y: Tensor, t: Tensor) -> Tensor:
        return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, y)[0]

    is_fixed = called_on_values.value or library_for(y, *span, *traced.consts) is np
    parts = _PARTS if is_fixed and depth == 0 else 1
    steps = int(min(budget.settings["&max_work"] / step / parts, 2**30))
    return plain(odeint(func, y, _times(*span, parts), mxstep=steps, **options))[-1]


def _options(globals: Mapping[str, Value], is_stiff: bool) -> dict[str, Any]:
    options = tight_options(jnp.result_type(float))
    for name in globals.keys() & {"rtol", "atol"}:
        tolerance = expect(globals[name], 0, f"`{name}`")
        if library_for(tolerance) is np and not 0 <= tolerance < np.inf:
            raise Fault(f"`{name}` must be finite and not negative, not {tolerance}.")
        options[name] = jnp.asarray(tolerance)
    return options | ({"solver": diffrax.Kvaerno5()} if is_stiff else {})


def _times(t0: Tensor, t1: Tensor, parts: int) -> Tensor:
    for name, t in ("t0", t0), ("t1", t1):
        if library_for(t) is np and not np.isfinite(t):
            raise Fault(f"`{name}` must be finite, not {t}.")
    # `odeint` would take a last time that is not finite for padding, but not the first.
    ends = jnp.where(jnp.isfinite(t1), jnp.array([t0, t1]), jnp.nan)
    start, stop = jax.lax.stop_gradient(ends)
    between = start + (stop - start) * (np.arange(1, parts) / parts)
    return jnp.concatenate([ends[:1], between, ends[1:]])
