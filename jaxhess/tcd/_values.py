"""What expressions stand for, and the scopes in which names find them."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

from ._errors import Fault, Position, quoted, suggest
from ._hints import ode_slot_hint
from .syntax import Binding, Kind, Slot, _annotation

Tensor: TypeAlias = Any
"""An array or, while checking, an `Unknown`."""
Value: TypeAlias = Any
"""A tensor or a `Function`."""


@dataclasses.dataclass(frozen=True)
class Unknown:
    """A tensor of which the checker has only the rank. Without one, it is any value."""

    ndim: int | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    slots: Mapping[str, Kind] | None
    """The open ones, or None if the checker cannot know them."""
    body: Callable[[dict[str, Value]], Value]
    closed: frozenset[str] = frozenset()
    """The slots that are bound, or filled already."""

    def __str__(self) -> str:
        return f"^({', '.join(self.spelt_slots())})"

    def spelt_slots(self) -> list[str]:
        return [name + _annotation(kind) for name, kind in (self.slots or {}).items()]

    def settled(self) -> Value:
        """A function with no open slots is its value."""
        return self if self.slots else self.body({})

    def kind_of(self, name: str) -> Kind:
        """The annotation of a slot that a call is about to fill."""
        if self.slots is None or name in self.slots:
            return (self.slots or {}).get(name)
        problem = "is already bound" if name in self.closed else "does not exist"
        hint = ode_slot_hint(name) if "ydot" in self.slots else ""
        raise Fault(
            f"The slot `{name}` {problem}. The open slots are "
            f"{quoted(self.spelt_slots())}.{hint or suggest(name, self.slots)}"
        )


ANY_FUNCTION = Function(None, lambda _: Unknown())


def expect(value: Value, kind: Kind, what: str, at: Position | None = None) -> Value:
    """The value, if it fits an annotation. An unknown one learns from that."""
    if kind is None:
        return value
    if isinstance(value, Unknown) and value.ndim is None:
        return ANY_FUNCTION if kind == "function" else Unknown(kind)
    if kind != "function":
        if as_tensor(value, what, at).ndim != kind:
            raise Fault(f"{what} must have rank {kind}, but has rank {value.ndim}.", at)
    elif not isinstance(value, Function):
        raise Fault(f"{what} must be a function, but is a tensor.", at)
    return value


def as_tensor(value: Value, what: str, at: Position | None = None) -> Tensor:
    if isinstance(value, Function):
        slots = quoted(value.spelt_slots())
        advice = f"Fill its open slots: {slots}." if slots else "Call it."
        raise Fault(f"{what} must be a tensor, but is a function. {advice}", at)
    return value


def open_slots(parameters: tuple[Slot | Binding, ...]) -> dict[str, Kind]:
    return {slot.name: slot.kind for slot in parameters if isinstance(slot, Slot)}


class Entry(NamedTuple):
    """The innermost slot of a scope."""

    name: str
    value: Value
    outer: "Scope"
    binding: Binding | None = None
    """How to compute the value again, unless the slot was open."""
    shifts: tuple[Callable[[Tensor], Tensor], ...] = ()
    """What derivatives have added to it since."""


Scope: TypeAlias = Entry | None


def entries(scope: Scope) -> Iterator[Entry]:
    while scope is not None:
        yield scope
        scope = scope.outer


def find(scope: Scope, name: str) -> Entry | None:
    return next((entry for entry in entries(scope) if entry.name == name), None)
