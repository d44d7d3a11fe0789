"""A Jacobian, to multiply many columns by. Reaction networks have sparse ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .nonzeros import Nonzeros, nonzeros
from .once import once
from .sparse import take

Slopes = Callable[[Float[Array, "n columns"]], Float[Array, "m columns"]]
"""A pytree, so that `vmap` can stack several."""

# With more nonzeros than this in a row, plain forward mode is better.
_WIDEST = 48
# So it is for so few columns, which do not repay finding the nonzeros.
_FEW_COLUMNS = 6


def with_slopes(
    fn: Callable[..., Array],
    x: Float[Array, " n"],
    *more: Array,
    columns: int,
    half: bool = False,
) -> tuple[Float[Array, " m"], Slopes]:
    """`fn(x, *more)`, and its Jacobian in x. With `half`, G where that is G + Gᵀ."""
    value = fn(x, *more)
    found = nonzeros(lambda x: fn(x, *more), x) if columns > _FEW_COLUMNS else None
    if found is not None and half:
        found = _lower_half(found)
    if found is None or np.bincount(found.rows, minlength=1).max() > _WIDEST:
        return value, Partial(functools.partial(_by_jvp, fn, half), x, more)
    place = np.arange(found.rows.size) - np.searchsorted(found.rows, found.rows)
    shape = place.max(initial=0) + 1, value.size
    reads = np.zeros(shape, int)
    reads[place, found.rows] = found.columns
    values = spread_out(Nonzeros(place, found.rows, found.values), shape)
    return value, Partial(functools.partial(_by_rows, reads), values)


def _lower_half(found: Nonzeros) -> Nonzeros:
    rows, columns, values = found
    kept = np.flatnonzero(columns <= rows)
    weights = np.where(columns == rows, 0.5, 1).astype(values.dtype)
    return Nonzeros(rows[kept], columns[kept], take(weights * values, kept))


def spread_out(found: Nonzeros, shape: tuple[int, int]) -> Array:
    """The matrix with these entries."""
    index = np.full(shape, found.rows.size)
    index[found[:2]] = np.arange(found.rows.size)
    return take(jnp.pad(once(found.values), (0, 1)), index)


def _by_rows(columns: np.ndarray, values: Array, z: Array) -> Array:
    """Each term is a whole row of z, which XLA vectorises."""
    terms = (x[:, None] * take(z, i) for x, i in zip(values, columns, strict=True))
    return functools.reduce(jnp.add, terms)


def _by_jvp(
    fn: Callable[..., Array], half: bool, x: Array, more: Any, z: Array
) -> Array:
    def product(v: Array) -> Array:
        return jax.jvp(lambda x: fn(x, *more), (x,), (v,))[1]

    return jax.vmap(product, 1, 1)(z) / (1 + half)
