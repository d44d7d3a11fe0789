"""Which sources reach each entry of a linear program's values, read from its jaxpr.

Sources are numbered, and an entry knows only the least and the greatest that reach it.
An operation that is not understood mixes all of its operands' entries.
"""

import dataclasses
from functools import reduce
from typing import Any

import numpy as np

from .moves import MOVES, moved

_ENTRYWISE = "add add_any sub neg mul div select_n copy convert_element_type"
_NOTHING = np.int32(np.iinfo(np.int32).min)


@dataclasses.dataclass(frozen=True, eq=False)
class Reach:
    """Both ends are upper bounds, so that one rule carries each."""

    greatest: np.ndarray
    minus_least: np.ndarray

    @staticmethod
    def of(sources: np.ndarray) -> "Reach":
        return Reach(sources.astype(np.int32), -sources.astype(np.int32))


def comes_only_from(value: Any, sources: np.ndarray | int) -> bool:
    """Whether no other source reaches any entry. Whatever is no `Reach` is constant."""
    if not isinstance(value, Reach):
        return True
    return bool(((value.greatest <= sources) & (value.minus_least <= -sources)).all())


def spread_reach(eqn: Any, operands: list[Any]) -> list[Any]:
    """A rule for `interpret`."""
    if not any(isinstance(x, Reach) for x in operands):
        return [object() for _ in eqn.outvars]
    ends = map(_ends, operands, eqn.invars)
    bounds = (_greatest(eqn, list(end)) for end in zip(*ends, strict=True))
    return list(map(Reach, *bounds))


def _ends(value: Any, var: Any) -> list[np.ndarray]:
    if isinstance(value, Reach):
        return [value.greatest, value.minus_least]
    return [np.broadcast_to(_NOTHING, var.aval.shape)] * 2


def _greatest(eqn: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    name = eqn.primitive.name
    if name in MOVES:
        return moved(eqn, operands)
    if name in _ENTRYWISE.split():
        bound = reduce(np.maximum, operands)
    elif name == "reduce_sum":
        bound = operands[0].max(tuple(eqn.params["axes"]), initial=_NOTHING)
    elif name == "dot_general":
        bound = _of_product(*operands, *eqn.params["dimension_numbers"])
    else:
        bound = max(x.max(initial=_NOTHING) for x in operands)
    return [np.broadcast_to(bound, var.aval.shape) for var in eqn.outvars]


def _of_product(a: np.ndarray, b: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
    def reduced(x: np.ndarray, side: int) -> np.ndarray:
        taken = *batch[side], *summed[side]
        kept = *batch[side], *(axis for axis in range(x.ndim) if axis not in taken)
        x = x.transpose(*kept, *summed[side])
        return np.asarray(x.max(tuple(range(len(kept), x.ndim)), initial=_NOTHING))

    a, b, shared = reduced(a, 0), reduced(b, 1), len(batch[0])
    left = np.expand_dims(a, tuple(range(a.ndim, a.ndim + b.ndim - shared)))
    return np.maximum(left, np.expand_dims(b, tuple(range(shared, a.ndim))))
