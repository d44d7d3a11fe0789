"""From text to statements, going on after a syntax error."""

import functools
import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import lark

from . import syntax
from ._building import Builder
from ._errors import Fault, Position, TcdError
from ._sources import Source, source_of

MOST_DEPTH = 64

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_LOOKALIKES = {"–": "-", "‐": "-", "‑": "-", "—": "-", "ˆ": "^", "∗": "*", "×": "*"}
_LOOKALIKES |= {"·": "*", "→": "->", "⇒": "=>", "λ": "^", "\\": "^", "%": "#"}


class Parsed(NamedTuple):
    statements: list[syntax.Statement]
    faults: list[Fault]
    spoilt: set[str]
    """Names whose definitions could not be read."""
    readable: list[bool]
    """Whether each block's syntax is valid."""


def parse(text: str | os.PathLike[str]) -> syntax.Program:
    """The syntax tree of a TCD program, whose `str` is the program again.

    Args:
        text: The program, or the `Path` of a TCD or LaTeX file.

    Raises:
        TcdError: With every syntax error.
    """
    parsed = parse_leniently(text)
    if parsed.faults:
        raise TcdError(parsed.faults)
    top = parsed.statements[0].at if parsed.statements else Position("<tcd>", 1, 1)
    return syntax.Program(top, tuple(parsed.statements))


def parse_leniently(text: str | os.PathLike[str]) -> Parsed:
    parsed = Parsed([], [], set(), [])
    try:
        source = source_of(text)
    except Fault as fault:
        return parsed._replace(faults=[fault])
    for above, block in source.blocks:
        before = len(parsed.faults)
        _Block(source, list(_tokens(block, above)), parsed).read()
        parsed.readable.append(len(parsed.faults) == before)
    is_empty = source.blocks and not (parsed.statements or parsed.faults)
    if is_empty and not isinstance(text, str):
        top = Position(source.file, 1, 1)
        parsed.faults.append(Fault("The file is empty: it has no statements.", top))
    return parsed


@functools.cache
def _parser() -> lark.Lark:
    package = Path(__file__).parents[1]
    # A wheel has the grammar inside the package, and a checkout beside it.
    paths = [folder / "grammar" / "tcd.lark" for folder in (package, package.parent)]
    grammar = next(path for path in paths if path.is_file()).read_text("utf-8")
    return lark.Lark(grammar, parser="lalr", lexer="basic", propagate_positions=True)


def _tokens(block: str, above: int) -> Iterator[lark.Token]:
    """A line's first character that begins no token is its last token."""
    for line, text in enumerate(block.replace("−", "-").split("\n"), above + 1):
        try:
            for token in _parser().parse_interactive(text).lexer_thread.lex(None):
                token.line = token.end_line = line
                yield token
        except lark.UnexpectedCharacters as error:
            yield lark.Token("STRAY", error.char, 0, line, error.column)


class _Block(NamedTuple):
    source: Source
    tokens: list[lark.Token]
    parsed: Parsed

    def read(self) -> None:
        start = 0
        while start < len(self.tokens):
            first = self.tokens[start]
            try:
                tree, end = self._tree(start)
                self.parsed.statements.append(self._statement(tree, first))
            except Fault as fault:
                self.parsed.faults.append(fault)
                self.parsed.spoilt.add(str(first))
                end = self._resume(start, fault.at or self._at(first))
            start = end

    def _tree(self, start: int) -> tuple[lark.Tree, int]:
        """The statement that starts at this token, and where the next one does."""
        parser, opened, end = _parser().parse_interactive(), [], start
        for end in range(start + 1, len(self.tokens) + 1):
            token = self.tokens[end - 1]
            if token.type == "STRAY":
                raise Fault(_stray(token), self._at(token))
            try:
                # `es` is a keyword only after `&`.
                is_name = token.type == "ES" and self.tokens[end - 2] != "&"
                parser.feed_token(token.update("NAME") if is_name else token)
            except lark.UnexpectedToken:
                previous = self.tokens[end - 2] if end - 1 > start else None
                message = _unexpected(token, previous, opened)
                raise Fault(message, self._at(token)) from None
            if token in _CLOSERS:
                opened.append(token)
            elif token in _CLOSERS.values():
                opened.pop()
            if not opened and _can_end(token) and self._can_begin(end):
                break
        last = self.tokens[end - 1]
        try:
            return parser.feed_eof(last), end
        except lark.UnexpectedToken:
            if opened:
                message = f"This `{opened[-1]}` is never closed."
                raise Fault(message, self._at(opened[-1])) from None
            message = f"The statement is cut short after `{last}`."
            raise Fault(message, self._at(last)) from None

    def _statement(self, tree: lark.Tree, first: lark.Token) -> syntax.Statement:
        level = [tree]
        for _ in range(MOST_DEPTH):
            level = [x for node in level for x in node.children if type(x) is lark.Tree]
        if level:
            raise Fault(
                f"This nests deeper than the limit of {MOST_DEPTH}. Name some parts.",
                self._at(first),
            )
        return Builder(self.source).build(tree)

    def _can_begin(self, i: int) -> bool:
        """Whether a token is first on its line, and could begin a statement."""
        if i == len(self.tokens) or self.tokens[i].line == self.tokens[i - 1].line:
            return False
        token = self.tokens[i]
        return token.type in ("NAME", "NUMBER", "ES", "STRAY") or token in "&^(["

    def _resume(self, start: int, fault: Position) -> int:
        """The next line, from the fault on, that is indented no further."""
        indent = self._at(self.tokens[start]).column
        for i in range(start + 1, len(self.tokens)):
            at = self._at(self.tokens[i])
            if at >= fault and at.column <= indent and self._can_begin(i):
                return i
        return len(self.tokens)

    def _at(self, token: lark.Token) -> Position:
        return self.source.at(token.line or 1, token.column or 1)


def _can_end(token: lark.Token) -> bool:
    return token.type in ("NAME", "NUMBER", "ES") or token in _CLOSERS.values()


def _unexpected(
    token: lark.Token, previous: lark.Token | None, opened: list[lark.Token]
) -> str:
    message = f"Unexpected `{token[:40]}`."
    is_closer = token in _CLOSERS.values()
    if previous is None:
        return f"{message} No statement begins with it."
    if previous + token == ":=":
        return f"{message} A definition is written with `=`, not `:=`."
    if previous + token == "**" or (token == "^" and _can_end(previous)):
        return f"{message} A power is written `&pow(base, exponent)`."
    if previous + token == "{}" or token == "{":
        return f"{message} Only a slot is marked `{{}}`. Pass a function by its name."
    if is_closer and not opened:
        return f"{message} No bracket is open."
    if opened and (
        token != _CLOSERS[opened[-1]] if is_closer else token.line != previous.line
    ):
        return f"{message} The `{opened[-1]}` of line {opened[-1].line} is still open."
    if _can_end(previous) and token.type in ("NAME", "NUMBER"):
        return f"{message} An operator or a comma is missing before it."
    return f"{message} It cannot follow `{previous[:40]}` here."


def _stray(character: str) -> str:
    name = unicodedata.name(character, "a control character").lower()
    shown = f" `{character}`" if character.isprintable() else ""
    plain = _LOOKALIKES.get(character) or unicodedata.normalize("NFKC", character)
    remedy = "Remove it: names are ASCII letters, digits and `_`, with a letter first."
    if (
        plain != character
        and plain.isascii()
        and unicodedata.category(character) != "No"
    ):
        remedy = f"Type `{plain}` instead."
    return f"Unexpected character{shown} (U+{ord(character):04X}, {name}). {remedy}"
