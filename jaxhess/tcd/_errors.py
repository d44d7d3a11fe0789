"""Faults in a program, and how they are shown."""

import dataclasses
import difflib
import itertools
import unicodedata
from collections.abc import Iterable

_WIDEST = 100
STACK_ADVICE = "This nests too deeply for Python's stack. Name some of its parts."


@dataclasses.dataclass(frozen=True, order=True)
class Position:
    """A place in a program. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    text: str = dataclasses.field(default="", compare=False, repr=False)
    """The whole line."""


@dataclasses.dataclass(eq=False)
class Fault(Exception):
    """One error. Code that knows no position leaves that to its caller."""

    message: str
    at: Position | None = None
    caller: Position | None = None
    """The outermost call that led there."""

    def __str__(self) -> str:
        if self.at is None:
            return f"error: {self.message}"
        file, line, column, text = dataclasses.astuple(self.at)
        start = max(0, min(column - _WIDEST // 2, len(text) - _WIDEST))
        shown = "".join(map(_printable, text[start : start + _WIDEST])).rstrip()
        caret = " " * (column - 1 - start) + "^"
        heading = f"{file}:{line}:{column}: error: {self.message}"
        lines = [heading, shown, caret] if shown else [heading]
        if self.caller and self.caller.line != line:
            lines.append(f"in the call on line {self.caller.line}")
        return "\n    ".join(lines)


class LimitFault(Fault):
    """Nothing is gained by going on with the statement."""


class TcdError(ValueError):
    """A TCD program is wrong. Each of `errors` has a `message`, and a position `at`."""

    def __init__(self, errors: Iterable[Fault]) -> None:
        self.errors = in_order(errors)
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "\n".join(map(str, self.errors))

    def _render_traceback_(self) -> list[str]:
        """What Jupyter shows in place of our own frames."""
        return [str(self)]


def in_order(faults: Iterable[Fault]) -> list[Fault]:
    """The first fault found at each place, from the top down."""
    first = {fault.at: fault for fault in reversed(list(faults))}
    return sorted(first.values(), key=lambda fault: fault.at or Position("", 0, 0))


def closest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The nearest of the first few hundred known names, which keeps it quick."""
    folded = {other[:40].lower(): other for other in itertools.islice(known, 300)}
    matches = difflib.get_close_matches(name[:40].lower(), folded, 1, cutoff)
    return folded[matches[0]] if matches else None


def suggest(name: str, known: Iterable[str]) -> str:
    match = closest(name, known)
    return f" Did you mean `{match}`?" if match else ""


def quoted(names: Iterable[object]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _printable(character: str) -> str:
    """One column for each character, and no codes that a terminal would obey."""
    return " " if unicodedata.category(character)[0] in "CZ" else character
