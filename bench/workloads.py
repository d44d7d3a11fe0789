"""The benchmark problems. Each is a loss, written once for any way of solving."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxhess import orbits
from jaxhess._tools import lynx_hare as pelts

Solve = Callable[["Workload", Array, PyTree], Array]
"""(workload, y0, params) ↦ the states at ts[1:]."""


class Workload(NamedTuple):
    field: Callable[[Array, Array, PyTree], Array]
    """(y, t, params) ↦ y'."""
    inputs: Callable[[Array, PyTree], tuple[Array, PyTree]]
    """(x, data) ↦ (y0, params). A matrix y0 is a batch of trajectories."""
    ts: Float[np.ndarray, " times"]
    misfit: Callable[[Array, Array, PyTree], Array]
    """(states, x, data) ↦ the loss."""
    x: Float[Array, " inputs"]
    data: PyTree
    solver: type[diffrax.AbstractRungeKutta]
    tolerance: float
    rk4_steps: int = 1
    """For each interval: enough to be about as accurate as the adaptive solvers."""
    most_steps: int = 16
    """The tightest power of two that caps each interval's steps."""

    def loss(self, solve: Solve, x: Array, data: PyTree) -> Float[Array, ""]:
        y0, params = self.inputs(x, data)
        one = lambda y0: solve(self, y0, params)  # noqa: E731
        return self.misfit(one(y0) if y0.ndim == 1 else jax.vmap(one)(y0), x, data)


def quadratic(dim: int = 100, form: str = "matmul") -> Workload:
    """The random quadratic field of Ciceri and Fischbacher, section 3."""
    rng = np.random.default_rng(0)
    p1 = rng.normal(size=(dim, dim)) / dim**0.5
    p2 = rng.normal(size=(dim, dim, dim)) / dim
    if form == "by hand":
        p2 = (p2 + p2.swapaxes(1, 2)) / 2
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


@jax.custom_jvp
def _symmetric_form(y: Array, tensor: Array) -> Array:
    return (tensor @ y) @ y / 2


@partial(_symmetric_form.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (y, tensor), (dy, dtensor) = primals, tangents
    change = jnp.zeros_like(y)
    if not isinstance(dy, SymbolicZero):
        change += (tensor @ y) @ dy
    if not isinstance(dtensor, SymbolicZero):
        change += (dtensor @ y) @ y / 2
    return _symmetric_form(y, tensor), change


_QUADRATIC_FORMS = {
    "matmul": lambda y, t, p: p[0] @ y + (p[1] @ y) @ y / 2,
    "einsum": lambda y, t, p: (
        jnp.einsum("ij,j->i", p[0], y) + jnp.einsum("ijk,j,k->i", p[1], y, y) / 2
    ),
    "by hand": lambda y, t, p: p[0] @ y + _symmetric_form(y, p[1]),
}


def neural(
    width: int = 32,
    depth: int = 2,
    batch: int = 8,
    times: int = 10,
    horizon: float = 2,
    activation: str = "tanh",
    form: str = "matmul",
) -> Workload:
    """A network at its random start, fitted to spirals."""
    rng = np.random.default_rng(0)
    x, unravel = ravel_pytree(
        [
            (rng.normal(size=(n, m)) / m**0.5, 0.1 * rng.normal(size=n))
            for m, n in itertools.pairwise([2, *[width] * depth, 2])
        ]
    )
    ts, y0s = np.linspace(0, horizon, times + 1), rng.normal(size=(batch, 2))
    spirals = (y0s @ [1, 1j])[:, None] * np.exp((-0.1 + 1j) * ts[1:])

    def dense(y: Array, weight: Array, bias: Array) -> Array:
        return (
            weight @ y if form == "matmul" else jnp.einsum("j,ij", y, weight)
        ) + bias

    def field(y: Array, t: Array, layers: PyTree) -> Array:
        for layer in layers[:-1]:
            y = getattr(jax.nn, activation)(dense(y, *layer))
        return dense(y, *layers[-1])

    return Workload(
        field=field,
        inputs=lambda x, data: (data[0], unravel(x)),
        ts=ts,
        misfit=lambda ys, x, data: jnp.mean((ys - data[1]) ** 2),
        x=x,
        data=(jnp.asarray(y0s), jnp.stack([spirals.real, spirals.imag], -1)),
        solver=diffrax.Tsit5,
        tolerance=1e-6,
    )


def figure_eight() -> Workload:
    def field(y: Array, t: Array, _: None) -> Array:
        position, velocity = y.reshape(2, 3, 2)
        to_next = jnp.roll(position, -1, axis=0) - position
        pull = to_next / jnp.sum(to_next**2, axis=1, keepdims=True) ** 1.5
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
        most_steps=128,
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


WORKLOADS: dict[str, Callable[..., Workload]] = {
    "quadratic": quadratic,
    "neural": neural,
    "figure-eight": figure_eight,
    "lynx-hare": lynx_hare,
}


class Case(NamedTuple):
    """A workload by its name and options, which can be sent to another process."""

    workload: str
    options: dict[str, Any]

    def build(self) -> Workload:
        return WORKLOADS[self.workload](**self.options)

    def __str__(self) -> str:
        return ", ".join(
            [self.workload, *(f"{k}={v}" for k, v in self.options.items())]
        )
