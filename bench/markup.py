"""Numbers and tables, as the docs write them."""

import math
import re
from collections.abc import Iterable, Sequence


def figure(number: float) -> str:
    """Three significant digits, or all of those before the point."""
    if not math.isfinite(number):
        return ""
    return f"{number:,.0f}" if number >= 99.95 else f"{number:#.3g}"


def power(number: float) -> str:
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{number:.0e}")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(row)} |" for row in [headings, *rows])
    return "\n".join([head, "|---" * len(headings) + "|", *body])
