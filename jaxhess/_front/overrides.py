"""`override`, for solves that lie deep inside a function."""

import contextlib
import math
from collections.abc import Iterator
from functools import partial
from numbers import Real
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from .._rules import options


@contextlib.contextmanager
def override(*, throw: bool = True, tolerance_factor: float = 1.0) -> Iterator[None]:
    """Change every jaxhess solve that is called or traced in this context.

    Args:
        throw: False gives NaN for a failed solve, whatever its own `throw`.
        tolerance_factor: Multiplies `rtol` and `atol`. Step caps grow to match.

    Example:
        ```python
        import jaxhess

        with jaxhess.override(throw=False):  # this solution blows up at t = 1
            ys = jaxhess.odeint(lambda y, t: y**2, 1.0, [0.0, 2.0])
        print(ys[-1])  # nan
        ```
    """
    if not (isinstance(tolerance_factor, Real) and 0 < tolerance_factor < math.inf):
        raise ValueError(
            f"`tolerance_factor` must be a positive number, not {tolerance_factor!r}."
        )
    outer = options.current.value
    with options.changed(
        may_throw=outer.may_throw and bool(throw),
        tolerance_factor=outer.tolerance_factor * float(tolerance_factor),
    ):
        yield


def overridden_controller(
    controller: diffrax.AbstractStepSizeController,
) -> diffrax.AbstractStepSizeController:
    factor, dial = options.current.value.tolerance_factor, options.current.value.dial

    def is_pid(node: object) -> bool:
        return isinstance(node, diffrax.PIDController)

    def rescale(node: diffrax.PIDController) -> diffrax.PIDController:
        if not is_pid(node):
            return node
        rtol, atol = jax.tree.map(lambda x: factor * x, (node.rtol, node.atol))
        if dial is not None:
            rtol = jax.tree.map(partial(jnp.maximum, dial.least_rtol), rtol)
            rtol, atol = jax.tree.map(lambda x: dial.factor * x, (rtol, atol))
        return eqx.tree_at(lambda pid: (pid.rtol, pid.atol), node, (rtol, atol))

    if factor == 1 and dial is None:
        return controller
    return jax.tree.map(rescale, controller, is_leaf=is_pid)


def without_dial() -> contextlib.AbstractContextManager[None]:
    """Once the controller has it, since `jit` would trace again for each new dial."""
    return options.changed(dial=None)


def overridden_tolerance(tolerance: float | None) -> float | None:
    return tolerance and tolerance * options.current.value.tolerance_factor


def overridden_cap(max_steps: Any) -> Any:
    """Enough steps for the tolerances, even at second order. None is no cap."""
    chosen = options.current.value
    if max_steps is None:
        return chosen.most_steps
    growth = math.ceil(chosen.tolerance_factor**-0.5)
    return min(growth * max_steps, chosen.most_steps or math.inf)
