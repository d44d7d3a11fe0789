"""The syntax tree. Each node has a position `at`, which comparisons ignore.

Example:
    ```python
    from jaxhess import tcd

    [statement] = tcd.parse("y = 2").statements
    print(isinstance(statement, tcd.syntax.Binding), statement.value.value)  # True 2.0
    ```
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Literal, TypeAlias

from ._errors import Position

Kind: TypeAlias = int | Literal["function"] | None
"""A slot's annotation: a rank, `{}`, or none."""

_LAMBDA, _SUM, _PRODUCT, _SIGNED, _POSTFIX = range(5)


@dataclasses.dataclass(frozen=True)
class Node:
    at: Position = dataclasses.field(compare=False, repr=False)

    def __str__(self) -> str:
        return _unparse(self)


@dataclasses.dataclass(frozen=True)
class Slot(Node):
    name: str
    kind: Kind


@dataclasses.dataclass(frozen=True)
class Binding(Node):
    """A definition, a bound slot, an argument or, if named `&...`, a setting."""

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


def _unparse(node: Node) -> str:
    """Text that parses to the same tree."""
    match node:
        case Program():
            return "\n".join(map(_statement, node.statements))
        case Signature():
            name = "" if node.name is None else f"{node.name}: "
            result = node.result
            result = _annotation(result) if isinstance(result, int) else result
            return f"{name}^({_list(node.parameters)}) => {result}"
        case Lambda():
            return f"^({_list(node.parameters)}) -> {node.body}"
        case Binding():
            return f"{node.slot} = {node.value}"
        case Slot():
            return node.name + _annotation(node.kind)
        case Call():
            return f"{_within(node.function, _POSTFIX)}({_list(node.arguments)})"
        case Indexed():
            return f"{_within(node.operand, _POSTFIX)}[{_list(node.indices, _SUM)}]"
        case Slice():
            bounds = (node.start, node.stop, node.step)[: 3 if node.step else 2]
            return ":".join(_within(bound, _SUM) if bound else "" for bound in bounds)
        case NewAxis():
            return "+"
        case Derivative():
            return f"d {node.slot}"
        case Arithmetic():
            first, *rest = (_within(x, _level(node) + 1) for x in node.operands)
            pairs = zip(node.operators, rest, strict=True)
            return first + "".join(f" {operator} {text}" for operator, text in pairs)
        case Signed():
            return node.sign + _within(node.operand, _SIGNED)
        case Special():
            return f"&{node.name}({_list(node.operands, _SUM)})"
        case Einsum():
            return f"&es({'; '.join(map(str, node.factors))} -> {_list(node.labels)})"
        case Factor():
            labels = f" @ {_list(node.labels)}" if node.labels else ""
            return _within(node.operand, _SUM) + labels
        case Vector():
            return f"[{_list(node.operands, _SUM)}]"
        case Number():
            return repr(node.value).removesuffix(".0")
        case Name():
            return node.name
    raise TypeError(f"{type(node).__name__} is no node of TCD's syntax tree.")


def _annotation(kind: Kind) -> str:
    if isinstance(kind, int):
        return f"[{','.join(':' * kind)}]"
    return "{}" if kind else ""


def _statement(node: Statement) -> str:
    text = str(node)
    # A leading sign would continue the line above.
    return f"({text})" if text[0] in "+-" else text


def _list(nodes: Iterable[Node], level: int = _LAMBDA) -> str:
    return ", ".join(_within(node, level) for node in nodes)


def _within(node: Node, level: int) -> str:
    return _unparse(node) if _level(node) >= level else f"({_unparse(node)})"


def _level(node: Node) -> int:
    if isinstance(node, Arithmetic):
        return _SUM if node.operators[0] in "+-" else _PRODUCT
    return {Lambda: _LAMBDA, Signed: _SIGNED}.get(type(node), _POSTFIX)
