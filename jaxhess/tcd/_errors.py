"""Faults in a program, and how they are shown."""

import dataclasses
import difflib
import itertools
import unicodedata
from collections.abc import Iterable, Sequence

MOST_SHOWN = 20
_WIDEST, _LONGEST = 100, 600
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
        return self.shown_as("error")

    def shown_as(self, kind: str) -> str:
        message = f"{kind}: {abridged(self.message)}"
        if self.at is None:
            return message
        file, line, column, text = dataclasses.astuple(self.at)
        start = max(0, min(column - _WIDEST // 2, len(text) - _WIDEST))
        shown = "".join(map(_printable, text[start : start + _WIDEST])).rstrip()
        caret = " " * (column - 1 - start) + "^"
        heading = f"{file}:{line}:{column}: {message}"
        lines = [heading, shown, caret] if shown else [heading]
        if self.caller and self.caller.line != line:
            lines.append(f"in the call on line {self.caller.line}")
        return "\n    ".join(lines)


class LimitFault(Fault):
    """Nothing is gained by going on with the statement."""


class TcdError(ValueError):
    """A TCD program is wrong. Each of `errors` has a `message`, and a position `at`.

    Args:
        errors: The faults that were found.

    Example:
        ```python
        from jaxhess import tcd

        try:
            tcd.parse("y = 2 * * x")
        except tcd.TcdError as error:
            print(error.errors[0].at.line)  # 1
        ```
    """

    def __init__(self, errors: Iterable[Fault]) -> None:
        self.errors = in_order(errors)
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "\n".join(listing(self.errors, "error"))

    def _render_traceback_(self) -> list[str]:
        """What Jupyter shows in place of our own frames."""
        return [str(self)]


class TcdWarning(UserWarning):
    """A TCD program runs, but may not mean what it seems to.

    Example:
        ```python
        import warnings
        import jaxhess

        warnings.simplefilter("error", jaxhess.tcd.TcdWarning)  # stop at the first one
        ```
    """


def listing(faults: Sequence[Fault], kind: str) -> list[str]:
    shown = [fault.shown_as(kind) for fault in faults[:MOST_SHOWN]]
    if len(faults) > MOST_SHOWN:
        rest = counted_as(len(faults) - MOST_SHOWN, f"more {kind}")
        shown.append(f"... and {rest}. The limit for a report is {MOST_SHOWN}.")
    return shown


def abridged(text: str) -> str:
    """Names, and lists of them, can be as long as the program."""
    half = _LONGEST // 2
    return text if len(text) <= _LONGEST else f"{text[:half]} ... {text[-half:]}"


def counted_as(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def in_order(faults: Iterable[Fault]) -> list[Fault]:
    """The first fault found at each place, from the top down."""
    first = {fault.at: fault for fault in reversed(list(faults))}
    return sorted(first.values(), key=lambda fault: fault.at or Position("", 0, 0))


def closest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The nearest of the first few hundred known names, which keeps it quick."""
    folded = {other[:40].lower(): other for other in itertools.islice(known, 300)}
    matches = difflib.get_close_matches(name[:40].lower(), folded, 1, cutoff)
    return folded[matches[0]] if matches else None


def suggest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    match = closest(name, known, cutoff)
    return f" Did you mean `{match}`?" if match else ""


def quoted(names: Iterable[object]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _printable(character: str) -> str:
    """One column for each character, and no codes that a terminal would obey."""
    return " " if unicodedata.category(character)[0] in "CZ" else character
