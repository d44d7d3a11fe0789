"""The rank of each operation's result. None stands for a rank that is not known."""

from collections.abc import Sequence

from . import syntax as s
from ._errors import Fault, suggest
from ._values import Tensor, expect

MOST_AXES = 16

Rank = int | None


def rank_of(node: s.Operation, operands: Sequence[Tensor]) -> Rank:
    match node:
        case s.Number():
            return 0
        case s.Vector():
            return _plus(_common(node.operands, operands, "A list's entries"), 1)
        case s.Einsum():
            return _einsum(node, operands)
        case s.Special(name="concat" | "stack"):
            _require(node, operands, 0, slice(1))
            rank = _common(node.operands[1:], operands[1:], "The parts")
            if (node.name, rank) == ("concat", 0):
                raise Fault("`&concat` cannot join scalars. Use a list, or `&stack`.")
            return _plus(rank, node.name == "stack")
        case s.Special(name="reshape"):
            _require(node, operands, 0, slice(1, None))
            return len(operands) - 1
        case s.Special(name="zeros" | "onehot"):
            _require(node, operands, 0, slice(None))
            return len(operands) if node.name == "zeros" else 1
        case s.Special(name="eigvals" | "eigvecs"):
            _require(node, operands, 2, slice(None))
            return 1 if node.name == "eigvals" else 2
        case s.Signed():
            return operands[0].ndim
    return _elementwise(node.operands, operands)


def indexed_rank(node: s.Indexed, operand: Tensor) -> int:
    """The rank that the indices leave, before any derivative adds to it."""
    indices = [i for i in node.indices if not isinstance(i, s.Derivative)]
    count = sum(not isinstance(i, s.NewAxis) for i in indices)
    if operand.ndim not in (None, count):
        raise Fault(
            f"{describe(node.operand)} has rank {operand.ndim}, but these brackets "
            f"index {count} {'axis' if count == 1 else 'axes'}. Give each axis an "
            "integer or a slice."
        )
    return sum(isinstance(i, s.Slice | s.NewAxis) for i in indices)


def limited(rank: Rank) -> Rank:
    if (rank or 0) > MOST_AXES:
        raise Fault(f"This has {rank} axes, but the limit is {MOST_AXES}.")
    return rank


def describe(node: s.Node) -> str:
    match node:
        case s.Name():
            return f"`{node.name}`"
        case s.Call(function=s.Name(name=name)):
            return f"The result of `{name}`"
    return "This"


def _require(
    node: s.Special, operands: Sequence[Tensor], rank: int, part: slice
) -> None:
    for operand, place in zip(operands[part], node.operands[part], strict=True):
        expect(operand, rank, f"This operand of `&{node.name}`", place.at)


def _elementwise(nodes: Sequence[s.Node], operands: Sequence[Tensor]) -> Rank:
    kept = [i for i, operand in enumerate(operands) if operand.ndim != 0]
    parts = [nodes[i] for i in kept], [operands[i] for i in kept]
    return _common(*parts, "Operands that are not scalars") if kept else 0


def _common(nodes: Sequence[s.Node], operands: Sequence[Tensor], what: str) -> Rank:
    rank = None
    for node, operand in zip(nodes, operands, strict=True):
        if rank is None:
            rank = operand.ndim
        elif operand.ndim not in (None, rank):
            raise Fault(
                f"{what} must have one rank, but this has rank {operand.ndim} after "
                f"rank {rank}. The index `+` adds an axis.",
                node.at,
            )
    return rank


def _einsum(node: s.Einsum, operands: Sequence[Tensor]) -> int:
    for factor, operand in zip(node.factors, operands, strict=True):
        if operand.ndim not in (None, len(factor.labels)):
            raise Fault(
                f"This factor has rank {operand.ndim}, but names {len(factor.labels)} "
                "after `@`. Give each axis one index.",
                factor.at,
            )
    names = {label.name for factor in node.factors for label in factor.labels}
    if max(len(names), len(operands)) > MOST_AXES:
        raise Fault(f"The limit for `&es` is {MOST_AXES} factors and as many indices.")
    for i, label in enumerate(node.labels):
        if label.name not in names:
            advice = suggest(label.name, names)
            raise Fault(f"The index `{label}` is on no factor.{advice}", label.at)
        if label in node.labels[:i]:
            raise Fault(f"The result has the index `{label}` twice.", label.at)
    return len(node.labels)


def _plus(rank: Rank, more: int) -> Rank:
    return None if rank is None else rank + more
