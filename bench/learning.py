"""Three neural ODEs that learn from mini-batches, in float32."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

import jaxhess

Solve = Callable[[Callable[[PyTree, Array], PyTree], PyTree, Array], PyTree]
"""(field, y0, times after zero) ↦ states."""

_RTOL, _ATOL, _MOST_STEPS = 1e-3, 1e-4, 256


class Task(NamedTuple):
    init: Callable[[PRNGKeyArray], PyTree]
    draw: Callable[[PRNGKeyArray], PyTree]
    """A training batch."""
    held_out: PyTree
    loss: Callable[[Solve, PyTree, PyTree], Array]
    """(solve, parameters, batch) ↦ the mean loss."""
    horizon: int
    """The longest schedule, in steps."""
    slack: Callable[[float], float]
    """The rivals' least loss ↦ the target."""


def _diffeqsolve(adjoint: Any, field: Any, y0: PyTree, ts: Array) -> PyTree:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: field(y, t)),
        diffrax.Tsit5(),
        *(0.0, ts[-1], None, y0),
        saveat=diffrax.SaveAt(ts=ts) if len(ts) > 1 else diffrax.SaveAt(t1=True),
        stepsize_controller=diffrax.PIDController(_RTOL, _ATOL),
        max_steps=_MOST_STEPS,
        adjoint=adjoint,
        throw=False,
    ).ys


SOLVES = {
    "stock diffrax": partial(_diffeqsolve, diffrax.RecursiveCheckpointAdjoint(16)),
    "jaxhess": partial(_diffeqsolve, jaxhess.HessianAdjoint()),
}


def _layers(
    key: PRNGKeyArray, *sizes: int, last: float = 1.0
) -> list[dict[str, Array]]:
    pairs, keys = list(itertools.pairwise(sizes)), jax.random.split(key, len(sizes) - 1)
    scales = [1.0] * (len(pairs) - 1) + [last]
    return [
        {"w": scale * jax.random.normal(key, (m, n)) / m**0.5, "b": jnp.zeros(n)}
        for key, (m, n), scale in zip(keys, pairs, scales, strict=True)
    ]


def _apply(layers: list[dict[str, Array]], x: Array) -> Array:
    for layer in layers[:-1]:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x @ layers[-1]["w"] + layers[-1]["b"]


