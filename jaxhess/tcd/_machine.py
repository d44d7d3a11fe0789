"""The part of an interpreter that calls and derivatives work with."""

import abc
import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from . import syntax as s
from ._errors import Fault, LimitFault, Position
from ._ranks import describe
from ._values import Function, Scope, Tensor, Value, as_tensor, expect, find

MOST_ORDER = 8

Nudges: TypeAlias = tuple[tuple[s.Binding, Callable[[Value], Value]], ...]
"""What derivatives do to the arguments of a chain of calls."""
Shift: TypeAlias = Callable[[Tensor], Tensor]


class Machine(abc.ABC):
    def __init__(self, globals: dict[str, Value]) -> None:
        self.globals = globals
        self.signatures: dict[str, s.Signature] = {}
        self.calls: list[s.Call] = []
        self._order = 0

    @abc.abstractmethod
    def evaluate(self, node: s.Expression, scope: Scope, nudges: Nudges = ()) -> Value:
        """An expression's value in a scope."""

    @abc.abstractmethod
    def index(self, operand: Tensor, indices: list[Any], rank: int) -> Tensor:
        """Each index is a scalar, a slice of scalars, or None for a new axis."""

    @abc.abstractmethod
    def differentiate(
        self, fun: Callable[[Shift], Tensor], like: Tensor, axis: int
    ) -> Tensor:
        """∂/∂ε of `fun(x ↦ x + ε)` at 0, with the axes of ε inserted at `axis`."""

    @abc.abstractmethod
    def recover(self, fault: Fault) -> Value:
        """Raise the fault, or give a value to go on with."""

    def tensor(self, node: s.Expression, scope: Scope, nudges: Nudges = ()) -> Tensor:
        value = self.evaluate(node, scope, nudges)
        try:
            return as_tensor(value, describe(node))
        except Fault as fault:
            return self.fail(fault, node.at)

    def bind(self, binding: s.Binding, scope: Scope, kind: s.Kind = None) -> Value:
        """A binding's value, which must fit its annotation and that of the callee."""
        value, slot = self.evaluate(binding.value, scope), binding.slot
        try:
            value = expect(value, slot.kind, f"`{slot}`")
            return expect(value, kind, f"The slot `{slot.name}`")
        except Fault as fault:
            return self.fail(fault, slot.at)

    def fail(self, fault: Fault, at: Position) -> Value:
        fault.at = fault.at or at
        fault.caller = fault.caller or (self.calls[0].at if self.calls else None)
        return self.recover(fault)

    def watch(self, node: s.Node, function: Function) -> Function:
        """Every function that a program makes passes through here."""
        return function

    def is_bound(self, name: str, scope: Scope) -> bool:
        return (
            bool(find(scope, name)) or name in self.globals or name in self.signatures
        )

    @contextlib.contextmanager
    def one_order_up(self) -> Iterator[None]:
        """Each derivative or solve inside another multiplies the work."""
        self._order += 1
        try:
            if self._order > MOST_ORDER:
                raise self._too_deep(
                    f"Derivatives and solves nest over {MOST_ORDER} deep."
                )
            yield
        finally:
            self._order -= 1

    def _too_deep(self, message: str) -> LimitFault:
        """With no conditionals, every recursion ends up here."""
        places = collections.Counter(map(id, self.calls))
        for node in self.calls:
            if places[id(node)] > 2:
                name = node.function if isinstance(node.function, s.Name) else None
                who = f"`{name}`" if name else "This function"
                return LimitFault(
                    f"{who} calls itself, and TCD has no recursion.", node.at
                )
        return LimitFault(f"{message} That is the limit.")
