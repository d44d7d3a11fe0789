"""The syntax tree. Each node has a position `at`, which comparisons ignore."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Literal, TypeAlias

from .errors import Position

Kind: TypeAlias = int | Literal["function"] | None
"""A slot's annotation: a rank, `{}`, or none."""


@dataclasses.dataclass(frozen=True)
class Node:
    at: Position = dataclasses.field(compare=False, repr=False)

    def __str__(self) -> str:
        from .printing import unparse

        return unparse(self)


@dataclasses.dataclass(frozen=True)
class Slot(Node):
    name: str
    kind: Kind


@dataclasses.dataclass(frozen=True)
class Binding(Node):
    """A definition, a bound slot or an argument."""

    slot: Slot
    value: "Expression"


@dataclasses.dataclass(frozen=True)
class Number(Node):
    value: float


@dataclasses.dataclass(frozen=True)
class Name(Node):
    name: str


@dataclasses.dataclass(frozen=True)
class Vector(Node):
    """A list, `[a, b]`."""

    operands: tuple["Expression", ...]


@dataclasses.dataclass(frozen=True)
class Signed(Node):
    sign: str
    operand: "Expression"


@dataclasses.dataclass(frozen=True)
class Arithmetic(Node):
    """A sum or a product, from left to right."""

    operands: tuple["Expression", ...]
    operators: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Special(Node):
    """`&name(...)`, other than `&es`."""

    name: str
    operands: tuple["Expression", ...]


@dataclasses.dataclass(frozen=True)
class Factor(Node):
    operand: "Expression"
    labels: tuple[Name, ...]


@dataclasses.dataclass(frozen=True)
class Einsum(Node):
    factors: tuple[Factor, ...]
    labels: tuple[Name, ...]


@dataclasses.dataclass(frozen=True)
class Slice(Node):
    start: "Expression | None"
    stop: "Expression | None"
    step: "Expression | None"


@dataclasses.dataclass(frozen=True)
class NewAxis(Node):
    """The index `+`."""


@dataclasses.dataclass(frozen=True)
class Derivative(Node):
    """The index `d slot`."""

    slot: Slot


@dataclasses.dataclass(frozen=True)
class Indexed(Node):
    operand: "Expression"
    indices: tuple["Expression | Slice | NewAxis | Derivative", ...]


@dataclasses.dataclass(frozen=True)
class Call(Node):
    function: "Expression"
    arguments: tuple[Binding, ...]


@dataclasses.dataclass(frozen=True)
class Lambda(Node):
    parameters: tuple[Slot | Binding, ...]
    body: "Expression"


@dataclasses.dataclass(frozen=True)
class Signature(Node):
    name: str | None
    parameters: tuple[Slot | Binding, ...]
    result: "int | Signature"


Operation: TypeAlias = Number | Vector | Signed | Arithmetic | Special | Einsum
Expression: TypeAlias = Operation | Name | Indexed | Call | Lambda
Statement: TypeAlias = Expression | Binding | Signature


@dataclasses.dataclass(frozen=True)
class Program(Node):
    statements: tuple[Statement, ...]


def children(node: Node) -> Iterator[Node]:
    """The nodes directly below this one."""
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        parts = value if isinstance(value, tuple) else [value]
        yield from (part for part in parts if isinstance(part, Node))


def argument_of(node: Expression, name: str) -> tuple[Call, Binding] | None:
    """The chain of calls under any brackets, and its last argument of this name."""
    while isinstance(node, Indexed):
        node = node.operand
    chain = node
    while isinstance(chain, Call) and isinstance(node, Call):
        for argument in node.arguments:
            if argument.slot.name == name:
                return chain, argument
        node = node.function
    return None


def free_names(node: Node) -> frozenset[str]:
    """The names that a node reads from around it."""
    # Calls ask at every evaluation, and hashing a node would walk it too.
    known = vars(node)
    if "_free_names" not in known:
        known["_free_names"] = _free_names(node)
    return known["_free_names"]


def _free_names(node: Node) -> frozenset[str]:
    def before(names: frozenset[str], part: Slot | Binding) -> frozenset[str]:
        slot = part.slot if isinstance(part, Binding) else part
        return names - {slot.name} | free_names(part)

    match node:
        case Name():
            return frozenset([node.name])
        case Lambda():
            body = free_names(node.body)
            return functools.reduce(before, node.parameters[::-1], body)
        case Call():
            names = functools.reduce(before, node.arguments[::-1], frozenset())
            return names | free_names(node.function)
        case Einsum():
            return frozenset().union(*(free_names(f.operand) for f in node.factors))
    names = frozenset().union(*map(free_names, children(node)))
    if isinstance(node, Indexed):
        varied = {i.slot.name for i in node.indices if isinstance(i, Derivative)}
        names |= {name for name in varied if not argument_of(node, name)}
    return names
