"""Spell matrix products and long sums as XLA's CPU back end runs them soonest."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

Spelling = Callable[..., list[Array]]
"""An operation, as a function of its operands."""
Side = tuple[Array, int]
"""A matrix, and its axis that is contracted."""

# Beyond these sizes, XLA hands reductions and matrix products to a library.
MOST_REDUCED, LONGEST_SIDE = 2048, 7
# So many multiplications, in so many rows, cost less than the call to it.
_TINY, _FEW_ROWS = 2**13, 16
# The library is slow at sums of so few terms.
_FEW_TERMS = 8


def respelt(eqn: JaxprEqn) -> Spelling | None:
    """None if it is best left as it is."""
    choose = {"reduce_sum": _sum, "dot_general": _product}.get(eqn.primitive.name)
    types: list[Any] = [x.aval for x in (*eqn.invars, *eqn.outvars)]
    if choose is None or types[0].dtype not in (jnp.float32, jnp.float64):
        return None
    alike = all(x.dtype == types[0].dtype and x.size for x in types)
    return choose(eqn.params, *types) if alike else None


def term_by_term(x: Array, axis: int) -> Array:
    """The sum over an axis. Squeezing each term would cost XLA a round of passes."""
    terms = (jax.lax.slice_in_dim(x, i, i + 1, 1, axis) for i in range(x.shape[axis]))
    return reduce(jax.lax.add, terms).squeeze(axis)


def _sum(params: Any, x: Any, result: Any) -> Spelling | None:
    def written_out(x: Array) -> list[Array]:
        return [reduce(term_by_term, sorted(params["axes"], reverse=True), x)]

    def by_ones(x: Array) -> list[Array]:
        rows = x.reshape(-1, result.size)
        ones = jax.lax.optimization_barrier(jnp.ones(len(rows), x.dtype))
        return [(ones @ rows).reshape(result.shape)]

    if x.size <= MOST_REDUCED:
        return None
    if x.size <= _FEW_TERMS * result.size:
        return written_out
    return by_ones if _come_first(x, params["axes"]) and result.size >= 16 else None


def _product(params: Any, a: Any, b: Any, result: Any) -> Spelling | None:
    (i, j), (batch, _) = params["dimension_numbers"]
    inner = math.prod(a.shape[k] for k in i)
    rows, columns = a.size // inner, b.size // inner
    by_vector = len(i) == 1 and a.ndim + b.ndim <= 3 and 1 not in a.shape + b.shape
    if batch or by_vector or inner == 1 or not (_is_matrix(a, i) and _is_matrix(b, j)):
        return None
    fewer, more = sorted([rows, columns])
    tiny = fewer <= _FEW_ROWS and inner * result.size <= _TINY
    if tiny or fewer == 1 or more <= LONGEST_SIDE:
        multiply = _row_by_row
    elif _come_first(a, i) and _come_first(b, j):
        multiply = _transposed_first
    else:
        return None

    def product(a: Array, b: Array) -> list[Array]:
        left, right = _as_matrix(a, i), _as_matrix(b, j)
        matrix = multiply(left, right) if rows <= columns else multiply(right, left).T
        return [matrix.reshape(result.shape)]

    return product


def _row_by_row(left: Side, right: Side) -> Array:
    """Products with vectors call no library, and so fit in a kernel."""
    (a, i), (b, j) = left, right
    rows = a if i else a.T
    if b.shape[1 - j] == 1:
        return (rows[0] @ b.ravel())[None, None]
    return jax.lax.map(lambda row: jnp.tensordot(row, b, (0, j)), rows)


def _transposed_first(left: Side, right: Side) -> Array:
    """XLA would fold a transpose into the product, and then call a slower library."""
    apart = jax.lax.optimization_barrier
    return apart(apart(left[0].T) @ right[0])


def _as_matrix(x: Array, axes: Any) -> Side:
    inner, others = math.prod(x.shape[k] for k in axes), _others(x, axes)
    if _come_first(x, axes):
        return x.transpose(*axes, *others).reshape(inner, -1), 0
    return x.transpose(*others, *axes).reshape(-1, inner), 1


def _is_matrix(x: Any, axes: Any) -> bool:
    """Whether it is one as it lies, with these axes as its rows or its columns."""
    return _come_first(x, axes) or _come_first(x, _others(x, axes))


def _come_first(x: Any, axes: Any) -> bool:
    """But for those of size 1."""
    others = [k for k in _others(x, axes) if x.shape[k] > 1]
    return all(k < min(others, default=x.ndim) for k in axes if x.shape[k] > 1)


def _others(x: Any, axes: Any) -> list[int]:
    return [k for k in range(x.ndim) if k not in axes]
