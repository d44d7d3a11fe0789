"""Compile a user's function once, yet notice when a value that it reads has changed.

`jax.jit` freezes globals and closures at the first call. `jax.hessian` does not, so a
notebook that replaces its data and asks again must not get the old answer from us.
"""

import functools
import itertools
import sys
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

_versions = itertools.count(1)
# Part of jit's cache key, so that functions jitted further in are traced afresh too.
_version = jax.make_user_context(0)


def call_compiled(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)` under `equinox.filter_jit`, if its fixed arguments are hashable."""
    leaves, tree = jax.tree.flatten(eqx.filter(args, eqx.is_array, inverse=True))
    try:
        record = _record(fn, tree, *leaves)
    except TypeError:
        return fn(*args)
    if record.reads is not None and record.reads != _reads(leaves):
        record.version = next(_versions)
    try:
        with _version(max(record.version, _version.value)):
            return _jitted(fn)(*args)
    finally:
        # Taken afterwards, so that what tracing itself changes does not count.
        record.reads = _reads(leaves)


@functools.lru_cache(maxsize=4096)
def _record(*key: Any) -> Any:
    return types.SimpleNamespace(reads=None, version=0)


_jitted = functools.cache(eqx.filter_jit)


class _Same:
    """Compares by identity, and keeps its object alive so that the id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _reads(root: Any) -> list[Any]:
    """A fingerprint of all that can be reached from `root` through the user's code."""
    found, pending, seen = [], [root], {}
    while pending:
        value = pending.pop()
        if isinstance(value, int | float | complex | str | np.generic):
            found.append(repr(value))
        elif isinstance(value, np.ndarray):
            found.append((value.shape, value.dtype, zlib.crc32(value.tobytes())))
        elif id(value) not in seen:
            seen[id(value)] = value
            parts = _parts(value)
            if parts is None:
                found.append(_Same(value))
            pending.extend(parts or ())
    return found


def _parts(value: Any) -> list[Any] | None:
    """What a value holds or reads, or None if it is opaque."""
    match value:
        case list() | tuple():
            return list(value)
        case dict():
            return list(value.items())
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case types.CellType():
            return [] if value == types.CellType() else [value.cell_contents]
        case types.FunctionType() if not _in_library(value):
            names, scope = _names(value.__code__), value.__globals__
            read = [scope[name] for name in names if name in scope]
            return [value.__code__, value.__closure__, value.__defaults__, *read]
        case types.SimpleNamespace():
            return [vars(value)]
    if hasattr(value, "__dict__") and not _in_library(type(value)):
        members = vars(type(value)).values()
        return [vars(value), *(x for x in members if isinstance(x, types.FunctionType))]
    return None


def _in_library(definition: Any) -> bool:
    """Whether a function or class is Python's, an installed package's or ours."""
    name = str(definition.__module__)
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    package = name.partition(".")[0]
    own = package == "jaxhess" or package in sys.stdlib_module_names
    return own or "site-packages" in path or "dist-packages" in path


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
