"""`check`: interpret a program on ranks alone, going on after each fault."""

import collections
import dataclasses
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

from . import syntax as s
from ._errors import (
    STACK_ADVICE,
    Fault,
    LimitFault,
    Position,
    abridged,
    closest,
    counted_as,
    in_order,
    listing,
)
from ._hints import builtin_hint
from ._interpreter import Interpreter
from ._machine import Nudges, Shift
from ._parsing import Parsed, parse_leniently
from ._ranks import Rank
from ._signatures import conform
from ._values import Function, Scope, Tensor, Unknown, Value, expect

MOST_STEPS = 200_000


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `check` found.

    Example:
        ```python
        from jaxhess import tcd

        print(tcd.check("y = 2 * x").inputs)  # ['x']
        ```
    """

    errors: list[Fault]
    """Each has a `message`, and a position `at`."""
    inputs: list[str]
    """The names that the program reads, but has not defined."""
    warnings: list[Fault] = dataclasses.field(default_factory=list)
    """What is valid, but is likely to be a slip."""
    omissions: str = ""
    """What was not checked, if anything."""
    is_empty: bool = False

    @property
    def ok(self) -> bool:
        """Whether there is no error."""
        return not self.errors

    def __repr__(self) -> str:
        return "\n".join([*self.findings(), self.summary()])

    def findings(self) -> list[str]:
        return listing(self.errors, "error") + listing(self.warnings, "warning")

    def summary(self) -> str:
        if self.is_empty:
            return "Nothing was checked: the program is empty."
        counts = counted_as(len(self.errors), "error") if self.errors else "No errors"
        if self.warnings:
            counts += f", {counted_as(len(self.warnings), 'warning')}"
        omissions = f" Not checked: {self.omissions}." if self.omissions else ""
        inputs = f" Inputs: {abridged(', '.join(self.inputs))}." if self.inputs else ""
        return f"{counts}.{omissions}{inputs}"


def check(text: str | os.PathLike[str]) -> Report:
    """Find a program's errors of syntax, names, slots and ranks, without running it.

    Args:
        text: The program, or the `Path` of a TCD or LaTeX file.

    Returns:
        A report: `ok`, `errors`, `warnings`, `inputs` and `omissions`.

    Example:
        ```python
        from jaxhess import tcd

        print(tcd.check("y = 2 * x").ok)  # True
        ```
    """
    return check_parsed(parse_leniently(text))


def check_parsed(parsed: Parsed, inputs: Mapping[str, Value] | None = None) -> Report:
    """With `inputs`, any other name that a statement needs is an error."""
    checker = _Checker(parsed, inputs)
    for statement in parsed.statements:
        checker.attempt(statement.at, checker.execute, statement)
    checker.is_probing = True
    while checker.unprobed:
        node, function = checker.unprobed.popleft()
        if id(node) not in checker.entered:
            slots = function.slots or {}
            values = {
                name: expect(Unknown(), kind, name) for name, kind in slots.items()
            }
            checker.attempt(node.at, function.body, values)
    return Report(
        in_order(checker.faults),
        list(checker.inputs),
        in_order(checker.warnings),
        parsed.omissions,
        is_empty=not (parsed.statements or parsed.faults),
    )


class _Checker(Interpreter):
    """Checks each function at its calls or, if it has none, at the end."""

    def __init__(self, parsed: Parsed, inputs: Mapping[str, Value] | None) -> None:
        super().__init__({name: _outline(x) for name, x in (inputs or {}).items()})
        self.faults, self.inputs = list(parsed.faults), dict[str, None]()
        self.unprobed = collections.deque[tuple[s.Node, Function]]()
        self.entered, self.is_probing = set[int](), False
        self._spoilt, self._knows_inputs = parsed.spoilt, inputs is not None
        self.warnings, self._steps = list[Fault](), 0

    def attempt(self, at: Position, action: Callable[[Any], Any], subject: Any) -> None:
        if self._steps > MOST_STEPS:
            return
        try:
            action(subject)
            return
        except Fault as fault:
            self.faults.append(Fault(fault.message, fault.at or at, fault.caller))
        except RecursionError:
            self.faults.append(Fault(STACK_ADVICE, at))
        if isinstance(subject, s.Binding):
            self.globals[subject.slot.name] = Unknown()

    def evaluate(self, node: s.Expression, scope: Scope, nudges: Nudges = ()) -> Value:
        self._steps += 1
        if self._steps > MOST_STEPS:
            raise LimitFault(
                f"With its calls written out, the program passes the limit of "
                f"{MOST_STEPS:,} operations. Put repeated work into tensors.",
                self.calls[0].at if self.calls else node.at,
            )
        if isinstance(node, s.Call) and isinstance(node.function, s.Name):
            self._warn_if_foreign(node.function, scope)
        return super().evaluate(node, scope, nudges)

    def _warn_if_foreign(self, callee: s.Name, scope: Scope) -> None:
        """No error, since an input may well be called `ode` or `sin`."""
        name = callee.name
        is_known = self.is_bound(name, scope) or name in self._spoilt
        if not is_known and (hint := builtin_hint(name)):
            message = f"`{name}` is not built in, so it must be an input.{hint}"
            self.warnings.append(Fault(message, callee.at))

    def watch(self, node: s.Node, function: Function) -> Function:
        def body(values: dict[str, Value]) -> Value:
            self.entered.add(id(node))
            return function.body(values)

        watched = dataclasses.replace(function, body=body)
        self.unprobed.append((node, watched))
        return watched

    def unbound(self, name: str, scope: Scope) -> Value:
        if name in self._spoilt:
            return Unknown()
        if self._knows_inputs and not self.is_probing:
            return super().unbound(name, scope)
        is_new, self.inputs[name] = name not in self.inputs, None
        if name in self.signatures:
            return conform(Unknown(), self.signatures[name], name)
        if is_new and not self._knows_inputs and len(self.inputs) <= 100:
            _refuse_if_misspelt(name, closest(name, self.visible(scope)))
        return Unknown()

    def recover(self, fault: Fault) -> Value:
        if isinstance(fault, LimitFault):
            raise fault
        self.faults.append(fault)
        return Unknown()

    def compute(self, node: s.Operation, operands: list[Tensor], rank: Rank) -> Tensor:
        return Unknown(rank)

    def index(self, operand: Tensor, indices: list[Any], rank: int) -> Tensor:
        return Unknown(rank)

    def differentiate(
        self, fun: Callable[[Shift], Tensor], like: Tensor, axis: int
    ) -> Tensor:
        ranks = fun(lambda value: value).ndim, like.ndim
        return Unknown(None if None in ranks else sum(ranks))

    def solve(
        self, field: Callable[[Tensor], Tensor], y: Tensor, t0: Tensor, t1: Tensor
    ) -> Tensor:
        return field(Unknown(1))


def _outline(value: Value) -> Value:
    if isinstance(value, Function):
        return dataclasses.replace(value, body=lambda _: Unknown())
    return Unknown(value.ndim)


def _refuse_if_misspelt(name: str, match: str | None) -> None:
    """Only a slip in a long word counts: `t_final` and `y_final` may both be meant."""
    ours, theirs = (
        re.sub(r"\d", "", text).split("_") for text in (name, match or name)
    )
    slips = [pair for pair in zip(ours, theirs, strict=False) if pair[0] != pair[1]]
    if len(ours) == len(theirs) and len(slips) == 1:
        typed, word = slips[0]
        if len(word) >= 4 and (
            sorted(typed) == sorted(word) or closest(typed, [word], 0.8)
        ):
            raise Fault(
                f"`{name}` is not defined. Did you mean `{match}`? If it is an input, "
                f"declare it by a signature, such as `{name}: ^() => []`."
            )
