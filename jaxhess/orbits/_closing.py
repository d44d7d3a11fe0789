"""`close`: from a rough guess to a periodic orbit."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Complex, PyTree

from .._tables import Table
from ..curvature.spectrum import Spectrum, spectrum
from ._flow import Flow, Matrix, Vector
from ._loss import Constraint, Field, Nonclosure, nonclosure
from ._shooting import (
    entry_sizes,
    equations,
    first_nodes,
    nearest_point,
    other_guesses,
    refine,
)

# Entries whose extents are within this ratio need no units of their own.
_ALIKE = 0.03


class OrbitWarning(UserWarning):
    """No periodic orbit was found.

    Example:
        ```python
        import warnings
        import jaxhess

        warnings.simplefilter("error", jaxhess.orbits.OrbitWarning)
        ```
    """


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Orbit:
    """What `close` found. It prints as a table.

    Example:
        ```python
        import jax.numpy as jnp
        from jaxhess import orbits

        field = orbits.hamiltonian_field(orbits.oscillator)
        orbit = orbits.close(field, jnp.array([1.0, 0.0]), 6.0, free_period=True)
        print(orbit.converged, orbit.multipliers.shape)  # True (2,)
        ```
    """

    y0: PyTree
    """A point of the orbit."""
    period: float
    """The time after which it returns there."""
    loss: float
    """The non-closure, with the squares of any constraints."""
    multipliers: Complex[np.ndarray, " dim"]
    """Floquet's: the eigenvalues of ∂y(T)/∂y0, largest first."""
    failure: str | None
    """Why this is no periodic orbit, if it is none."""
    _shooter: "Shooter"

    @property
    def converged(self) -> bool:
        """Whether the orbit has closed."""
        return self.failure is None

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        """That of the loss's Hessian in y0. It is computed when first read."""
        return spectrum(self._loss(), self.y0)

    def trajectory(self, steps: int = 400) -> PyTree:
        """The states at the start, and after each of some equal steps of time.

        Args:
            steps: How many steps make up the period.
        """
        return self._loss().solve(self.y0, jnp.linspace(0, self.period, steps + 1))

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _loss(self) -> Nonclosure:
        period = jnp.asarray(self.period, float)
        return dataclasses.replace(self._shooter.flow.system, period=period)

    def _table(self) -> Table:
        def row(i: int) -> tuple[str, ...]:
            return (
                str(i),
                f"{self.multipliers[i]:z.6f}",
                f"{abs(self.multipliers[i]):.6g}",
            )

        kind = "Periodic orbit" if self.converged else "NOT a periodic orbit"
        title = f"{kind}: period {self.period:.12g}, loss {self.loss:.1e}"
        notes = [] if self.failure is None else [self.failure]
        return Table(
            title, ("", "multiplier", "modulus"), self.multipliers.size, row, notes
        )


