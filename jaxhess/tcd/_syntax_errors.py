"""What to say of a statement that the grammar refuses."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from lark import Token

from . import syntax as s
from ._hints import EINSUM, ODE_CALL, builtin_hint

CLOSERS = {"(": ")", "[": "]", "{": "}"}

_FUNCTION = "A function is written `f = ^(x) -> 2 * x`."
_ARROW = "A function's body follows `->`. Only a signature has `=>`."
_NO_CONDITIONS = "TCD has no comparisons, conditions or loops."
_LOOKALIKES = {"–": "-", "‐": "-", "‑": "-", "—": "-", "ˆ": "^", "∗": "*", "×": "*"}
_LOOKALIKES |= {"·": "*", "→": "->", "⇒": "=>", "λ": "^"}
_STRAYS = {
    ".": "TCD has no modules or attributes: write `&exp(x)` for `np.exp(x)`, and "
    "`&es(m @ i, j -> j, i)` for `m.T`.",
    **dict.fromkeys("'\"", f"TCD has no strings or primes. A product is `{EINSUM}`."),
    **dict.fromkeys("<>!?", _NO_CONDITIONS),
    "%": "A comment begins with `#`. TCD has no remainder or percentage.",
    "\\": f"A line that ends in an operator goes on by itself. {_FUNCTION}",
    "|": "An absolute value is `&pow(x * x, 0.5)`.",
}
_PAIRS = {
    ":=": "A definition is written with `=`, not `:=`.",
    "**": "A power is written `&pow(base, exponent)`.",
    "==": _NO_CONDITIONS,
    "[]": "A list needs an entry. An empty vector is `&zeros(0)`.",
    **dict.fromkeys(["//", "/*"], "A comment begins with `#`, and `/` divides."),
    **dict.fromkeys([",)", ",]"], "Remove the comma before it."),
    **dict.fromkeys([";->", ",->"], "Remove the separator before it."),
    **{f"{sign}=": f"Write `x = x {sign} ...`." for sign in "+-*/"},
}


class Context(NamedTuple):
    """A statement, as far as the parser could follow it."""

    before: Sequence[Token]
    opened: Sequence[int]
    """Where in `before` the brackets are that are still open."""
    is_unclosed: bool
    """Whether the rest of the text never closes the innermost."""
    earlier: Sequence[s.Statement]

    @property
    def bracket(self) -> Token:
        return self.before[self.opened[-1]]

    @property
    def head(self) -> list[Token]:
        """The two tokens before the innermost open bracket, if that is round."""
        if not self.opened or self.bracket != "(":
            return []
        return list(self.before[max(self.opened[-1] - 2, 0) : self.opened[-1]])

    @property
    def in_es(self) -> bool:
        return self.head == ["&", "es"]


def can_end(token: Token) -> bool:
    return token.type in ("NAME", "NUMBER", "ES") or token in CLOSERS.values()


def unexpected(token: Token, context: Context) -> str:
    if token.type == "STRAY":
        return _stray(token)
    hint = "No statement begins with it."
    if token in ("/", ";"):
        hint += " Remove it, or begin a comment with `#`."
    for rule in _RULES if context.before else ():
        if hint := rule(token, context):
            break
    return f"Unexpected `{token[:40]}`. {hint}"


def cut_short(context: Context) -> tuple[str, Token]:
    """The message and its place, when the text ends too soon."""
    if context.opened:
        bracket = context.bracket
        return f"This `{bracket}` is never closed. Add `{CLOSERS[bracket]}`.", bracket
    last = context.before[-1]
    hint = _ARROW if "=>" in context.before else "Finish it, or remove that."
    hint = _bare_special(context) or hint
    return f"The statement is cut short after `{last}`. {hint}", last


def _in_brackets(token: Token, context: Context) -> str | None:
    is_closer = token in CLOSERS.values()
    if not context.opened:
        return "No bracket is open. Remove it." if is_closer else None
    bracket = context.bracket
    closer = CLOSERS[bracket]
    is_past = token.line != bracket.line or (token in ("->", ";") and not context.in_es)
    if (token != closer) if is_closer else (context.is_unclosed and is_past):
        return f"The `{bracket}` of line {bracket.line} is still open. Add `{closer}`."
    return None


def _in_pair(token: Token, context: Context) -> str | None:
    previous = context.before[-1]
    if token == "{":
        return "Only a slot has `{}`. Pass a function by its name. A list is `[a, b]`."
    is_power = token == "^" and can_end(previous)
    return _PAIRS.get("**" if is_power else previous + token)


def _bare_special(context: Context) -> str | None:
    if list(context.before[-2:-1]) != ["&"]:
        return None
    name = context.before[-1]
    return builtin_hint(name).strip() or f"Operands go in brackets: `&{name}(...)`."


def _in_special(token: Token, context: Context) -> str | None:
    if context.in_es:
        if token in (")", "=>") and "->" not in context.before[context.opened[-1] :]:
            return (
                f"`&es` ends with `->` and the indices of its result: `{EINSUM}`, or "
                "`&es(v @ i ->)` for a scalar."
            )
        return f"Put `;` between factors and `,` between indices: `{EINSUM}`."
    if context.head[:1] == ["&"] and token == "=":
        hint = builtin_hint(context.head[-1]) or " Call your own functions without `&`."
        return f"Nothing after `&` takes named operands.{hint}"
    return _bare_special(context)


def _in_function(token: Token, context: Context) -> str | None:
    before = context.before
    if token == ";":
        return None
    if list(before[1:2]) == [":"] and not context.opened:
        return f"A signature is written `f: ^(x[:]) => []`. {_FUNCTION}"
    if token == "=>" or "=>" in before:
        return f"{_ARROW} {_FUNCTION}"
    is_foreign = before[-1] in ("def", "lambda", "function")
    if token == "->" or is_foreign or before[-1] == "^" or _ends_slots(before):
        return _FUNCTION
    return None


def _ends_slots(tokens: Sequence[Token]) -> bool:
    """Whether the last tokens are `^(...)`."""
    depth = 0
    for i in reversed(range(1, len(tokens))):
        depth += (tokens[i] == ")") - (tokens[i] == "(")
        if depth == 0:
            return tokens[i] == "(" and tokens[i - 1] == "^"
    return False


def _in_call(token: Token, context: Context) -> str | None:
    """An argument that has no `slot =`."""
    if context.opened and context.bracket == "[":
        # The parser took the `y[` of `f(y[0])` for a slot.
        context = context._replace(opened=context.opened[:-1])
    if not (context.head and can_end(callee := context.head[-1])):
        return None
    depth, is_named = 0, False
    for inner in context.before[context.opened[-1] + 1 :]:
        depth += (inner in CLOSERS) - (inner in CLOSERS.values())
        if depth == 0 and inner in (",", "="):
            is_named = inner == "="
    if is_named or context.head[0] == "&":
        return None
    if callee.type not in ("NAME", "ES"):
        return "To multiply, put `*` before the `(`. A call is written `f(x = 3)`."
    if slots := _slots_of(callee, context.earlier):
        call = f"{callee}({', '.join(f'{slot} = ...' for slot in slots)})"
        return f"Name each argument by its slot: `{call}`."
    if callee == "ODE":
        return f"Name each argument by its slot: `{ODE_CALL}`."
    if context.opened[-1] == 1:
        other = f" {_FUNCTION}"
    else:
        other = " To multiply, put `*` before the `(`."
    named = f"Name each argument by its slot: `{callee}(slot = ...)`."
    return builtin_hint(callee).strip() or named + other


def _slots_of(name: str, statements: Sequence[s.Statement]) -> list[str]:
    """Only the last few hundred are searched, which keeps it quick."""
    for statement in reversed(statements[-300:]):
        match statement:
            case (
                s.Binding(slot=s.Slot(name=known), value=s.Lambda(parameters=slots))
                | s.Signature(name=known, parameters=slots)
            ) if known == name:
                return [slot.name for slot in slots if isinstance(slot, s.Slot)]
    return []


def _anywhere(token: Token, context: Context) -> str:
    previous, is_inside = context.before[-1], bool(context.opened)
    if token == ";" and is_inside:
        return "Separate entries by commas. A matrix is `[[1, 2], [3, 4]]`."
    if token == ";" and can_end(previous):
        return "Remove it, and give each statement its own line."
    if token == "," and not is_inside and can_end(previous):
        return "Give each statement its own line. A list is `[a, b]`, a decimal `1.5`."
    if token == "," and is_inside and context.bracket == "(" and can_end(previous):
        return f"A list is written `[a, b]`. {_FUNCTION}"
    if token == "@":
        return f"It names the indices of a factor. A product is `{EINSUM}`."
    if {token, previous} & {"if", "for", "while"}:
        return _NO_CONDITIONS
    if not can_end(previous):
        return f"A value or a name is missing after `{previous}`."
    if token.type in ("NAME", "NUMBER") or token == "&":
        return "An operator or a comma is missing before it."
    if token == "=":
        return "Give each definition its own line, as `name = value`."
    return f"It cannot follow `{previous[:40]}`. Remove it, or put an operator there."


_RULES = _in_brackets, _in_pair, _in_special, _in_call, _in_function, _anywhere


def _stray(character: str) -> str:
    name = unicodedata.name(character, "a control character").lower()
    shown = f" `{character}`" if character.isprintable() else ""
    plain = _LOOKALIKES.get(character) or unicodedata.normalize("NFKC", character)
    remedy = "Remove it: names are ASCII letters, digits and `_`, with a letter first."
    remedy = _STRAYS.get(character, remedy)
    if character in "²³":
        remedy = _PAIRS["**"]
    elif (
        plain != character
        and plain.isascii()
        and unicodedata.category(character) != "No"
    ):
        remedy = f"Type `{plain}` instead."
    return f"Unexpected character{shown} (U+{ord(character):04X}, {name}). {remedy}"
