"""A fixed number of saved runs, from which earlier windows are recorded again."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem.flatten import pack, shapes_of, unpack
from .._tracing.rows import row
from .attempts import Run

_SLOTS = 32


class Checkpoints(NamedTuple):
    """Packed runs, sorted by their times, which come first. Unused slots have t = ∞."""

    floats: Float[Array, "slots floats"]
    integers: Int[Array, "slots integers"]


def first_checkpoint(run: Run) -> Checkpoints:
    floats, integers = (jnp.tile(x, (_SLOTS, 1)) for x in _packed(run))
    used = jnp.arange(_SLOTS)[:, None] == 0
    return Checkpoints(jnp.where(used, floats, jnp.inf), integers)


def push(slots: Checkpoints, run: Run) -> Checkpoints:
    """Keep the checkpoints before this run, and add it.

    When all slots are full, drop the one whose gap is smallest for its age. Gaps then
    grow geometrically into the past, so n steps cost about n log n to replay.
    """
    t, index = slots.floats[:, 0], jnp.arange(_SLOTS)[:, None]
    count = jnp.sum(t < run.t)
    full = count == _SLOTS
    least_missed = 1 + jnp.argmin((t[2:] - t[:-2]) / (run.t - t[1:-1]))

    def with_run(old: Array, new: Array) -> Array:
        kept = jnp.where(full & (index >= least_missed), jnp.roll(old, -1, 0), old)
        return jnp.where(index < jnp.minimum(count, _SLOTS - 1), kept, new[None])

    floats, integers = map(with_run, slots, _packed(run))
    return Checkpoints(jnp.where(index > count, jnp.inf, floats), integers)


def last_before(slots: Checkpoints, t: Array, like: Run) -> Run:
    return _unpacked(like, row(slots, jnp.sum(slots.floats[1:, 0] < t)))


def converted(slots: Checkpoints, like: Run, fn: Callable[[Run], Run]) -> Checkpoints:
    return jax.vmap(lambda slot: _packed(fn(_unpacked(like, slot))))(slots)


def _packed(run: Run) -> Checkpoints:
    floats, integers = eqx.partition(run, eqx.is_inexact_array)
    return Checkpoints(pack(floats, run.t.dtype), pack(integers, jnp.result_type(int)))


def _unpacked(like: Run, slot: Checkpoints) -> PyTree:
    shapes = map(shapes_of, eqx.partition(like, eqx.is_inexact_array))
    return eqx.combine(*map(unpack, slot, shapes))
