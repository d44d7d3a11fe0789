"""A fixed number of saved runs, from which earlier windows are recorded again."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem.flatten import pack, shapes_of, unpack
from .._tracing.rows import row, with_row
from .attempts import Run

_SLOTS = 32
# A large state gets a quarter of them. To clear more would slow a short solve.
_LARGE = 1024


class Checkpoints(NamedTuple):
    """Packed runs, in no order, so that adding one moves no other."""

    times: Float[Array, " slots"]
    """∞ in a slot that is not in use."""
    floats: Float[Array, "slots floats"]
    integers: Int[Array, "slots integers"]


def first_checkpoint(run: Run) -> Checkpoints:
    count = max(_SLOTS // 4, 4) if jax.tree.leaves(run.y)[0].size > _LARGE else _SLOTS
    times = jnp.where(jnp.arange(count) == 0, run.t, jnp.inf)
    return Checkpoints(times, *(jnp.tile(x, (count, 1)) for x in _packed(run)))


def push(slots: Checkpoints, run: Run) -> Checkpoints:
    """Keep the checkpoints before this run, and add it.

    When all slots are full, drop the one whose gap is smallest for its age. Gaps then
    grow geometrically into the past, so n steps cost about n log n to replay.
    """
    t = jnp.where(slots.times < run.t, slots.times, jnp.inf)
    others, own = jnp.broadcast_arrays(t[None], t[:, None])
    before = jnp.max(others, 1, where=others < own, initial=-jnp.inf)
    after = jnp.min(others, 1, where=others > own, initial=jnp.inf)
    missed = jnp.where(t == jnp.inf, -1, (after - before) / (run.t - t))
    slot = jnp.argmin(missed)
    return with_row(slots._replace(times=t), slot, Checkpoints(run.t, *_packed(run)))


def last_before(slots: Checkpoints, t: Array, like: Run) -> Run:
    """Or the first, if none is."""
    slot = jnp.argmax(jnp.where(slots.times < t, slots.times, -jnp.inf))
    return _unpacked(like, row(slots[1:], slot))


def converted(slots: Checkpoints, like: Run, fn: Callable[[Run], Run]) -> Checkpoints:
    rows = jax.vmap(lambda slot: _packed(fn(_unpacked(like, slot))))(slots[1:])
    return Checkpoints(slots.times, *rows)


def _packed(run: Run) -> tuple[Array, Array]:
    floats, integers = eqx.partition(run, eqx.is_inexact_array)
    return pack(floats, run.t.dtype), pack(integers, jnp.result_type(int))


def _unpacked(like: Run, slot: tuple[Array, ...]) -> PyTree:
    shapes = map(shapes_of, eqx.partition(like, eqx.is_inexact_array))
    return eqx.combine(*map(unpack, slot, shapes))
