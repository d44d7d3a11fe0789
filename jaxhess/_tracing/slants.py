"""Find a field's slants: where it passes from one level to another without a jump.

A slant's `place` is zero at its middle, and in units in which the logistic function
has its own width.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .flat import Flat, Operation
from .sites import STATE, Site, is_layer
from .taints import TIME

# `exp` counts in a divisor, as in a sigmoid that is written by hand.
_STEEPNESS = {"logistic": 1, "exp": 1, "tanh": 2, "erf": 5}
_POWERS = "integer_pow", "pow", "power"
_PARTS = "add", "mul", "convert_element_type"
RAMP_WIDTH = 8
_MOST_ENTRIES = 128
_UNWATCHED = "unwatched"


class Slant(NamedTuple):
    site: Site
    values: tuple[int, ...]
    """A smooth function's argument, or a ramp's with its two bounds."""

    @property
    def is_ramp(self) -> bool:
        return len(self.values) > 1

    def place(self, values: dict[int, Any]) -> Float[Array, "..."]:
        if not self.is_ramp:
            return _STEEPNESS[self.site.name] * values[self.values[0]]
        x, a, b = (values[number] for number in self.values)
        return RAMP_WIDTH * (x - (a + b) / 2) / (b - a)


def find_slants(flat: Flat, parameters: int, sites: list[Site]) -> list[Slant]:
    """None that follows a layer, or a jump that a step may hold. None if very many."""
    jumps = {x.operation for x in sites if not (x.continuous or x.is_stop)}
    divisors = _in_divisors(flat)
    sources: dict[int, frozenset[Any]] = {i: frozenset([i]) for i in range(parameters)}
    sources |= {parameters: frozenset([TIME]), parameters + 1: frozenset([STATE])}
    slants = []
    for index, op in enumerate(flat.operations):
        given = frozenset().union(*(sources.get(x, ()) for x in op.inputs))
        if is_layer(op) or index in jumps:
            given |= {_UNWATCHED}
        sources |= dict.fromkeys(op.outputs, given)
        if op.name == "exp" and op.outputs[0] not in divisors:
            continue
        is_smooth = op.name in _STEEPNESS
        values = op.inputs if is_smooth else _ramp(flat, op, sources)
        moves = _UNWATCHED not in given and given & {TIME, STATE}
        if values and moves:
            result: Any = op.eqn.outvars[0].aval
            name, size = op.name if is_smooth else "clip", math.prod(result.shape)
            site = Site(name, index, size, given, continuous=True)
            slants += [Slant(site, values)] * (result.dtype.kind == "f")
    return slants if sum(x.site.size for x in slants) <= _MOST_ENTRIES else []


def _in_divisors(flat: Flat) -> set[int]:
    """The terms and factors of all that is divided by, or raised to a power."""
    found = set()
    for op in reversed(flat.operations):
        if op.name == "div":
            found.add(op.inputs[1])
        elif op.name in _POWERS or (op.name in _PARTS and op.outputs[0] in found):
            found.update(op.inputs)
    return found


def _ramp(flat: Flat, op: Operation, sources: dict[int, Any]) -> tuple[int, ...]:
    """What is clipped, if that is the state's doing, and then its two bounds."""
    values = op.inputs if op.name == "clamp" else ()
    if opposite := {"min": "max", "max": "min"}.get(op.name):
        for inner, bound in op.inputs, op.inputs[::-1]:
            maker = flat.makers.get(inner)
            if maker and maker.name == opposite:
                values = (*maker.inputs, bound)
    moving = [x for x in values if STATE in sources.get(x, ())]
    bounds = [x for x in values if x not in moving]
    return (*moving, *bounds) if len(moving) == 1 else ()
