"""What a benchmark problem is, and those that hold no network."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxhess import orbits
from jaxhess._commands import lynx_hare as pelts

Solve = Callable[["Workload", Array, PyTree], Array]
"""(workload, y0, params) ↦ the states at ts[1:]."""


class Workload(NamedTuple):
    """A loss, written once for any way of solving."""

    field: Callable[[Array, Array, PyTree], Array]
    """(y, t, params) ↦ y'."""
    inputs: Callable[[Array, PyTree], tuple[Array, PyTree]]
    """(x, data) ↦ (y0, params)."""
    ts: Float[np.ndarray, " times"]
    misfit: Callable[[Array, Array, PyTree], Array]
    """(states, x, data) ↦ the loss."""
    x: Float[Array, " inputs"]
    data: PyTree
    solver: type[diffrax.AbstractSolver]
    tolerance: float
    batch_axes: tuple[int, PyTree] | None = None
    """The axes of (y0, params) to `vmap` the solve over."""
    term: Callable[[PyTree], diffrax.AbstractTerm] | None = None
    """params ↦ the field as a diffrax user would write it, if not as an `ODETerm`."""
    fixed_step: float | None = None
    rk4_steps: int = 1
    """For each interval: enough to be about as accurate as the adaptive solvers."""
    max_steps: int = 256
    """Stock diffrax's cap on one solve. A race tightens it, and the next."""
    max_interval_steps: int = 256
    stiff: bool = False

    def solved(self, solve: Solve, x: Array, data: PyTree) -> Array:
        def one(y0: Array, params: PyTree) -> Array:
            return solve(self, y0, params)

        every = jax.vmap(one, self.batch_axes) if self.batch_axes else one
        return every(*self.inputs(x, data))

    def loss(self, solve: Solve, x: Array, data: PyTree) -> Float[Array, ""]:
        return self.misfit(self.solved(solve, x, data), x, data)


def quadratic(dim: int = 100, form: str = "matmul") -> Workload:
    """The random quadratic field of Ciceri and Fischbacher, section 3."""
    rng = np.random.default_rng(0)
    p1 = rng.normal(size=(dim, dim)) / dim**0.5
    p2 = rng.normal(size=(dim, dim, dim)) / dim
    return Workload(
        field=_QUADRATIC_FORMS[form],
        inputs=lambda x, p: (x, p),
        ts=np.array([0, 0.2]),
        misfit=lambda ys, x, p: jnp.sum(ys**2),
        x=jnp.asarray(rng.normal(size=dim)),
        data=(jnp.asarray(p1), jnp.asarray(p2)),
        solver=diffrax.Dopri5,
        tolerance=1e-5,
        rk4_steps=4,
    )


_QUADRATIC_FORMS = {
    "matmul": lambda y, t, p: p[0] @ y + (p[1] @ y) @ y / 2,
    "einsum": lambda y, t, p: (
        jnp.einsum("ij,j->i", p[0], y) + jnp.einsum("ijk,j,k->i", p[1], y, y) / 2
    ),
}


def figure_eight() -> Workload:
    def field(y: Array, t: Array, _: None) -> Array:
        position, velocity = y.reshape(2, 3, 2)
        to_next = jnp.roll(position, -1, axis=0) - position
        pull = to_next * jnp.sum(to_next**2, axis=1, keepdims=True) ** -1.5
        return jnp.stack([velocity, pull - jnp.roll(pull, 1, axis=0)]).ravel()

    y0, period = orbits.figure_eight()
    return Workload(
        field=field,
        inputs=lambda x, nothing: (x, nothing),
        ts=np.array([0, period]),
        misfit=lambda ys, x, _: jnp.sum((ys[-1] - x) ** 2),
        x=y0,
        data=None,
        solver=diffrax.Dopri8,
        tolerance=1e-10,
        rk4_steps=2000,
    )


def lynx_hare() -> Workload:
    """The likelihood of the pelt counts, in the logarithms of its eight parameters."""

    def misfit(ys: Array, x: Array, counts: Array) -> Array:
        residuals = jnp.concatenate([x[None, 4:6], jnp.log(ys)]) - counts
        return jnp.sum((residuals * jnp.exp(-x[6:])) ** 2 / 2 + x[6:])

    return Workload(
        field=pelts.predation,
        inputs=lambda x, _: (jnp.exp(x[4:6]), jnp.exp(x[:4])),
        ts=np.arange(float(len(pelts.HARE))),
        misfit=misfit,
        x=jnp.log(jnp.array(pelts.PUBLISHED_MEANS)),
        data=jnp.log(jnp.array([pelts.HARE, pelts.LYNX]).T),
        solver=diffrax.Tsit5,
        tolerance=1e-8,
        rk4_steps=32,
    )
