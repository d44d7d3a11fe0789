"""`check`: a function's derivatives against finite differences."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._derivatives.paper import drift
from .._rules import options
from .caching import call_compiled
from .vectors import OfVector, vectorise

_ALL_COMPONENTS_UP_TO, _RANDOM_DIRECTIONS = 32, 8
# No one step suits every function: the solver's noise spoils short ones.
_STEPS = (1e-4, 1e-3, 1e-5, 1e-2, 1e-6, 1e-7, 1e-8, 1e-9)

Matrix = Float[np.ndarray, "directions inputs"]


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `check` found. It is true if the derivatives passed."""

    gradient_error: float
    hessian_error: float
    asymmetry: float
    drift: float | None
    """How far reverse integration misses the forward states, or None with no solve."""
    tolerance: float
    directions: str

    @property
    def ok(self) -> bool:
        errors = self.gradient_error, self.hessian_error, self.asymmetry
        return all(error <= self.tolerance for error in errors)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        rows = {
            "gradient against differences": self.gradient_error,
            "Hessian against differences": self.hessian_error,
            "asymmetry": self.asymmetry,
        }
        lines = [
            f"jaxhess.check {'passed' if self.ok else 'FAILED'} in {self.directions}, "
            f"at relative tolerance {self.tolerance:.0e}",
        ]
        for name, error in rows.items():
            verdict = "ok" if error <= self.tolerance else "FAILED"
            lines.append(f"  {name:30}{error:9.1e}  {verdict}")
        if self.drift is not None:
            safe = "safe" if self.drift <= self.tolerance else "not safe"
            lines.append(f'  {"drift":30}{self.drift:9.1e}  states="reverse" is {safe}')
        if not self.ok:
            lines.append(
                "Tighten the solver's tolerances. If that does not help, look for a "
                "kink or a wrong custom derivative rule."
            )
        return "\n".join(lines)


def check(
    fun: Callable[[PyTree], Float[Array, ""]],
    x: PyTree,
    *,
    directions: int | None = None,
    tolerance: float | None = None,
) -> Report:
    """Compare the gradient and Hessian of `fun` at `x` with central differences.

    Call it outside `jit`.

    Args:
        fun: A scalar function.
        x: The point: a pytree or an equinox module.
        directions: How many random directions to check along. By default it checks all
            components if there are at most 32, and otherwise 8 random directions.
        tolerance: The largest relative error that passes: by default 1e-4 in float64,
            and 1e-2 in float32.

    Returns:
        A report that prints as a table, and is true if the check passed.
    """
    flat_fun, point = vectorise(fun, x)
    point = np.asarray(point)
    if tolerance is None:
        tolerance = 1e-4 if point.dtype == np.float64 else 1e-2
    basis, description = _basis(point, directions)

    def call(fn: Callable[..., Any], *args: Any, **chosen: Any) -> Any:
        with options.changed(**chosen):
            return jax.device_get(call_compiled(fn, flat_fun, *args))

    drift.recorded.clear()
    call(_value, point, measure_drift=True)
    jax.effects_barrier()
    gradient, products = call(_derivatives, point, basis)
    slopes, projected = basis @ gradient, basis @ products.T
    products = products * np.maximum(np.abs(point), 1)
    # Either may vanish, at a minimum or for a linear function. The other scales it.
    peaks = np.array([np.abs(slopes).max(), np.abs(products).max()])
    scales = np.maximum(
        np.maximum(peaks, 1e-3 * peaks[::-1]), np.finfo(point.dtype).tiny
    )

    def errors_along(v: np.ndarray, slope: float, product: np.ndarray) -> np.ndarray:
        best = np.full(2, np.inf)
        for step in _STEPS:
            above, below = (
                call(_value_and_grad, point + h * v, may_throw=False)
                for h in (step, -step)
            )
            value, gradient = (
                (a - b) / (2 * step) for a, b in zip(above, below, strict=True)
            )
            gradient = gradient * np.maximum(np.abs(point), 1)
            misses = np.array([abs(value - slope), np.abs(gradient - product).max()])
            best = np.fmin(best, misses / scales)
            if best.max() < tolerance / 100:
                break
        return best

    errors = np.max(list(map(errors_along, basis, slopes, products)), axis=0)
    asymmetry = np.abs(projected - projected.T).max() / max(
        np.abs(projected).max(), scales[1]
    )
    worst_drift = max(drift.recorded, default=None)
    return Report(
        gradient_error=float(errors[0]),
        hessian_error=float(errors[1]),
        asymmetry=float(asymmetry),
        drift=worst_drift,
        tolerance=tolerance,
        directions=description,
    )


def _basis(point: np.ndarray, count: int | None) -> tuple[Matrix, str]:
    """Directions in the scale of the point, and a name for them."""
    if count is None and point.size <= _ALL_COMPONENTS_UP_TO:
        basis, description = np.eye(point.size), "all components"
    elif (count := _RANDOM_DIRECTIONS if count is None else count) > 0:
        basis = np.random.default_rng(0).normal(size=(count, point.size))
        description = f"{count} random directions"
    else:
        raise ValueError(
            f"`directions` must be a positive integer or None, not {count}."
        )
    return (basis * np.maximum(np.abs(point), 1)).astype(point.dtype), description


def _value(fun: OfVector, point: Array) -> Array:
    return fun(point)


def _value_and_grad(fun: OfVector, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(fun)(point)


def _derivatives(fun: OfVector, point: Array, basis: Array) -> tuple[Array, Array]:
    """The gradient, and the Hessian's products with the basis, not symmetrised."""
    gradient, product = jax.linearize(jax.grad(fun), point)
    return gradient, jax.vmap(product)(basis)
