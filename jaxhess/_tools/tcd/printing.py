"""From a syntax tree back to text, which parses to the same tree."""

from collections.abc import Iterable

from . import syntax as s

_LAMBDA, _SUM, _PRODUCT, _SIGNED, _POSTFIX = range(5)


def unparse(node: s.Node) -> str:
    match node:
        case s.Program():
            return "\n".join(map(_statement, node.statements))
        case s.Signature():
            name = "" if node.name is None else f"{node.name}: "
            result = node.result
            result = annotation(result) if isinstance(result, int) else result
            return f"{name}^({_list(node.parameters)}) => {result}"
        case s.Lambda():
            return f"^({_list(node.parameters)}) -> {node.body}"
        case s.Binding():
            return f"{node.slot} = {node.value}"
        case s.Slot():
            return node.name + annotation(node.kind)
        case s.Call():
            return f"{_within(node.function, _POSTFIX)}({_list(node.arguments)})"
        case s.Indexed():
            return f"{_within(node.operand, _POSTFIX)}[{_list(node.indices, _SUM)}]"
        case s.Slice():
            bounds = (node.start, node.stop, node.step)[: 3 if node.step else 2]
            return ":".join(_within(bound, _SUM) if bound else "" for bound in bounds)
        case s.NewAxis():
            return "+"
        case s.Derivative():
            return f"d {node.slot}"
        case s.Arithmetic():
            first, *rest = (_within(x, _level(node) + 1) for x in node.operands)
            pairs = zip(node.operators, rest, strict=True)
            return first + "".join(f" {operator} {text}" for operator, text in pairs)
        case s.Signed():
            return node.sign + _within(node.operand, _SIGNED)
        case s.Special():
            return f"&{node.name}({_list(node.operands, _SUM)})"
        case s.Einsum():
            return f"&es({'; '.join(map(str, node.factors))} -> {_list(node.labels)})"
        case s.Factor():
            labels = f" @ {_list(node.labels)}" if node.labels else ""
            return _within(node.operand, _SUM) + labels
        case s.Vector():
            return f"[{_list(node.operands, _SUM)}]"
        case s.Number():
            return repr(node.value).removesuffix(".0")
        case s.Name():
            return node.name
    raise TypeError(f"{type(node).__name__} is no node of TCD's syntax tree.")


def annotation(kind: s.Kind) -> str:
    if isinstance(kind, int):
        return f"[{','.join(':' * kind)}]"
    return "{}" if kind else ""


def _statement(node: s.Statement) -> str:
    text = str(node)
    # A leading sign would continue the line above.
    return f"({text})" if text[0] in "+-" else text


def _list(nodes: Iterable[s.Node], level: int = _LAMBDA) -> str:
    return ", ".join(_within(node, level) for node in nodes)


def _within(node: s.Node, level: int) -> str:
    return unparse(node) if _level(node) >= level else f"({unparse(node)})"


def _level(node: s.Node) -> int:
    if isinstance(node, s.Arithmetic):
        return _SUM if node.operators[0] in "+-" else _PRODUCT
    return {s.Lambda: _LAMBDA, s.Signed: _SIGNED}.get(type(node), _POSTFIX)
