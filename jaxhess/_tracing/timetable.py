"""What turns with time alone, and so tells a solve where to end its steps.

A step that ends at every jump, kink and peak cannot leap over a brief pulse. But a
table of data has too many knots for that, so only those at its rests count.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .closures import from_real
from .continuity import copied
from .flat import Flat, Operation
from .origins import is_in_spline
from .schedules import find_lookups
from .sites import LAYERS, STATE, Site
from .slants import Slant
from .switches import ROUNDINGS, switch

# With more, a table holds data, an array's edges are a network's gates, and its kinks
# or bells are a basis.
_FEW_KNOTS, _FEW_EDGES, _FEW_PULSES = 16, 16, 128
_BINARY, _SUMS = ("add", "sub", "mul", "div"), ("reduce_sum", "cumsum", *LAYERS)


class Stretches(NamedTuple):
    """What is found of the schedules once for each solve."""

    tables: list[Int[Array, "..."]]
    turns: Bool[Array, ""] | None
    """Whether there is any stop at all. None if that does not hang on the tables."""


class Timetable:
    """That of F(t, y, params), whose parameters have these dtypes."""

    def __init__(
        self, flat: Flat, dtypes: Any, sites: list[Site], slants: list[Slant]
    ) -> None:
        self._flat, self._dtypes = flat, dtypes
        self._stops = [
            x.choice.test if x.choice else flat.operations[x.operation]
            for x in sites
            if x.is_stop
        ]
        unstopped = any(_is_timed(x) and not x.is_stop for x in sites)
        self._schedules = [x for x in find_lookups(flat) if unstopped and x.may_rest]
        self._centres = _centres(flat, sites, slants)
        self.has_stops = bool(self._stops or self._schedules or self._centres)
        fades = (x.name == "exp" for x in flat.timed_operations)
        self.has_onsets = bool(self._stops) and any(fades)
        """Whether a pulse may rise from nothing at a stop and fade, as t e⁻ᵗ does."""
        self.stretches, self.modes = jax.jit(self._stretches), jax.jit(self._modes)

    def _stretches(self, t: Array, y: Array, params: Any) -> Stretches:
        """They are the same at any t and y."""
        values = self._values((x.op.inputs[0] for x in self._schedules), t, y, params)
        tables = [x.stretches(values) for x in self._schedules]
        if self._stops or self._centres:
            return Stretches(tables, None)
        return Stretches(tables, jnp.stack([x.any() for x in tables]).any())

    def _modes(
        self, t: Array, y: Array, params: Any, stretches: Stretches
    ) -> Float[Array, " entries"]:
        """Numbers that change wherever the solve is to end a step."""
        wanted = [x for op in self._stops for x in op.inputs]
        wanted += [x for op, _ in self._schedules for x in op.inputs[1:]]
        values = self._values(wanted + self._centres, t, y, params)
        modes = [switch(op, [values[x] for x in op.inputs]).mode for op in self._stops]
        modes += [values[x] > 0 for x in self._centres]
        for lookup, table in zip(self._schedules, stretches.tables, strict=True):
            modes.append(lookup.stretch(values, table))
        return jnp.hstack([jnp.nan_to_num(x.ravel().astype(y.dtype)) for x in modes])

    def _values(
        self, wanted: Iterable[int], t: Array, y: Array, params: Any
    ) -> dict[int, Any]:
        return self._flat.only(wanted, [*map(from_real, params, self._dtypes), t, y])


def with_stops(flat: Flat, sites: list[Site]) -> list[Site]:
    """The same sites, of which those are marked that end a step at every turn."""
    curves = _curves(flat, sites)
    has_data = any(x.rows > _FEW_KNOTS for x in find_lookups(flat))

    def stops(site: Site) -> bool:
        op = flat.operations[site.operation]
        searches = op.name == "searchsorted"
        knots = op.first_type.size if searches else site.size
        if not site.continuous:
            return not has_data or (op.name not in ROUNDINGS and knots <= _FEW_KNOTS)
        if has_data and op.origin == "interp" and not searches:
            # These test for the table's ends, which are knots like any other.
            return False
        few = knots <= (_FEW_KNOTS if searches else _FEW_PULSES)
        return few and curves.isdisjoint(op.inputs) and not is_in_spline(op.eqn)

    return [x._replace(is_stop=_is_timed(x) and stops(x)) for x in sites]


def _centres(flat: Flat, sites: list[Site], slants: list[Slant]) -> list[int]:
    """The values that change sign at a smooth pulse's peak, or halfway up its edge."""
    plain = flat.in_time_alone - _curves(flat, sites)
    # These make a bell of a square.
    shapers = [flat.operations[x.operation] for x in sites]
    shapers += [op for op in flat.timed_operations if op.name == "exp"]
    bells = flat.in_time_alone.intersection(op.outputs[0] for op in shapers)
    edges = {flat.operations[x.site.operation].outputs for x in slants}

    def has_centre(op: Operation) -> bool:
        if _is_even_power(flat, op):
            return not bells.isdisjoint(flat.following(op.outputs))
        is_edge = op.outputs in edges or op.name == "atan"
        return op.name == "cosh" or (is_edge and op.first_type.size <= _FEW_EDGES)

    return [
        op.inputs[0]
        for op in flat.timed_operations
        if op.inputs[0] in plain and has_centre(op)
        if op.first_type.size <= _FEW_PULSES and op.first_type.dtype.kind == "f"
    ]


def _is_even_power(flat: Flat, op: Operation) -> bool:
    if op.name in ("pow", "power"):
        return bool(np.all(flat.constants.get(copied(flat, op.inputs[1]), 1) % 2 == 0))
    if op.name == "integer_pow":
        return op.eqn.params["y"] % 2 == 0
    return op.name in ("square", "mul") and len(set(op.inputs)) == 1


def _curves(flat: Flat, sites: list[Site]) -> set[int]:
    """What time gives by way of a table or by several paths, and so may turn often.

    Terms that cancel, as in sin² + cos² − 1, even turn with each rounding error.
    """
    jumps = {flat.operations[x.operation].outputs for x in sites if not x.continuous}
    gliding, mixed = {flat.time}, [x.op.outputs[0] for x in find_lookups(flat)]
    for op in flat.timed_operations:
        paths = len(gliding.intersection(op.inputs))
        if paths and (op.name in _SUMS or (op.name in _BINARY and paths > 1)):
            mixed += op.outputs
        if paths and (op.outputs not in jumps or op.name in ("rem", "remainder")):
            gliding.update(op.outputs)
    return flat.following(mixed)


def _is_timed(site: Site) -> bool:
    return site.locatable and STATE not in site.sources
