"""The inverse of W = I − γh F_y, by elimination with partial pivoting.

With it, each solve is one product, for any number of columns and in either direction.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._tracing.jacobian import jacobian
from .._tracing.nonzeros import Nonzeros, nonzeros
from .._tracing.rows import row, with_row
from .._tracing.slopes import spread_out
from .._tracing.sparse import take
from .bands import Banded, banded_inverse

Matrix = Float[Array, "dim dim"]
Inverse = Matrix | Banded

# A band pays if there are so many states for each of its diagonals.
_STATES_A_DIAGONAL = 8
# Up to so many states, calls to LAPACK cost more than their arithmetic.
_FEW_STATES = 16


def stage_inverse(rate: Callable[[Array], Array], length: Array, y: Array) -> Inverse:
    """(I − length·F_y)⁻¹."""
    found, identity = nonzeros(rate, y), jnp.eye(y.size, dtype=y.dtype)
    if found is None:
        return _dense(identity - length * jacobian(rate, y)[1].T)
    order, reach = _band(found, y.size)
    if _STATES_A_DIAGONAL * (2 * reach + 1) > y.size:
        return _dense(identity - length * spread_out(found, (y.size, y.size)))
    place = np.argsort(order)
    rows, columns = place[found.rows], place[found.columns]
    shape = y.size, 2 * reach + 1
    band = spread_out(Nonzeros(rows, columns - rows + reach, found.values), shape)
    diagonal = jnp.eye(1, shape[1], reach, y.dtype)
    return banded_inverse(diagonal - length * band, order)


def _dense(w: Matrix) -> Matrix:
    if len(w) > _FEW_STATES:
        return jnp.linalg.inv(w)
    index = jnp.arange(len(w), dtype=jnp.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Gauss-Jordan in place: column k gives way to a column of the inverse."""
        a, turns = carry
        column = row(a, k, 1)
        pivot = jnp.argmax(jnp.where(turns < 0, abs(column), -1)).astype(k.dtype)
        scaled = jnp.where(index == k, 1, row(a, pivot)) / row(column, pivot)
        a = jnp.where(index[None] == k, 0, a) - column[:, None] * scaled[None]
        return with_row((a, turns), pivot, (scaled, k))

    a, turns = jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(len(w)), eliminate, (w, jnp.full_like(index, -1))
    )
    pivots = jnp.argmax(turns[None] == index[:, None], 1)
    return take(take(a, pivots).T, turns).T


def _band(found: Nonzeros, size: int) -> tuple[np.ndarray, int]:
    """An order of the states that keeps F_y near its diagonal, and how near."""
    pattern = sp.csr_array((np.ones(found.rows.size), found[:2]), (size, size))
    order = reverse_cuthill_mckee(pattern)
    place = np.argsort(order)
    return order, int(abs(place[found.rows] - place[found.columns]).max(initial=1))
