"""What counts as small: the scales by which errors in derivatives are judged."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack
from .._problem.stepping import Stepping


def magnitude(tree: PyTree) -> Float[Array, ""]:
    """The largest entry, or 1 if all are zero.

    A linear pass divides its input by this, so that the tolerances mean the same
    whatever the scale of the loss or of the direction.
    """
    peaks = [jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(tree)]
    peak = jax.lax.stop_gradient(jnp.max(jnp.stack(peaks)))
    return jnp.where(peak > 0, peak, 1)


def typical_sizes(inputs: PyTree, dtype: DTypeLike) -> Float[Array, " size"]:
    """max(|x|, 1). A derivative in a large input is small, but is not noise."""
    return jnp.maximum(jnp.abs(pack(inputs, dtype)), 1)


def probe_direction(inputs: PyTree, dtype: DTypeLike) -> Float[Array, " size"]:
    """A fixed vector in the inputs' own scale, but with none of their structure."""
    sizes = typical_sizes(inputs, dtype)
    draws = np.random.default_rng(0).normal(size=sizes.size)
    # No entry may be so small that the probe is blind to its input.
    unit = (draws + np.sign(draws)) / (2 * np.sqrt(max(sizes.size, 1)))
    return unit.astype(dtype) * sizes


def tolerances(
    stepping: Stepping, size: PyTree, weights: PyTree, states: int = 1
) -> PyTree:
    """The error allowed in each entry of a tree of blocks with these sizes.

    `atol` is divided by the weights, if any. After the first `states` blocks, an entry
    may be a sum that cancels, so it need not beat the rounding of its block's largest.
    """
    sizes, tree = jax.tree.flatten(size)
    factors = jax.tree.leaves(weights) or [1] * len(sizes)
    blocks = []
    for index, (size, factor) in enumerate(zip(sizes, factors, strict=True)):
        floor = stepping.atol + jnp.finfo(size.dtype).tiny ** 0.5
        if index >= states:
            floor += 4 * stepping.epsilon * jnp.max(factor * size, initial=0)
        blocks.append(floor / factor + stepping.rtol * size)
    return tree.unflatten(blocks)


def error_ratio(
    stepping: Stepping, error: PyTree, tolerance: PyTree
) -> Float[Array, ""]:
    """The worst block's root-mean-square or largest error, in tolerances."""

    def square(error: Array, tolerance: Array) -> Array:
        squares = (error / tolerance) ** 2
        if stepping.entrywise:
            return squares.max(initial=0)
        return squares.sum() / max(error.size, 1)

    blocks = jax.tree.leaves(jax.tree.map(square, error, tolerance))
    return jnp.sqrt(jnp.max(jnp.stack(blocks)))
