"""How far each input must move to matter, found from the function's values alone.

An input's size is such a length unless it is at or near zero. Derivatives could tell
the rest, but `check` must not trust them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._rules import options
from .caching import call_compiled
from .vectors import OfVector

# With more inputs, those of each leaf move together.
_ONE_BY_ONE_UP_TO = 256
# Where the search starts for a zero, and where it gives up if nothing has changed.
_SHORTEST, _LONGEST = 1e-30, 1e9
_GROWTH = 4
# A rate that the function does not feel would else be raised until a solve took hours.
_MOST_STEPS = 10_000


def input_lengths(
    fun: OfVector, point: Array, value: Array
) -> tuple[Float[np.ndarray, " size"], float]:
    """Powers of two, and the change in the function that counts as large."""
    counts = [math.prod(leaf.shape) for leaf in fun.coordinates.shapes]
    counts = [1] * point.size if point.size <= _ONE_BY_ONE_UP_TO else counts
    groups = np.repeat(np.arange(len(counts)), counts)
    sizes = np.abs(np.asarray(point, float))
    try:
        with options.changed(may_throw=False, most_steps=_MOST_STEPS):
            found, level = call_compiled(_search, fun, point, groups, len(counts))
            lengths = np.maximum(sizes, np.asarray(found)[groups])
    except RuntimeError:
        # The function refuses points far away, as `equinox.error_if` may.
        lengths, level = np.where(sizes > 0, sizes, 1), abs(value) or 1
    return 2.0 ** np.round(np.log2(lengths)), float(level)


class _Walk(NamedTuple):
    step: Array
    felt: Array
    """The first step that changed the function at all."""
    peak: Array
    """The largest change so far."""
    length: Array
    """The last step that clearly raised it."""
    done: Array


def _search(
    fun: OfVector, point: Array, groups: Int[Array, " size"], count: int
) -> tuple[Float[Array, " count"], Float[Array, ""]]:
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in fun.coordinates.shapes)
    sizes, signs = jnp.abs(point), jnp.where(point < 0, -1, 1).astype(point.dtype)
    members = groups[None] == jnp.arange(count, dtype=groups.dtype)[:, None]

    def at(step: Float[Array, " size"]) -> Array:
        # Away from zero, since many functions need their inputs' signs.
        return fun(point + signs * step).astype(point.dtype)

    nudges = jnp.vstack(
        [jnp.zeros_like(point), jnp.where(members, sizes[None] / 64, 0)]
    )
    values = jax.lax.map(at, nudges)
    value = values[0]
    influence = 64 * jnp.where(jnp.isfinite(values), jnp.abs(values - value), 0).max()
    level = jnp.array([jnp.abs(value), jnp.minimum(influence, 1), eps**0.5 * influence])
    level = jnp.where(level.any(), level.max(), 1)

    def length(member: Bool[Array, " size"]) -> Array:
        size = jnp.where(member, sizes, jnp.inf).min()
        longest = jnp.maximum(_LONGEST, size)

        def advance(walk: _Walk) -> _Walk:
            change = jnp.abs(at(jnp.where(member, walk.step, 0)) - value)
            rises = (change > 2 * walk.peak) & jnp.isfinite(change)
            felt = jnp.where(change > 0, jnp.minimum(walk.felt, walk.step), walk.felt)
            # What the last digit feels at one step, the first feels at 1/eps of it.
            # Further on lie only stiff solves.
            limit = jnp.minimum(felt / (100 * eps), longest)
            done = ~(change < level / 10) | (~rises & (walk.step > limit))
            clear = rises & (change > eps**0.5 * level)
            length = jnp.where(clear, walk.step, walk.length)
            peak = jnp.maximum(walk.peak, change)
            return _Walk(_GROWTH * walk.step, felt, peak, length, done)

        first, zero = jnp.maximum(eps * size, _SHORTEST), jnp.zeros_like(size)
        start = _Walk(first, zero + jnp.inf, zero, zero, jnp.array(False))
        end = jax.lax.while_loop(lambda walk: ~walk.done, advance, start)
        # An input that moves nothing keeps its size, if it has one.
        return jnp.where((end.length > 0) | (size > 0), end.length, end.step / _GROWTH)

    return jax.lax.map(length, members), level
