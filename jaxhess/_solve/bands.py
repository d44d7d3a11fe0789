"""The inverse of a band matrix, as the two sweeps of its pivoted elimination."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing.contractions import matmul
from .._tracing.once import once
from .._tracing.rows import row, rows_from, with_row
from .._tracing.sparse import take

Sweep = Float[Array, "turns size size"]
"""Each turn multiplies a few adjacent rows by its matrix."""


class Banded(eqx.Module):
    """It multiplies as a matrix does."""

    down: Sweep
    up: Sweep
    stride: int = eqx.field(static=True)
    """A turn finishes several rows, since it has to wait for the one before."""
    order: tuple[int, ...] = eqx.field(static=True)
    """The states, in the order that makes the band."""
    flipped: bool = eqx.field(static=True, default=True)
    """Whether the turns' matrices are stored by columns, as suits a product best."""

    @property
    def mT(self) -> "Banded":
        return Banded(self.up, self.down, self.stride, self.order, not self.flipped)

    def __matmul__(self, x: Float[Array, "dim ..."]) -> Float[Array, "dim ..."]:
        order, spare = np.array(self.order), max(self.down.shape[1], self.up.shape[1])
        rows = jnp.pad(take(once(x), order).reshape(len(x), -1), ((0, spare), (0, 0)))
        for sweep, upwards in ((self.down, False), (self.up, True)):
            rows = _swept(sweep, rows, self.stride, upwards, self.flipped)
        return take(rows, np.argsort(order)).reshape(x.shape)

    def __rmatmul__(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return self.mT @ x


def banded_inverse(band: Float[Array, "dim diagonals"], order: np.ndarray) -> Banded:
    (dim, width), reach = band.shape, band.shape[1] // 2
    stride, spare = max(2 * reach, 4), jnp.eye(1, width, reach, band.dtype)
    rows = _eliminated(jnp.vstack([band, spare.repeat(-dim % stride + reach + 1, 0)]))
    pivots, later = jnp.split(rows[:, :1, :width], [1], -1)
    up = jnp.concatenate([jnp.ones_like(pivots), -later], -1) / pivots
    down, up = _merged(rows[..., width:], stride, False), _merged(up, stride, True)
    return Banded(once(down.mT), once(up.mT), stride, tuple(order.tolist()))


def _eliminated(band: Array) -> Float[Array, "rows reach+1 diagonals+reach+1"]:
    """For each column, the rows that reach it, pivot first, and how they were mixed."""
    width = band.shape[1]
    count = width // 2 + 1

    def eliminate(active: Array, entering: Array) -> tuple[Array, Array]:
        chosen = jnp.argmax(abs(active[:, 0]))
        rows = jnp.hstack([active, jnp.eye(count, dtype=band.dtype)])
        pivot = row(rows, chosen)[None]
        rest = jnp.where(jnp.arange(1, count)[:, None] == chosen, rows[:1], rows[1:])
        rest -= rest[:, :1] / pivot[0, 0] * pivot
        shifted = jnp.pad(rest[:, 1:width], ((0, 0), (0, 1)))
        return jnp.vstack([shifted, entering]), jnp.vstack([pivot, rest])

    first = jnp.stack([jnp.roll(band[i], i + 1 - count) for i in range(count)])
    return jax.lax.scan(eliminate, first, band[count:])[1]


def _merged(sweep: Array, count: int, upwards: bool) -> Sweep:
    """So many turns make one, whose matrix is what they do to the identity."""
    identity = jnp.eye(count + sweep.shape[2] - 1, dtype=sweep.dtype)
    groups = sweep.reshape(-1, count, *sweep.shape[1:])
    return jax.vmap(lambda turns: _swept(turns, identity, 1, upwards))(groups)


def _swept(
    sweep: Array, x: Array, stride: int, upwards: bool, flipped: bool = False
) -> Array:
    def turn(done: Array, x: Array) -> Array:
        i = len(sweep) - 1 - done if upwards else done
        matrix = row(sweep, i).T if flipped else row(sweep, i)
        rows = rows_from(x, i * stride, matrix.shape[1])
        return with_row(x, i * stride, matmul(matrix, rows))

    return jax.lax.fori_loop(0, len(sweep), turn, x)
