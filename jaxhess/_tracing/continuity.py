"""Prove that a choice, like `where(z > 0, z, 0.1 * z)`, joins its two sides.

Both sides are simplified at the boundary, entry by entry. What is not proved counts as
a jump, which is right too, but slower.
"""

import math
import operator
from typing import Any

import numpy as np

from .flat import Flat, Operation
from .switches import COMPARISONS

Term = float | tuple[Any, ...]
"""A number, a value that is not looked into as (its number,), or (name, *terms)."""

_DEPTH = 8
_IN_NUMPY = "add abs exp expm1 log log1p sin cos tanh sqrt square power"
_FOLDS: dict[str, Any] = {
    **{name: getattr(operator, name) for name in ("sub", "mul", "neg", *COMPARISONS)},
    **{name: getattr(np, name) for name in _IN_NUMPY.split()},
    **{"div": np.divide, "max": np.maximum, "min": np.minimum, "not": np.logical_not},
    **{"pow": np.power, "square_root": np.sqrt},
}


def copied(flat: Flat, number: int) -> int:
    """The value that this one only converts, or spreads from a scalar."""
    op = flat.makers.get(number)
    return copied(flat, op.inputs[0]) if op and _copies(flat, op) else number


def sides(flat: Flat, test: Operation, number: int) -> tuple[Term, Term]:
    """A value where the comparison or `sign` changes: just above, and just below."""
    boundary = _boundary(flat, test.inputs)
    outcomes = (1.0, -1.0) if test.name == "sign" else (1.0, 0.0)
    if test.name in ("lt", "le"):
        outcomes = outcomes[::-1]
    above, below = (
        _simplified(flat, number, boundary | {test.outputs[0]: outcome}, _DEPTH)
        for outcome in outcomes
    )
    return above, below


def meet_at(flat: Flat, place: tuple[int, ...], pair: tuple[int, ...]) -> bool:
    """Whether two values are equal where those of `place` are. One alone meets zero."""
    terms = (_simplified(flat, x, _boundary(flat, place), _DEPTH) for x in pair)
    return agree(*(*terms, 0.0)[:2])


def agree(a: Term, b: Term) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-15)
    return a == b


def _boundary(flat: Flat, pair: tuple[int, ...]) -> dict[int, Term]:
    left, *right = (copied(flat, x) for x in pair)
    if right and left in flat.constants:
        left, right = right[0], [left]
    return {left: _simplified(flat, right[0], {}, _DEPTH) if right else 0.0}


def _copies(flat: Flat, op: Operation) -> bool:
    if op.name == "convert_element_type":
        source, target = (x[0].aval.dtype for x in (op.eqn.invars, op.eqn.outvars))
        return source.kind != "f" or target.kind == "f"
    if op.name != "broadcast_in_dim":
        return False
    # `vmap` spreads again what has been spread.
    maker = flat.makers.get(op.inputs[0])
    again = maker is not None and maker.name == op.name and _copies(flat, maker)
    return again or op.first_type.ndim == 0


def _simplified(flat: Flat, number: int, known: dict[int, Term], depth: int) -> Term:
    number = copied(flat, number)
    if number in known:
        return known[number]
    if number in flat.constants and np.ndim(flat.constants[number]) == 0:
        value = flat.constants[number]
        return (number,) if np.iscomplexobj(value) else float(value)
    op = flat.makers.get(number)
    if not (op and depth and op.name in (*_FOLDS, "select_n", "integer_pow")):
        return (number,)
    terms = [_simplified(flat, x, known, depth - 1) for x in op.inputs]
    if op.name == "integer_pow":
        return _folded("pow", terms[0], float(op.eqn.params["y"]))
    return _folded(op.name, *terms)


def _folded(name: str, *terms: Term) -> Term:
    match name, *terms:
        case "select_n", float(choice), *cases:
            return cases[int(choice)]
        case "select_n", _, a, b if agree(a, b):
            return a
        case _, a, b if name in COMPARISONS and a == b:
            return name, a, b
        case _ if all(isinstance(x, float) for x in terms):
            with np.errstate(all="ignore"):
                return float(_FOLDS[name](*terms))
        case ("mul", 0.0, _) | ("mul", _, 0.0) | ("div" | "pow" | "power", 0.0, _):
            return 0.0
        case "sub", a, b if a == b:
            return 0.0
        case ("add" | "sub", x, 0.0) | ("add", 0.0, x):
            return x
        case ("mul" | "div", x, 1.0) | ("mul", 1.0, x):
            return x
    return name, *terms
