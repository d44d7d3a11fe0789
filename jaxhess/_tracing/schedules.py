"""Tables in which time looks up a value, and where they leave or regain a rest.

A schedule of doses rests at one value between its pulses. Smooth data hardly ever do.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Shaped

from .flat import Flat, Operation
from .interpret import apply
from .origins import is_in_spline

# Searching a larger table for its rests could cost more than the solve.
_MOST_ENTRIES = 2**16
# A table rests at a value that it holds so many times.
_RESTING = 3


class Lookup(NamedTuple):
    """An operation in which time alone chooses among a table's rows."""

    op: Operation
    axis: int

    @property
    def rows(self) -> int:
        return self.op.first_type.shape[self.axis]

    @property
    def may_rest(self) -> bool:
        table = self.op.first_type
        kinds = jnp.floating, jnp.integer, bool
        fits = self.rows > _RESTING and table.size <= _MOST_ENTRIES
        is_real = any(jnp.issubdtype(table.dtype, x) for x in kinds)
        return fits and is_real and not is_in_spline(self.op.eqn)

    def stretches(self, values: dict[int, Any]) -> Int[Array, "..."]:
        """For each entry of the table, how often it has left or regained a rest."""
        table = jnp.moveaxis(jnp.asarray(values[self.op.inputs[0]]), self.axis, 0)
        rests = _rests(table)
        turns = (table[1:] != table[:-1]) & (rests[1:] | rests[:-1])
        counts = jnp.cumulative_sum(turns, axis=0, dtype="int32", include_initial=True)
        return jnp.moveaxis(counts, 0, self.axis)

    def stretch(self, values: dict[int, Any], stretches: Array) -> Int[Array, "..."]:
        """Those of the entries that it takes."""
        eqn, indices = self.op.eqn, (values[x] for x in self.op.inputs[1:])
        if "fill_value" in eqn.params:
            eqn = eqn.replace(params=eqn.params | {"fill_value": -1})
        return apply(eqn, [stretches, *indices])[0]


def _rests(table: Shaped[Array, "rows ..."]) -> Bool[Array, "rows ..."]:
    """Whether each entry is its column's least, greatest or zero, and often so."""
    levels = table.min(0), table.max(0), jnp.zeros_like(table[0])
    holds = table[None] == jnp.stack(levels)[:, None]
    return (holds & (holds.sum(1, keepdims=True) >= _RESTING)).any(0)


def find_lookups(flat: Flat) -> list[Lookup]:
    timed, lookups = flat.in_time_alone, []
    for op in flat.operations:
        if op.name not in ("gather", "dynamic_slice"):
            continue
        if op.outputs[0] in timed and op.inputs[0] not in timed:
            axes = [i for i, x in enumerate(op.inputs[1:]) if x in timed]
            if op.name == "gather":
                axes = op.eqn.params["dimension_numbers"].start_index_map
            lookups.append(Lookup(op, max(axes, key=op.first_type.shape.__getitem__)))
    return lookups
