"""The inverse of W = I − γh F_y, by elimination with partial pivoting.

With it, each solve is one product, for any number of columns and in either direction.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._tracing.contractions import combine
from .._tracing.jacobian import jacobian
from .._tracing.kernels import in_kernels
from .._tracing.nonzeros import Nonzeros, nonzeros
from .._tracing.rows import row, with_row
from .._tracing.slopes import spread_out
from .._tracing.sparse import take

Matrix = Float[Array, "dim dim"]

# A band pays if there are so many states for each of its diagonals.
_STATES_A_DIAGONAL = 8


def stage_inverse(rate: Callable[[Array], Array], length: Array, y: Array) -> Matrix:
    """(I − length·F_y)⁻¹."""
    found, identity = nonzeros(rate, y), jnp.eye(y.size, dtype=y.dtype)
    if found is None:
        return _dense(identity - length * jacobian(rate, y)[1].T)
    order, reach = _band(found, y.size)
    if _STATES_A_DIAGONAL * (2 * reach + 1) > y.size:
        return _dense(identity - length * spread_out(found, (y.size, y.size)))
    place = np.argsort(order)
    rows, columns = place[found.rows], place[found.columns]
    shape = y.size + reach + 1, 2 * reach + 1
    band = spread_out(Nonzeros(rows, columns - rows + reach, found.values), shape)
    diagonal = jnp.eye(1, shape[1], reach, y.dtype)
    return take(_banded(diagonal - length * band, order), place)


def _dense(w: Matrix) -> Matrix:
    """As `jnp.linalg.inv`, whose loop over the pivots costs more than a small LU."""
    lu, pivots, _ = jax.lax.linalg.lu(w)
    index = jnp.arange(len(w), dtype=pivots.dtype)

    def swap(i: Array, order: Array) -> Array:
        j = row(pivots, i)
        return with_row(with_row(order, i, row(order, j)), j, row(order, i))

    order = in_kernels(lambda: jax.lax.fori_loop(0, len(w), swap, index))
    solve = partial(jax.lax.linalg.triangular_solve, lu, left_side=True)
    permutation = (order[:, None] == index[None]).astype(w.dtype)
    return solve(solve(permutation, lower=True, unit_diagonal=True), lower=False)


def _band(found: Nonzeros, size: int) -> tuple[np.ndarray, int]:
    """An order of the states that keeps F_y near its diagonal, and how near."""
    pattern = sp.csr_array((np.ones(found.rows.size), found[:2]), (size, size))
    order = reverse_cuthill_mckee(pattern)
    place = np.argsort(order)
    return order, int(abs(place[found.rows] - place[found.columns]).max(initial=1))


def _banded(band: Float[Array, "rows diagonals"], order: np.ndarray) -> Matrix:
    """Solve for the rows of the identity in this order. `band` ends in spare rows."""
    (size, width), dtype = (len(order), band.shape[1]), band.dtype
    count = width // 2 + 1
    rows = jnp.asarray(np.pad(order, (0, count), constant_values=-1))

    def unit(index: Array) -> Array:
        return (jnp.arange(size, dtype=index.dtype) == index).astype(dtype)

    def eliminate(active: tuple[Array, Array], entering: tuple[Array, Array]) -> tuple:
        """Of the rows that reach the next column, the largest there is finished."""
        chosen = (jnp.arange(count) == jnp.argmax(abs(active[0][:, 0])))[:, None]
        left, right = (jnp.where(chosen, x, 0).sum(0) for x in active)
        a, b = (jnp.where(chosen, x[:1], x)[1:] for x in active)
        shares = a[:, :1] / left[0]
        a = jnp.pad((a - shares * left[None])[:, 1:], ((0, 0), (0, 1)))
        rest = (
            jnp.vstack([a, entering[0]]),
            jnp.vstack([b - shares * right[None], unit(entering[1])]),
        )
        return rest, (left, right)

    def substitute(later: Array, finished: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = finished
        x = (right - combine(left[1:], later)) * (1 / left[0])
        return jnp.vstack([x, later[:-1]]), x

    def solve() -> Matrix:
        first = [jnp.roll(band[i], i + 1 - count) for i in range(count)]
        start = jnp.stack(first), jax.vmap(unit)(rows[:count])
        _, finished = jax.lax.scan(eliminate, start, (band[count:], rows[count:]))
        zeros = jnp.zeros((width - 1, size), dtype)
        return jax.lax.scan(substitute, zeros, finished, reverse=True)[1]

    return in_kernels(solve)
