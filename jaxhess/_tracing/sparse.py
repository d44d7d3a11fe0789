"""The product of a fixed sparse matrix with a vector, whose transpose is another such.

That of indexing is a scatter, which is slow on a CPU and spoils a one-kernel loop.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Shaped

from .products import term_by_term

_sparse_p = Primitive("jaxhess_sparse")


@dataclasses.dataclass(frozen=True)
class Sparse:
    rows: tuple[tuple[tuple[int, float], ...], ...]
    """Each row's (column, coefficient) pairs, in the order that they are added in."""
    columns: int

    def __matmul__(self, x: Shaped[Array, "columns ..."]) -> Shaped[Array, "rows ..."]:
        return _sparse_p.bind(x, matrix=self)

    def __repr__(self) -> str:
        return f"{len(self.rows)}x{self.columns}"

    @functools.cached_property
    def transposed(self) -> "Sparse":
        columns = [[] for _ in range(self.columns)]
        for i, row in enumerate(self.rows):
            for j, coefficient in row:
                columns[j].append((i, coefficient))
        return Sparse(tuple(map(tuple, columns)), len(self.rows))


def _multiply(x: Array, *, matrix: Sparse) -> Array:
    """Rows are padded to one width. Far wider ones would make that wasteful."""
    widths = np.array([len(row) for row in matrix.rows])
    wide = widths > 3 * widths.mean() + 4
    if not wide.any():
        return _padded_product(matrix.rows, max(widths.max(), 1), x)
    parts = [np.flatnonzero(part) for part in (~wide, wide)]
    halves = [Sparse(tuple(matrix.rows[i] for i in p), matrix.columns) for p in parts]
    products = jnp.concatenate([_multiply(x, matrix=half) for half in halves])
    return take(products, np.argsort(np.concatenate(parts)))


def _padded_product(rows: Any, width: int, x: Array) -> Array:
    pairs = np.array([[*row, *[(0, 0)] * (width - len(row))] for row in rows]).T
    terms = take(x, pairs[0])
    if (pairs[1] != 1).any():
        weights = pairs[1].reshape(*pairs[1].shape, *[1] * (x.ndim - 1))
        terms = jnp.where(weights != 0, weights.astype(x.dtype) * terms, 0)
    return term_by_term(terms, 0) if width <= 64 else terms.sum(0)


def take(x: Array, index: np.ndarray | Array) -> Array:
    picked = jnp.asarray(x).at[index.astype(np.int32)]
    return picked.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _shape(x: Any, *, matrix: Sparse) -> Any:
    return x.update(shape=(len(matrix.rows), *x.shape[1:]))


def _batch(operands: Any, axes: Any, *, matrix: Sparse) -> Any:
    """With the batch last, whole rows are copied at once."""
    axis = axes[0] or operands[0].ndim - 1
    return matrix @ jnp.moveaxis(operands[0], axes[0], axis), axis


_sparse_p.def_impl(_multiply)
_sparse_p.def_abstract_eval(_shape)
mlir.register_lowering(_sparse_p, mlir.lower_fun(_multiply, multiple_results=False))
ad.deflinear2(_sparse_p, lambda c, _, *, matrix: [matrix.transposed @ c])
batching.primitive_batchers[_sparse_p] = _batch
