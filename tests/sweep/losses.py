"""The function that is differentiated: a loss of one solve or two."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Inputs(NamedTuple):
    y0: np.ndarray
    params: np.ndarray
    times: np.ndarray


FREE = {
    "y0": ("y0",),
    "parameters": ("params",),
    "y0 and parameters": ("y0", "params"),
    "times too": Inputs._fields,
}


class Lanes(NamedTuple):
    """What tells the two solves of a loss apart."""

    weights: np.ndarray
    """Of each solve's outputs. Those that are not saved have none."""
    shifts: np.ndarray
    """Of each solve's y0."""
    handover: float
    """The share of the first solve's result that joins the second's y0."""


def _loss(solve, inputs, weights, shift):
    ys = solve(inputs._replace(y0=inputs.y0 + shift))
    mixed = ys + ys[:, ::-1] * inputs.y0[None] / 2
    return jnp.sum(weights * jnp.sin(mixed)), jnp.sum(weights * jnp.tanh(ys), 0)


def alone(solve, inputs, lanes):
    return _loss(solve, inputs, lanes.weights[0], lanes.shifts[0])[0]


def under_vmap(solve, inputs, lanes):
    losses, _ = jax.vmap(lambda *lane: _loss(solve, inputs, *lane))(*lanes[:2])
    return losses.sum()


def under_scan(solve, inputs, lanes):
    """With no handover, or no weights for the second solve, it equals the others."""

    def advance(result, lane):
        weights, shift = lane
        return _loss(solve, inputs, weights, shift + lanes.handover * result)[::-1]

    return jax.lax.scan(advance, jnp.zeros_like(inputs.y0), lanes[:2])[1].sum()


# "vmap outside" maps the whole derivative over two draws.
CONTEXTS = {
    "alone": alone,
    "vmap": under_vmap,
    "scan": under_scan,
    "vmap outside": alone,
}
