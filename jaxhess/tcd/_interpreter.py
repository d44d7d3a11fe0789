"""The meaning of statements, names and expressions.

Checking and running share it. They differ only in what a tensor is, and in whether they
go on after a fault.
"""

import abc
from collections.abc import Callable, Mapping

from . import syntax as s
from ._calls import call, close_over
from ._derivatives import indexed
from ._errors import Fault, suggest
from ._hints import builtin_hint
from ._machine import Machine, Nudges
from ._ranks import Rank, limited, rank_of
from ._signatures import conform
from ._values import Function, Scope, Tensor, Value, entries, expect, find

MOST_DEPTH = 80


class Interpreter(Machine):
    def __init__(self, inputs: Mapping[str, Value]) -> None:
        ode = Function({"ydot": "function", "y": 1, "t0": 0, "t1": 0}, self._ode)
        super().__init__({"ODE": ode, **inputs})
        self._depth = 0

    @abc.abstractmethod
    def compute(self, node: s.Operation, operands: list[Tensor], rank: Rank) -> Tensor:
        """Apply an operation to operands whose ranks fit it."""

    @abc.abstractmethod
    def solve(
        self, field: Callable[[Tensor], Tensor], y: Tensor, t0: Tensor, t1: Tensor
    ) -> Tensor:
        """The state at `t1`."""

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

    def visible(self, scope: Scope) -> list[str]:
        return [*(entry.name for entry in entries(scope)), *reversed(self.globals)]

    def unbound(self, name: str, scope: Scope) -> Value:
        advice = builtin_hint(name) or suggest(name, self.visible(scope))
        raise Fault(
            f"`{name}` has no value. Define it, or pass it as an input.{advice}"
        )

    def _look_up(self, name: str, scope: Scope) -> Value:
        if entry := find(scope, name):
            return entry.value
        return self.globals[name] if name in self.globals else self.unbound(name, scope)

    def _ode(self, values: dict[str, Value]) -> Tensor:
        ydot = values["ydot"]
        if ydot.slots not in (None, {"y": 1}, {"y": None}):
            raise Fault(
                f"`ydot` must have the one open slot `y[:]`, but is `{ydot}`. Fill the "
                "others, as in `ydot = f(k = 1)`. For time, add a state of rate 1."
            )

        def field(y: Tensor) -> Tensor:
            return expect(ydot.body({"y": y}), 1, "The result of `ydot`")

        with self.one_order_up():
            return self.solve(field, values["y"], values["t0"], values["t1"])


def _operands(node: s.Operation) -> tuple[s.Expression, ...]:
    match node:
        case s.Number():
            return ()
        case s.Signed():
            return (node.operand,)
        case s.Einsum():
            return tuple(factor.operand for factor in node.factors)
    return node.operands