def digits() -> Task:
    """scikit-learn's 8 × 8 digits (Alpaydin and Kaynak), shifted by up to a pixel."""
    from sklearn.datasets import load_digits

    data: Any = load_digits()
    order = np.random.default_rng(0).permutation(len(data.target))
    padded = np.pad(
        data.images[order] / 8 - 1, [(0, 0), (1, 1), (1, 1)], constant_values=-1
    )
    shifts = [padded[:, i : i + 8, j : j + 8] for i in range(3) for j in range(3)]
    images = jnp.array(np.stack(shifts, 1).reshape(-1, 9, 64), jnp.float32)
    labels, spare = jnp.array(data.target[order]), 360

    def draw(key: PRNGKeyArray) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        index = jax.random.randint(first, (64,), spare, len(labels))
        return images[index, jax.random.randint(second, (64,), 0, 9)], labels[index]

    def init(key: PRNGKeyArray) -> PyTree:
        first, second = jax.random.split(key)
        return {"field": _layers(first, 64, 96, 64), "head": _layers(second, 64, 10)}

    def loss(solve: Solve, params: PyTree, batch: PyTree) -> Array:
        field = lambda y, t: _apply(params["field"], y)  # noqa: E731
        logits = _apply(params["head"], solve(field, batch[0], jnp.ones(1))[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    held_out = images[:spare, ::2].reshape(-1, 64), jnp.repeat(labels[:spare], 5)
    return Task(init, draw, held_out, loss, 1600, lambda least: 1.1 * least)


def latent() -> Task:
    """A GRU reads a damped oscillation at irregular times, and an ODE redraws it."""

    def series(key: PRNGKeyArray) -> tuple[Array, Array]:
        keys = jax.random.split(key, 3)
        size, speed, decay, phase = jax.random.uniform(keys[0], (4,))
        ts = jnp.sort(jax.random.uniform(keys[1], (16,), minval=0.01))
        z = (0.5 + size) * jnp.exp(
            ((2 + 6 * speed) * 1j - 2 * decay) * ts + 6.28j * phase
        )
        return ts, jnp.stack([z.real, z.imag], 1) + 0.01 * jax.random.normal(
            keys[2], (16, 2)
        )

    pool = jax.jit(jax.vmap(series))(jax.random.split(jax.random.key(0), 20_256))

    def draw(key: PRNGKeyArray) -> PyTree:
        index = jax.random.randint(key, (32,), 256, len(pool[0]))
        return pool[0][index], pool[1][index]

    def init(key: PRNGKeyArray) -> PyTree:
        sizes = {"gates": (35, 64), "new": (35, 32), "code": (32, 6), "read": (6, 2)}
        sizes["field"] = (6, 48, 48, 6)
        keys = jax.random.split(key, len(sizes))
        return {
            name: _layers(k, *x)
            for k, (name, x) in zip(keys, sizes.items(), strict=True)
        }

    def loss(solve: Solve, params: PyTree, batch: PyTree) -> Array:
        def read(h: Array, x: Array) -> tuple[Array, None]:
            keep, reset = jnp.split(
                jax.nn.sigmoid(_apply(params["gates"], jnp.append(h, x))), 2
            )
            new = jnp.tanh(_apply(params["new"], jnp.append(reset * h, x)))
            return keep * h + (1 - keep) * new, None

        def misfit(ts: Array, ys: Array) -> Array:
            h, _ = jax.lax.scan(
                read, jnp.zeros(32), jnp.c_[4 * ts - 2, ys], reverse=True
            )
            field = lambda z, t: 2 * _apply(params["field"], z)  # noqa: E731
            zs = solve(field, _apply(params["code"], h), ts)
            return jnp.mean((_apply(params["read"], zs) - ys) ** 2)

        return jax.vmap(misfit)(*batch).mean()

    held_out = pool[0][:256], pool[1][:256]
    return Task(init, draw, held_out, loss, 1600, lambda least: 1.1 * least)


def flow() -> Task:
    """A continuous normalising flow for two spirals, with the exact divergence."""

    def points(key: PRNGKeyArray, count: int) -> Array:
        keys = jax.random.split(key, 3)
        turn = 2 * jnp.pi * jax.random.uniform(keys[0], (count,)) ** 0.5
        z = jax.random.rademacher(keys[1], (count,)) * turn / 3 * jnp.exp(1j * turn)
        return jnp.stack([z.real, z.imag], 1) + 0.1 * jax.random.normal(
            keys[2], (count, 2)
        )

    def loss(solve: Solve, params: PyTree, batch: Array) -> Array:
        def field(state: tuple[Array, Array], t: Array) -> tuple[Array, Array]:
            def rate(y: Array) -> Array:
                return _apply(params, jnp.append(y, t))

            def with_divergence(y: Array) -> tuple[Array, Array]:
                return rate(y), jnp.trace(jax.jacfwd(rate)(y))

            return jax.vmap(with_divergence)(state[0])

        ends, growth = solve(field, (batch, jnp.zeros(len(batch))), jnp.ones(1))
        return jnp.mean(jnp.sum(ends[0] ** 2, 1) / 2 - growth[0]) + jnp.log(2 * jnp.pi)

    return Task(
        lambda key: _layers(key, 3, 72, 72, 2, last=0.1),
        partial(points, count=64),
        points(jax.random.key(0), 1024),
        loss,
        800,
        lambda least: least + 0.02,
    )


TASKS = {"digits": digits, "latent ODE": latent, "flow": flow}
