"""The stages of diffrax's Runge-Kutta tableaus, for a state that is one vector.

diffrax's own stage loop serves any term and pytree, and can be differentiated. The
passes need none of that, and `bench/` shows what it costs them.
"""

from typing import Any, NamedTuple

import diffrax
import equinox.internal as eqxi
import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .contractions import combine

Stages = Float[Array, "stages size"]
"""Each stage's rate, times the step's length."""


class Trial(NamedTuple):
    """A step that is yet to be judged. Its error is infinite if it did not converge."""

    z1: Float[Array, " size"]
    error: Float[Array, " size"]
    dense: dict[str, PyTree]
    memory: PyTree
    """What the next step can reuse."""


class Field(NamedTuple):
    """A diffrax term, with its time and its arguments at the `nodes` of one step."""

    term: diffrax.ODETerm
    times: Float[Array, " nodes"]
    args: PyTree

    def __call__(self, stage: Array | int, z: Array) -> Array:
        t, args = jax.tree.map(lambda x: row(x, stage), (self.times, self.args))
        return self.term.vf(t, z, args)


def nodes(tableau: diffrax.ButcherTableau) -> Float[np.ndarray, " nodes"]:
    """The stages' fractions of a step, without repeats of the last: `row` clamps."""
    c = np.append(tableau.c1, tableau.c)
    return c[: len(np.trim_zeros(c - c[-1], "b")) + 1]


def explicit_step(
    tableau: diffrax.ButcherTableau,
    field: Field,
    z0: Array,
    dt: Array,
    last_rate: Array,
    restart: Bool[Array, ""],
) -> Trial:
    a = square((*tableau.a_lower, tableau.b_sol), z0.dtype)

    # The next stage's state is carried, so that XLA computes it once, in one kernel.
    def stage(i: Array, carry: tuple[Stages, Array]) -> tuple[Stages, Array]:
        ks = with_stage(carry[0], i, dt * field(i, carry[1]))
        return ks, z0 + combine(row(a, i), ks)

    # Lanes that all skip the first stage, or all take it, share one loop counter.
    first = jnp.int32(~eqxi.unvmap_any(restart) if tableau.fsal else 0)
    k0 = jnp.where(first, dt * last_rate, 0)
    start = first_stage(tableau, k0), z0 + a[0, 0] * k0
    ks, z1 = jax.lax.fori_loop(first, jnp.int32(tableau.num_stages), stage, start)
    return conclude(tableau, z0, z1, dt, ks)


def first_stage(tableau: diffrax.ButcherTableau, k: Array) -> Stages:
    return jnp.pad(k[None], ((0, tableau.num_stages - 1), (0, 0)))


def conclude(
    tableau: diffrax.ButcherTableau, z0: Array, z1: Array, dt: Array, ks: Stages
) -> Trial:
    error = combine(tableau.b_error.astype(z0.dtype), ks)
    return Trial(z1, error, {"y0": z0, "y1": z1, "k": ks}, ks[-1] / dt)


def square(rows: Any, dtype: Any) -> Float[Array, "rows rows"]:
    """A tableau's ragged rows, padded with zeros."""
    padded = [np.pad(row, (0, len(rows) - len(row))) for row in rows]
    return jnp.asarray(np.stack(padded), dtype)


def row(x: Array, index: Array | int) -> Array:
    return jax.lax.dynamic_index_in_dim(
        x, index, 0, False, allow_negative_indices=False
    )


@jax.custom_batching.custom_vmap
def with_stage(ks: Stages, index: Array, k: Array) -> Stages:
    return jax.lax.dynamic_update_index_in_dim(
        ks, k, index, ks.ndim - 2, allow_negative_indices=False
    )


@with_stage.def_vmap
def _(size: int, batched: list[bool], ks: Stages, index: Array, k: Array) -> Any:
    """All lanes are at one stage, which JAX's own rule would not use: it scatters."""
    assert not batched[1]
    ks = ks if batched[0] else jnp.broadcast_to(ks, (size, *ks.shape))
    k = k if batched[2] else jnp.broadcast_to(k, (size, *k.shape))
    return with_stage(ks, index, k), True
