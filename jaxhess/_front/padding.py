"""Output times that end in NaN or infinity, as those of a ragged batch do."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


def without_padding(ts: Float[Array, " times"]) -> Float[Array, " times"]:
    """The last finite time is repeated in its place."""
    index = jnp.arange(ts.size)
    last = jnp.max(index, where=jnp.isfinite(ts), initial=0)
    return jnp.where(index > last, ts[last], ts)


def blank_padding(outputs: PyTree, ts: Float[Array, " times"]) -> PyTree:
    """NaN in the rows that belong to no time. They pass no derivative on."""

    def blank(x: Array) -> Array:
        real = jnp.expand_dims(jnp.isfinite(ts), range(1, x.ndim))
        return jnp.where(real, x, jnp.nan) if eqx.is_inexact_array(x) else x

    return jax.tree.map(blank, outputs)
