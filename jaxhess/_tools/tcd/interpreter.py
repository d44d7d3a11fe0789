"""The meaning of statements, names and expressions.

Checking and running share it. They differ only in what a tensor is, and in whether they
go on after a fault.
"""

import abc
import collections
import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from . import syntax as s
from .calls import Nudges, call, close_over
from .derivatives import Shift, indexed
from .errors import Fault, LimitFault, Position, suggest
from .ranks import Rank, describe, limited, rank_of
from .signatures import conform
from .values import Function, Scope, Tensor, Value, as_tensor, entries, expect, find

MOST_DEPTH, MOST_ORDER = 80, 8


class Interpreter(abc.ABC):
    def __init__(self, inputs: Mapping[str, Value]) -> None:
        ode = Function({"ydot": "function", "y": 1, "t0": 0, "t1": 0}, self._ode)
        self.globals: dict[str, Value] = {"ODE": ode, **inputs}
        self.signatures: dict[str, s.Signature] = {}
        self.calls: list[s.Call] = []
        self._depth = self._order = 0

    @abc.abstractmethod
    def compute(self, node: s.Operation, operands: list[Tensor], rank: Rank) -> Tensor:
        """Apply an operation to operands whose ranks fit it."""

    @abc.abstractmethod
    def index(self, operand: Tensor, indices: list[Any], rank: int) -> Tensor:
        """Each index is a scalar, a slice of scalars, or None for a new axis."""

    @abc.abstractmethod
    def differentiate(
        self, fun: Callable[[Shift], Tensor], like: Tensor, axis: int
    ) -> Tensor:
        """∂/∂ε of `fun(x ↦ x + ε)` at 0, with the axes of ε inserted at `axis`."""

    @abc.abstractmethod
    def solve(
        self, field: Callable[[Tensor], Tensor], y: Tensor, t0: Tensor, t1: Tensor
    ) -> Tensor:
        """The state at `t1`."""

    @abc.abstractmethod
    def recover(self, fault: Fault) -> Value:
        """Raise the fault, or give a value to go on with."""

    def execute(self, statement: s.Statement) -> Value:
        match statement:
            case s.Binding():
                return self.define(statement.slot.name, self.bind(statement, None))
            case s.Signature(name=str(name)):
                self.signatures[name] = statement
                if name in self.globals:
                    self.define(name, self.globals[name])
            case s.Signature():
                pass
            case _:
                return self.evaluate(statement, None)
        return None

    def define(self, name: str, value: Value) -> Value:
        if name in self.signatures:
            signature = self.signatures[name]
            value = conform(value, signature, name)
            value = (
                self.watch(signature, value) if isinstance(value, Function) else value
            )
        self.globals[name] = value
        return value

    def evaluate(self, node: s.Expression, scope: Scope, nudges: Nudges = ()) -> Value:
        self._depth += 1
        try:
            if self._depth > MOST_DEPTH:
                raise self._too_deep(
                    f"Calls and operations nest over {MOST_DEPTH} deep."
                )
            match node:
                case s.Name():
                    return self._look_up(node.name, scope)
                case s.Lambda():
                    return self.watch(node, close_over(self, node, scope)).settled()
                case s.Call():
                    return call(self, node, scope, nudges)
                case s.Indexed():
                    return indexed(self, node, scope, nudges)
            operands = [self.tensor(part, scope) for part in _operands(node)]
            return self.compute(node, operands, limited(rank_of(node, operands)))
        except Fault as fault:
            return self.fail(fault, node.at)
        finally:
            self._depth -= 1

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

    def visible(self, scope: Scope) -> list[str]:
        return [*(entry.name for entry in entries(scope)), *reversed(self.globals)]

    def unbound(self, name: str, scope: Scope) -> Value:
        advice = suggest(name, self.visible(scope))
        raise Fault(
            f"`{name}` has no value. Define it, or pass it as an input.{advice}"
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

    def _look_up(self, name: str, scope: Scope) -> Value:
        if entry := find(scope, name):
            return entry.value
        return self.globals[name] if name in self.globals else self.unbound(name, scope)

    def _ode(self, values: dict[str, Value]) -> Tensor:
        ydot = values["ydot"]
        if ydot.slots not in (None, {"y": 1}, {"y": None}):
            raise Fault(f"`ydot` must have the one open slot `y[:]`, but is `{ydot}`.")

        def field(y: Tensor) -> Tensor:
            return expect(ydot.body({"y": y}), 1, "The result of `ydot`")

        with self.one_order_up():
            return self.solve(field, values["y"], values["t0"], values["t1"])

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


def _operands(node: s.Operation) -> tuple[s.Expression, ...]:
    match node:
        case s.Number():
            return ()
        case s.Signed():
            return (node.operand,)
        case s.Einsum():
            return tuple(factor.operand for factor in node.factors)
    return node.operands
