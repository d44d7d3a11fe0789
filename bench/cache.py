"""Results that are slow to compute, kept on disk until the workloads change."""

import hashlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
RESULTS = Path(__file__).parent / "results"
_SOURCES = "cases kinetics networks reactions reference solves workloads"


def cached(name: str, compute: Callable[[], T]) -> T:
    paths = (Path(__file__).with_stem(name) for name in _SOURCES.split())
    sources = b"".join(path.read_bytes() for path in paths)
    digest = hashlib.sha256(sources).hexdigest()[:12]
    path = RESULTS / "cache" / digest / f"{name}.pickle"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # Another suite may be reading, so the file appears whole or not at all.
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(compute()))
        draft.replace(path)
    return pickle.loads(path.read_bytes())
