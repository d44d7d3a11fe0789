"""The Runge-Kutta tableau of a diffrax solver, if that is all there is to it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .terms import inherits


@dataclasses.dataclass(frozen=True, eq=False)
class Tableau:
    """Explicit, Rosenbrock, or ESDIRK: there the diagonal is `gamma` after stage 1."""

    a: Float[np.ndarray, "stages stages"]
    """Below the diagonal."""
    b: Float[np.ndarray, " stages"]
    c: Float[np.ndarray, " stages"]
    error: Float[np.ndarray, " stages"]
    error_order: float
    interpolation: Callable[..., Any]
    fsal: bool = False
    """Whether the last stage is the next step's first."""
    gamma: float = 0
    predictor: Float[np.ndarray, "stages stages"] | None = None
    """For an ESDIRK stage, the guess from which Newton's method starts."""
    iterations: int = 10
    coupling: Float[np.ndarray, "stages stages"] | None = None
    """For a Rosenbrock stage, the share of each earlier one; `d` is that of F_t."""
    d: Float[np.ndarray, " stages"] | None = None

    @property
    def a_with_diagonal(self) -> Float[np.ndarray, "stages stages"]:
        diagonal = self.gamma if self.coupling is None else 0
        return self.a + diagonal * np.diag(np.arange(self.b.size) > 0)

    def weights(self, theta: Float[Array, ""]) -> Float[Array, " stages"]:
        """The interpolant at the fraction θ of a step is y + Σ wᵢkᵢ."""
        b, k = jnp.asarray(self.b, theta.dtype), jnp.eye(self.b.size, dtype=theta.dtype)
        start, end = jnp.zeros_like(theta), jnp.ones_like(theta)
        return self.interpolation(t0=start, t1=end, y0=0 * b, y1=b, k=k).evaluate(theta)


def tableau_of(solver: Any, *, one_field: bool) -> Tableau | None:
    """With `one_field`, an implicit-explicit pair stands for its implicit half."""
    if _inherits_steps(solver, diffrax.Euler):
        zero, line = np.zeros(1), partial(_without_stages, solver.interpolation_cls)
        return Tableau(zero[None], zero + 1, zero, zero, 1, line)
    iterations = max(getattr(solver, "root_find_max_steps", None) or 0, 10)
    if _inherits_steps(solver, diffrax.ImplicitEuler):
        # An explicit first stage is the guess, and gives the error estimate.
        last, line = np.eye(2)[1], partial(_without_stages, solver.interpolation_cls)
        newton = {"gamma": 1, "predictor": square([[1.0]]), "iterations": iterations}
        return Tableau(square([[0.0]]), last, last, last - 0.5, 2, line, **newton)
    if not _inherits_steps(solver, diffrax.AbstractRungeKutta):
        # Not a subclass's, which may have steps of its own.
        return vars(type(solver)).get("rosenbrock")
    given, interpolation = solver.tableau, solver.interpolation_cls
    if hasattr(given, "tableaus"):
        if not one_field:
            return None
        given = max(given.tableaus, key=lambda tableau: tableau.implicit)
        interpolation = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    if given.implicit and not (given.fsal and len(set(given.a_diagonal)) == 2):
        return None
    return Tableau(
        a=square(given.a_lower),
        b=given.b_sol,
        c=np.append(given.c1, given.c),
        error=given.b_error,
        error_order=solver.error_order(diffrax.ODETerm(lambda t, y, args: y)),
        interpolation=interpolation,
        fsal=bool(given.fsal),
        gamma=float(given.a_diagonal[-1]) if given.implicit else 0,
        predictor=square(given.a_predictor) if given.implicit else None,
        iterations=iterations,
    )


def _inherits_steps(solver: Any, cls: type) -> bool:
    return inherits(solver, cls, "init", "step")


def _without_stages(interpolation: Callable[..., Any], k: Array, **ends: Array) -> Any:
    return interpolation(**ends)


def square(rows: Any) -> Float[np.ndarray, "stages stages"]:
    """From ragged rows, which leave out the first stage's."""
    size = len(rows) + 1
    return np.stack([np.pad(row, (0, size - len(row))) for row in ([], *rows)])