@dataclasses.dataclass(frozen=True)
class Shooter:
    flow: Flow
    free_period: bool
    segments: int

    def close(self, y: Vector, period: float) -> Orbit:
        flow = self.flow
        guess = first_nodes(flow, y, period, self.segments)
        nodes, period, sizes, failure = self._shoot(guess, period)
        if failure is None:
            if flow.system.constraint is None and flow.is_autonomous(y, period):
                nodes[0] = nearest_point(flow, nodes, period, y)
            # One solve over the period errs differently from the segments.
            nodes, period = refine(flow, nodes[:1], period, self.free_period, sizes)
        whole = flow(nodes[0], 0, period)
        loss = np.sum(np.append(whole.end - nodes[0], whole.violation) ** 2)
        multipliers = np.full(y.size, np.nan, complex)
        if np.isfinite(whole.jacobian).all():
            multipliers[:] = sorted(np.linalg.eigvals(whole.jacobian), key=abs)[::-1]
        y0 = flow.loss.tree(jnp.asarray(nodes[0], flow.dtype))
        return Orbit(y0, period, float(loss), multipliers, failure, self)

    def _shoot(
        self, guess: Matrix, time: float
    ) -> tuple[Matrix, float, Vector, str | None]:
        """In the user's units first, and then in the entries' own."""
        own = entry_sizes(self.flow, guess)

        def shoot(sizes: Vector) -> tuple[Matrix, float, Vector, str | None]:
            nodes, period = refine(self.flow, guess, time, self.free_period, sizes)
            return nodes, period, sizes, self._failure(nodes, period)

        first = shoot(np.ones_like(own))
        return shoot(own) if first[-1] and own.min() < _ALIKE else first

    def _failure(self, nodes: Matrix, period: float) -> str | None:
        residuals, jacobian = equations(self.flow, nodes, period)
        errors = np.tile(self.flow.accuracy(nodes), len(nodes))
        # An entry inherits the errors of those that drive it.
        allowed = np.abs(jacobian[:, :-1]) @ errors
        if not np.isfinite(residuals).all():
            return "The solve fails from this state. Check the field and the guess."
        if self.free_period and not self.flow.is_autonomous(nodes[0], period):
            return "The field depends on t. Give its period, with `free_period=False`."
        gaps, violations = np.split(np.abs(residuals), [nodes.size])
        slack = np.minimum(allowed[: nodes.size], errors.max())
        if (nodes.std(axis=0) <= 10 * slack.reshape(nodes.shape).max(axis=0)).all():
            return (
                "The state is an equilibrium, to within the tolerances. Start farther "
                "from it, or lower `atol`."
            )
        if (gaps > slack).any():
            advice = "" if self.free_period else ", `free_period=True`"
            return (
                f"A gap of {gaps.max():.1e} remains. Try a better guess{advice} or "
                "more `segments`."
            )
        if (violations > allowed[nodes.size :]).any():
            return f"The constraint is missed by {violations.max():.1e}."
        return None


def close(
    func: Field,
    y0: PyTree,
    period: ArrayLike,
    free_period: bool = False,
    *,
    constraint: Constraint | None = None,
    segments: int = 24,
    **options: Any,
) -> Orbit:
    """Refine a guess to a periodic orbit of y' = func(y, t). Call it outside `jit`.

    It gives an `OrbitWarning` if it does not converge.

    Args:
        func: The vector field.
        y0: A guess of the state at t = 0: an array or a pytree of real numbers.
        period: The period or, with `free_period`, a guess of it.
        free_period: Whether to vary the period. `func` must then not depend on t.
        constraint: As for `nonclosure`.
        segments: How many pieces the orbit is shot in. Unstable orbits need more.
        **options: As for `nonclosure`.

    Returns:
        An orbit: `y0`, `period`, `loss`, `multipliers`, `spectrum` and `converged`.

    Example:
        ```python
        import jax.numpy as jnp
        from jaxhess import orbits

        field = orbits.hamiltonian_field(orbits.oscillator)
        orbit = orbits.close(field, jnp.array([1.0, 0.0]), 6.0, free_period=True)
        print(f"{orbit.period:.3f}")  # 6.283
        ```
    """
    loss = nonclosure(func, period, constraint=constraint, **options)
    if not 0 < loss.period < math.inf:
        raise ValueError(f"`period` must be positive and finite, not {period!r}.")
    if not (isinstance(segments, int) and segments >= 2):
        raise ValueError(f"`segments` must be an integer from 2 up, not {segments!r}.")
    flow = Flow(loss, jax.tree.map(lambda y: jnp.asarray(y) * 1.0, y0))
    shooter, period = Shooter(flow, free_period, segments), float(loss.period)
    orbit = shooter.close(flow.start, period)
    if not orbit.converged:
        retries = (shooter.close(y, period) for y in other_guesses(flow, period))
        orbit = next((retry for retry in retries if retry.converged), orbit)
    if not orbit.converged:
        warnings.warn(
            f"No orbit was closed. {orbit.failure}", OrbitWarning, stacklevel=2
        )
    return orbit
