"""Lay out what a `SubSaveAt` asks for, as diffrax does."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.flatten import unpack
from .._problem.own_steps import Start
from .padding import blank_padding, without_padding


class Rows(NamedTuple):
    ts: Float[Array, " rows"]
    ys: Float[Array, "rows dim"]
    reached: Bool[Array, " rows"]


def saved_times(
    sub: diffrax.SubSaveAt, t0: Array, t1: Array | None
) -> tuple[Float[Array, " outputs"], Array]:
    """Its times, without steps, and which of them takes the last step's own result."""
    given = None if sub.ts is None else without_padding(jnp.append(t0, sub.ts))[1:]
    parts = [t0 if sub.t0 else None, given, t1 if sub.t1 else None]
    ts = jnp.hstack([t0[None][:0], *(part for part in parts if part is not None)])
    return ts, jnp.arange(ts.size) >= ts.size - (parts[-1] is not None)


def saved(
    sub: diffrax.SubSaveAt, start: Start, ts: Array, ys: Array
) -> tuple[Array, PyTree]:
    """Its times and values, which are NaN where its times are padding."""
    values = jax.vmap(lambda t, y: sub.fn(t, unpack(y, start.y0), start.args))(ts, ys)
    if sub.ts is None:
        return ts, values
    first = int(sub.t0)
    return blank_padding(
        (ts, values), jnp.pad(sub.ts, (first, len(ts) - first - len(sub.ts)))
    )


def merged(
    sub: diffrax.SubSaveAt,
    start: Start,
    buffer: Any,
    given: Rows,
    steps: Rows | None,
    last: Rows,
    count: Array,
) -> tuple[Array, PyTree]:
    """The rows that were reached, in order of time, and after them the blank buffer's.

    `steps` has the ends of all but the `last` of the solve's `count` steps.
    """
    parts, ends_here = [given], jnp.asarray(sub.t1)
    if sub.steps and steps is not None:
        parts.append(jax.tree.map(lambda x: x[sub.steps - 1 :: sub.steps], steps))
        ends_here |= (count % sub.steps == 0) & (count > 0)
    parts.append(last._replace(reached=ends_here[None]))
    rows = jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
    # Ties keep their order, and the last row stays last whatever its rounding.
    keys = jnp.where(
        rows.reached, rows.ts.at[-1].set(jnp.finfo(rows.ts.dtype).max), jnp.inf
    )
    order = jnp.argsort(keys)[: len(buffer.ts)]

    def laid_out(x: Array, blank: Array) -> Array:
        reached = jnp.expand_dims(rows.reached[order], range(1, x.ndim))
        return jnp.where(reached, x[order].astype(blank.dtype), blank)

    found = saved(sub, start, rows.ts.astype(buffer.ts.dtype), rows.ys)
    return jax.tree.map(laid_out, found, (buffer.ts, buffer.ys))
