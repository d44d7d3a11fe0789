"""Evaluate the field at a solve's outputs."""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.problem import Problem
from .._tracing.branches import branches_of

# More outputs than this, as from `SaveAt(steps=...)`, are taken in batches.
_AT_ONCE = 1024
_BATCH = 128


def inside(problem: Problem) -> Float[Array, " times"]:
    """Where the field jumps at one of the times, the solve has felt only one side."""
    ts = problem.inputs.ts
    inwards = jnp.where(ts > ts[0], -1, 1) * problem.stepping.instant(ts)
    return ts + inwards if branches_of(problem.field).sites else ts


def map_outputs(
    fn: Callable[..., Array], needed: Bool[Array, " rows"], default: Array, *rows: Array
) -> Array:
    """`vmap(fn)(*rows)`, but a row that is not needed may be that of `default`.

    A log of steps has a row for each that the cap allows, and most are never taken.
    """
    count = len(needed)
    if count <= _AT_ONCE:
        return jax.vmap(fn)(*rows)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def batch(data: tuple[Array, ...]) -> Array:
        needed, default, *rows = data
        wanted = eqxi.unvmap_any(needed.any())
        return jax.lax.cond(wanted, lambda: jax.vmap(fn)(*rows), lambda: default)

    def batched(x: Array) -> Array:
        filler = jnp.broadcast_to(x[-1], (-count % _BATCH, *x.shape[1:]))
        return jnp.concatenate([x, filler]).reshape(-1, _BATCH, *x.shape[1:])

    results = jax.lax.map(batch, tuple(map(batched, (needed, default, *rows))))
    return jax.lax.collapse(results, 0, 2)[:count]
