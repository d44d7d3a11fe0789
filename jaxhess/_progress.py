"""Progress bars that show by themselves only where someone is watching."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(
    items: Iterable[Any],
    unit: str,
    progress: bool | None,
    worthwhile: bool = True,
    total: int | None = None,
) -> tqdm:
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    shown = worthwhile and watched if progress is None else progress
    return tqdm(items, unit=unit, total=total, disable=not shown)
