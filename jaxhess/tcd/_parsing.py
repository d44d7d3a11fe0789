"""From text to statements, going on after a syntax error."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import lark

from . import syntax
from ._building import Builder
from ._errors import Fault, Position, TcdError
from ._sources import Source, source_of
from ._syntax_errors import CLOSERS, Context, can_end, cut_short, unexpected

MOST_DEPTH = 64


class Parsed(NamedTuple):
    statements: list[syntax.Statement]
    faults: list[Fault]
    spoilt: set[str]
    """Names whose definitions could not be read."""
    readable: list[bool]
    """Whether each block's syntax is valid."""
    omissions: str = ""
    """What of a LaTeX file was not read."""


def parse(text: str | os.PathLike[str]) -> syntax.Program:
    """The syntax tree of a TCD program, whose `str` is the program again.

    Args:
        text: The program, or the `Path` of a TCD or LaTeX file.

    Raises:
        TcdError: With every syntax error.

    Example:
        ```python
        from jaxhess import tcd

        print(tcd.parse("y=2*x").statements[0])  # y = 2 * x
        ```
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
        before, tokens = len(parsed.faults), list(_tokens(block, above))
        _Block(source, tokens, _unclosed(tokens), parsed).read()
        parsed.readable.append(len(parsed.faults) == before)
    if not (parsed.statements or parsed.faults or isinstance(text, str)):
        message = "Nothing was checked: the program is empty. Write a statement in it."
        parsed.faults.append(Fault(message, Position(source.file, 1, 1)))
    return parsed._replace(omissions=source.omissions)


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


def _unclosed(tokens: list[lark.Token]) -> set[int]:
    """Where the brackets are that nothing closes."""
    opened = []
    for i, token in enumerate(tokens):
        if token in CLOSERS:
            opened.append(i)
        elif opened and token in CLOSERS.values():
            opened.pop()
    return set(opened)


class _Block(NamedTuple):
    source: Source
    tokens: list[lark.Token]
    unclosed: set[int]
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

        def context(stop: int) -> Context:
            is_unclosed = bool(opened) and start + opened[-1] in self.unclosed
            before = self.tokens[start:stop]
            return Context(before, opened, is_unclosed, self.parsed.statements)

        for end in range(start + 1, len(self.tokens) + 1):
            token = self.tokens[end - 1]
            try:
                # `es` is a keyword only after `&`.
                is_name = token.type == "ES" and self.tokens[end - 2] != "&"
                parser.feed_token(token.update("NAME") if is_name else token)
            except lark.UnexpectedToken:
                message = unexpected(token, context(end - 1))
                raise Fault(message, self._at(token)) from None
            if token in CLOSERS:
                opened.append(end - 1 - start)
            elif token in CLOSERS.values():
                opened.pop()
            if not opened and can_end(token) and self._can_begin(end):
                break
        try:
            return parser.feed_eof(self.tokens[end - 1]), end
        except lark.UnexpectedToken:
            message, token = cut_short(context(end))
            raise Fault(message, self._at(token)) from None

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
