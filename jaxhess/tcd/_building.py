"""From lark's tree to ours, with the rules that the grammar cannot state."""

import math
from typing import Any

import lark

from . import syntax as s
from ._errors import Fault, Position, quoted, suggest
from ._hints import special_hint
from ._settings import DEFAULTS
from ._sources import Source

MOST_SLOTS = 200

# The fewest and the most operands of each special function.
_ARITIES = {
    **dict.fromkeys(["concat", "stack", "reshape"], (2, math.inf)),
    **dict.fromkeys(["exp", "log", "sin", "cos", "eigvals", "eigvecs"], (1, 1)),
    **dict.fromkeys(["onehot", "pow"], (2, 2)),
    "zeros": (1, math.inf),
}


class Builder:
    """Each method is a rule of the grammar, and takes a position and its parts."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def build(self, tree: Any) -> Any:
        if not isinstance(tree, lark.Tree):
            return tree
        parts = [self.build(child) for child in tree.children]
        at = None if tree.meta.empty else self._at(tree.meta)
        return getattr(self, tree.data)(at, *parts)

    def definition(self, at: Position, target: Any, value: s.Expression) -> s.Binding:
        return s.Binding(at, _as_slot(target), value)

    def setting(self, at: Position, name: str, value: s.Expression) -> s.Binding:
        if (key := f"&{name}") not in DEFAULTS:
            advice = suggest(key, DEFAULTS) or f" They are {quoted(DEFAULTS)}."
            raise Fault(f"`{key}` is no setting.{advice} A variable has no `&`.", at)
        return s.Binding(at, s.Slot(at, key, None), value)

    def declaration(self, at: Position, name: str, rest: s.Signature) -> s.Signature:
        return s.Signature(at, str(name), rest.parameters, rest.result)

    named_result = declaration

    def anonymous(self, at: Position, signature: s.Signature) -> s.Signature:
        return signature

    def signature(self, at: Position, parameters: Any, result: Any) -> s.Signature:
        return s.Signature(at, None, parameters, result)

    def function(self, at: Position, parameters: Any, body: Any) -> s.Lambda:
        return s.Lambda(at, parameters, body)

    def parameters(self, at: Position, *parameters: Any) -> tuple[Any, ...]:
        _require_few(parameters)
        _require_distinct([p for p in parameters if isinstance(p, s.Slot)], "open")
        return parameters

    def binding(self, at: Position, slot: s.Slot, value: Any) -> s.Binding:
        return s.Binding(at, slot, value)

    def slot(self, at: Position, name: str, rank: int | None) -> s.Slot:
        return s.Slot(at, str(name), rank)

    def function_slot(self, at: Position, name: str) -> s.Slot:
        return s.Slot(at, str(name), "function")

    def rank(self, at: Position, *tokens: str) -> int:
        return tokens.count(":")

    def sum(self, at: Position, *parts: Any) -> s.Arithmetic:
        return s.Arithmetic(at, parts[::2], tuple(map(str, parts[1::2])))

    product = sum

    def signed(self, at: Position, sign: str, operand: Any) -> s.Signed:
        return s.Signed(at, str(sign), operand)

    def call(self, at: Position, function: Any, *arguments: s.Binding) -> s.Call:
        _require_few(arguments)
        _require_distinct([argument.slot for argument in arguments], "filled")
        return s.Call(at, function, arguments)

    def indexed(self, at: Position, operand: Any, *indices: Any) -> s.Indexed:
        return s.Indexed(at, operand, indices)

    def slice(self, at: Position, start: Any, stop: Any, step: Any) -> s.Slice:
        return s.Slice(at, start, stop, step)

    def new_axis(self, at: Position, plus: str) -> s.NewAxis:
        return s.NewAxis(at)

    def derivative(self, at: Position, d: str, name: Any, rank: Any) -> s.Derivative:
        if d != "d":
            raise Fault(f"Write `d {name}` for a derivative, or add a comma.", at)
        return s.Derivative(at, s.Slot(self._at(name), str(name), rank))

    def name(self, at: Position, name: Any) -> s.Name:
        return s.Name(self._at(name), str(name))

    def number(self, at: Position, digits: str) -> s.Number:
        if math.isinf(float(digits)):
            raise Fault("This number is too large for floating point.", at)
        return s.Number(at, float(digits))

    def vector(self, at: Position, *operands: Any) -> s.Vector:
        return s.Vector(at, operands)

    def special(self, at: Position, name: str, *operands: Any) -> s.Special:
        if name not in _ARITIES:
            raise Fault(f"`&{name}` is no special function.{special_hint(name)}", at)
        fewest, most = _ARITIES[name]
        if not fewest <= len(operands) <= most:
            count = (
                f"{fewest} operand{'s' * (fewest > 1)}{' or more' * (most > fewest)}"
            )
            raise Fault(f"`&{name}` takes {count}, not {len(operands)}.", at)
        return s.Special(at, str(name), operands)

    def einsum(self, at: Position, *parts: Any) -> s.Einsum:
        return s.Einsum(at, parts[:-1], parts[-1])

    def factor(self, at: Position, operand: Any, labels: Any) -> s.Factor:
        return s.Factor(at, operand, labels or ())

    def labels(self, at: Position, *names: Any) -> tuple[s.Name, ...]:
        return tuple(self.name(at, name) for name in names)

    def _at(self, place: Any) -> Position:
        return self._source.at(place.line, place.column)


def _as_slot(target: s.Node) -> s.Slot:
    match target:
        case s.Slot():
            return target
        case s.Name():
            return s.Slot(target.at, target.name, None)
        case s.Indexed(operand=s.Name(name=name), indices=indices) if all(
            index == s.Slice(target.at, None, None, None) for index in indices
        ):
            return s.Slot(target.at, name, len(indices))
    raise Fault(
        "Only a slot can be defined: `x`, `x[]`, `x[:]` or `f{}`. Build a tensor "
        "whole, as in `x = [1, 2]`, and a function as in `f = ^(x) -> 2 * x`.",
        target.at,
    )


def _require_few(slots: tuple[s.Node, ...]) -> None:
    if len(slots) > MOST_SLOTS:
        raise Fault(f"The limit is {MOST_SLOTS} slots in a list.", slots[MOST_SLOTS].at)


def _require_distinct(slots: list[s.Slot], state: str) -> None:
    seen = set()
    for slot in slots:
        if slot.name in seen:
            raise Fault(f"The slot `{slot.name}` is already {state}.", slot.at)
        seen.add(slot.name)
