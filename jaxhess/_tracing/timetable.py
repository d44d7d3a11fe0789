"""What turns with time alone, and so tells a solve where to end its steps.

A step that ends at every jump, kink and peak cannot leap over a brief pulse. But a
table of data has too many knots for that. Of those, only the ones count where it leaves
or regains a value at which it rests, as a schedule of doses does.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from .continuity import copied
from .flat import Flat, Operation
from .interpret import apply
from .origins import is_in_spline
from .sites import STATE, Site, is_layer
from .slants import Slant
from .switches import ROUNDINGS

# With more, a table holds data, an array's edges are a network's gates, and its kinks or
# bells are a basis.
_FEW_KNOTS, _FEW_EDGES, _FEW_PULSES = 16, 16, 128
# Searching a larger table for its rests could cost more than the solve.
_MOST_ENTRIES = 2**16
# A table rests at a value that it holds so many times.
_RESTING = 3


class Lookup(NamedTuple):
    """An operation in which time alone chooses among a table's entries."""

    op: Operation
    axis: int

    def stretches(self, values: dict[int, Any]) -> Int[Array, "..."]:
        """For each entry of the table, how often it has left or regained a rest."""
        table = jnp.moveaxis(jnp.asarray(values[self.op.inputs[0]]), self.axis, 0)
        rests = _rests(table)
        turns = (table[1:] != table[:-1]) & (rests[1:] | rests[:-1])
        counts = jnp.cumulative_sum(turns, axis=0, dtype="int32", include_initial=True)
        return jnp.moveaxis(counts, 0, self.axis)

    def stretch(self, values: dict[int, Any], stretches: Array) -> Int[Array, " taken"]:
        indices = [values[x] for x in self.op.inputs[1:]]
        eqn = self.op.eqn
        if "fill_value" in eqn.params:
            eqn = eqn.replace(params=eqn.params | {"fill_value": -1})
        return apply(eqn, [stretches, *indices])[0].ravel()


def _rests(table: Shaped[Array, "rows ..."]) -> Array:
    """Whether each entry is its column's least, greatest or zero, and often so."""
    levels = table.min(0), table.max(0), jnp.zeros_like(table[0])
    holds = table[None] == jnp.stack(levels)[:, None]
    return (holds & (holds.sum(1, keepdims=True) >= _RESTING)).any(0)


def find_lookups(flat: Flat) -> list[Lookup]:
    timed, lookups = _in_time_alone(flat), []
    for op in flat.operations:
        if op.name not in ("gather", "dynamic_slice"):
            continue
        if op.outputs[0] in timed and op.inputs[0] not in timed:
            axes = [i for i, x in enumerate(op.inputs[1:]) if x in timed]
            if op.name == "gather":
                axes = op.eqn.params["dimension_numbers"].start_index_map
            lookups.append(Lookup(op, max(axes, key=_first(op).shape.__getitem__)))
    return lookups


def with_stops(flat: Flat, sites: list[Site], lookups: list[Lookup]) -> list[Site]:
    """The same sites, of which those are marked that end a step at every turn."""
    curves = _curves(flat, lookups)
    has_data = any(_first(op).shape[axis] > _FEW_KNOTS for op, axis in lookups)

    def stops(site: Site) -> bool:
        op = flat.operations[site.operation]
        searches = op.name == "searchsorted"
        knots = _first(op).size if searches else site.size
        if not site.continuous:
            return not has_data or (op.name not in ROUNDINGS and knots <= _FEW_KNOTS)
        few = knots <= (_FEW_KNOTS if searches else _FEW_PULSES)
        return few and curves.isdisjoint(op.inputs) and not is_in_spline(op.eqn)

    return [x._replace(is_stop=_is_timed(x) and stops(x)) for x in sites]


def find_centres(
    flat: Flat, sites: list[Site], slants: list[Slant], lookups: list[Lookup]
) -> list[int]:
    """The values that change sign at a smooth pulse's peak, or halfway up its edge."""
    plain = _in_time_alone(flat) - _curves(flat, lookups)
    # These make a bell of a square.
    shapers = [flat.operations[x.operation] for x in sites]
    shapers += [op for op in flat.operations if op.name == "exp"]
    bells = plain.intersection(op.outputs[0] for op in shapers)
    edges = {x.site.operation for x in slants}

    def has_centre(index: int, op: Operation) -> bool:
        if _is_square(flat, op):
            return not bells.isdisjoint(flat.following(op.outputs))
        is_edge = index in edges or op.name == "atan"
        return op.name == "cosh" or (is_edge and _first(op).size <= _FEW_EDGES)

    return [
        op.inputs[0]
        for index, op in enumerate(flat.operations)
        if op.inputs and op.inputs[0] in plain and has_centre(index, op)
        if _first(op).size <= _FEW_PULSES and _first(op).dtype.kind == "f"
    ]


def has_tails(flat: Flat) -> bool:
    """Whether a pulse may rise from nothing at a stop and fade, as t e⁻ᵗ does."""
    timed = _in_time_alone(flat)
    return any(op.name == "exp" and op.outputs[0] in timed for op in flat.operations)


def _in_time_alone(flat: Flat) -> set[int]:
    return flat.following([flat.time]) - flat.following([flat.state])


def _is_square(flat: Flat, op: Operation) -> bool:
    """Or another even power."""
    if op.name in ("pow", "power"):
        return bool(np.all(flat.constants.get(copied(flat, op.inputs[1]), 1) % 2 == 0))
    if op.name == "integer_pow":
        return op.eqn.params["y"] % 2 == 0
    return op.name in ("square", "mul") and len(set(op.inputs)) == 1


def _curves(flat: Flat, lookups: list[Lookup]) -> set[int]:
    """What time gives by way of a table or a layer, and so may turn very often."""
    timed = flat.following([flat.time])
    layers = [x for x in flat.operations if is_layer(x) and x.outputs[0] in timed]
    return flat.following(op.outputs[0] for op in (*layers, *(x.op for x in lookups)))


def schedules(sites: list[Site], lookups: list[Lookup]) -> list[Lookup]:
    """Those whose rests the solve must look out for."""

    def may_rest(op: Operation) -> bool:
        size, dtype = _first(op).size, _first(op).dtype
        real = any(jnp.issubdtype(dtype, x) for x in (jnp.floating, jnp.integer, bool))
        return real and _RESTING < size <= _MOST_ENTRIES and not is_in_spline(op.eqn)

    unstopped = any(_is_timed(x) and not x.is_stop for x in sites)
    return [x for x in lookups if unstopped and may_rest(x.op)]


def _is_timed(site: Site) -> bool:
    return site.locatable and STATE not in site.sources


def _first(op: Operation) -> Any:
    """The type of its first operand."""
    return op.eqn.invars[0].aval
