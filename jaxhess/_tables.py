"""Results that print as tables, in a terminal and in Jupyter."""

import abc
import html
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.core

_MOST_ROWS = 40


class Table(NamedTuple):
    title: str
    headings: tuple[str, ...]
    length: int
    row: Callable[[int], tuple[str, ...]]
    notes: list[str]

    def rows(self) -> list[tuple[str, ...]]:
        """A long table keeps its two ends."""
        if self.length <= _MOST_ROWS:
            return list(map(self.row, range(self.length)))
        head, tail = range(10), range(self.length - 10, self.length)
        gap = ("...",) * len(self.headings)
        return [*map(self.row, head), gap, *map(self.row, tail)]

    def text(self) -> str:
        rows = [self.headings, *self.rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
            for first, *rest in rows
        ]
        return "\n".join([self.title, *map(str.rstrip, lines), *self.notes])

    def html(self) -> str:
        def wrap(tag: str, *texts: str) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        body = "".join(f"<tr>{wrap('td', *row)}</tr>" for row in self.rows())
        return (
            f"{wrap('p', self.title)}<table><thead><tr>{wrap('th', *self.headings)}"
            f"</tr></thead><tbody>{body}</tbody></table>{wrap('p', *self.notes)}"
        )


class Tabular(eqx.Module):
    """While traced or batched, it prints as any module does."""

    @abc.abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        return self._table().text() if self._printable() else eqx.tree_pformat(self)

    def _repr_html_(self) -> str | None:
        return self._table().html() if self._printable() else None

    def _printable(self) -> bool:
        leaves = jax.tree.leaves(self)
        known = all(eqx.is_array(x) and not is_traced(x) for x in leaves)
        return known and any(x.ndim == 0 for x in leaves)


def is_traced(x: object) -> bool:
    return isinstance(x, jax.core.Tracer)
