"""A diffrax solver as a way to try steps on one vector, and to interpolate them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.solvers import tableau_of, takes_split_field, with_tolerances
from .._problem.stepping import Stepping
from .hoisting import hoist
from .implicit import Newton, implicit_step, interpolation_error
from .runge_kutta import Field, Trial, explicit_step, nodes


class Span(NamedTuple):
    """One step of z' = rate(t, z, args)."""

    rate: Callable[..., Array]
    at: Callable[[Any], tuple[Array, PyTree]]
    """The fraction θ of the step ↦ (t, args)."""
    dt: Float[Array, ""]


class Scheme:
    """With `dense`, a trial's error covers its interpolant too."""

    def __init__(self, stepping: Stepping, dense: bool) -> None:
        self.tableau, self.dense = tableau_of(stepping.solver), dense
        self.solver = with_tolerances(stepping.solver, stepping.rtol, stepping.atol)
        self.interpolation: Any = self.solver.interpolation_cls
        if self.tableau is not None and self.tableau.implicit:
            self.interpolation = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def blank(self, z: Array) -> Trial:
        """A placeholder with the shapes of a real trial."""
        zero = jnp.zeros((), z.dtype)
        if self.tableau is not None:
            ks = jnp.zeros((self.tableau.num_stages, z.size), z.dtype)
            return Trial(z, z, {"y0": z, "y1": z, "k": ks}, jnp.zeros_like(z))
        idle = Span(lambda t, z, _: z, lambda theta: (theta, None), zero)
        shapes = jax.eval_shape(lambda: self._by_diffrax(idle, z, None, True))
        return jax.tree.map(jnp.zeros_like, shapes)

    def interpolate(self, t0: Array, t1: Array, dense: PyTree, t: Array) -> Array:
        theta = (t - t0) / jnp.where(t0 == t1, 1, t1 - t0)
        start, end = jnp.zeros_like(theta), jnp.ones_like(theta)
        return self.interpolation(t0=start, t1=end, **dense).evaluate(theta)

    def step(
        self,
        span: Span,
        z: Array,
        memory: PyTree,
        restart: Bool[Array, ""],
        newton: Callable[[], Newton],
    ) -> Trial:
        tableau, (rate, at, dt) = self.tableau, span
        if tableau is None:
            return self._by_diffrax(span, z, memory, restart)
        times, args = jax.vmap(at)(nodes(tableau).astype(z.dtype))
        rest = rate
        if jax.tree.leaves(args):
            rest, args = hoist(rate, times, z, args)
        field = Field(diffrax.ODETerm(rest), times, args)
        if not tableau.implicit:
            return explicit_step(tableau, field, z, dt, memory, restart)
        trial, solve = implicit_step(tableau, field, z, dt, memory, restart, newton())
        if not self.dense:
            return trial

        def increment(theta: float, z: Array) -> Array:
            t, args = at(theta)
            return dt * rate(t, z, args)

        between = interpolation_error(tableau, trial, increment, solve)
        return trial._replace(error=jnp.maximum(abs(trial.error), abs(between)))

    def _by_diffrax(
        self, span: Span, z: Array, memory: PyTree, restart: Array | bool
    ) -> Trial:
        """The solver's own step, in a time that starts from zero."""
        rate, at, dt = span

        def field(elapsed: Any, z: Array, _: None) -> Array:
            t, args = at((elapsed / dt).astype(z.dtype))
            return rate(t, z, args)

        term: Any = diffrax.ODETerm(field)
        if takes_split_field(self.solver):
            nothing = diffrax.ODETerm(lambda t, z, _: jnp.zeros_like(z))
            term = diffrax.MultiTerm(nothing, term)
        arguments = (term, jnp.zeros_like(dt), dt, z, None)
        state = self.solver.init(*arguments)
        if memory is not None:
            state = jax.tree.map(lambda a, b: jnp.where(restart, a, b), state, memory)
        z1, error, dense, state, result = self.solver.step(*arguments, state, False)
        error = jnp.zeros_like(z) if error is None else error
        error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
        return Trial(z1, error, dense, jax.tree.map(jnp.asarray, state))
