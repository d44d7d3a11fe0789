"""Whether a field could hide a jump in the state that is neither a site nor a slant."""

import math
from typing import Any

from .flat import Flat, Operation
from .interpret import operations
from .sites import Site, is_layer

# No composition of these can rise steeply between two level stretches.
_GENTLE = """add add_any broadcast_in_dim complex concatenate conj convert_element_type
    copy cos cumsum dot_general dynamic_slice dynamic_update_slice exp gather imag
    jaxhess_sparse mul neg pad real reduce_prod reduce_sum reshape rev scatter
    scatter-add sin slice split square squeeze stack stop_gradient sub tile transpose
    unstack"""
# A field with these is not called on states that the solver did not ask for.
_DEAR = "callback", "ffi", "print", "while"
_MOST_ENTRIES, _MOST_AFTER_LAYERS = 128, 32


def may_hide_jumps(jaxpr: Any, flat: Flat, sites: list[Site]) -> bool:
    """False for a network or a large array, and if a site is warned of in any case."""
    if _is_dear(jaxpr) or not all(x.locatable for x in sites):
        return False
    moving = flat.following([flat.state])
    moved = [op for op in flat.operations if not moving.isdisjoint(op.inputs)]
    layered = flat.following(op.outputs[0] for op in moved if is_layer(op))
    suspects = [op for op in moved if not _is_gentle(op, moving)]
    units = sum(_size(x) for x in suspects if not layered.isdisjoint(x.inputs))
    small = 0 < max(map(_size, suspects), default=0) <= _MOST_ENTRIES
    return small and units <= _MOST_AFTER_LAYERS


def _is_dear(jaxpr: Any) -> bool:
    names = (x.primitive.name for x in operations(jaxpr))
    return bool(jaxpr.effects) or any(x in name for name in names for x in _DEAR)


def _is_gentle(op: Operation, moving: set[int]) -> bool:
    if op.name == "div":
        return op.inputs[1] not in moving
    if op.name == "integer_pow":
        return op.eqn.params["y"] >= 0
    return op.name in _GENTLE.split()


def _size(op: Operation) -> int:
    return max((math.prod(x.aval.shape) for x in op.eqn.outvars), default=0)
