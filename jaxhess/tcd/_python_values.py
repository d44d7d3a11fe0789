"""Values on their way between TCD and Python."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._front.caching import call_compiled
from .._rules.options import called_on_values
from .._tracing.host import when_ready
from ._arrays import library_for
from ._errors import Fault
from ._failures import reporting
from ._values import Function, Value, expect
from .syntax import Kind


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TcdFunction:
    """A TCD function. Fill its slots by keyword, or in order."""

    _function: Function = dataclasses.field(metadata={"static": True})
    _given: dict[str, Any]
    _calls_python: bool = dataclasses.field(metadata={"static": True})
    """Then it is traced at every call, since Python's globals may have changed."""

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        with reporting(None):
            rest, given = _remainder(self), dict(self._given)
            named = dict(zip(rest.slots or (), args, strict=False))
            if len(named) < len(args) or named.keys() & kwargs.keys():
                raise Fault(f"There are too many arguments for `{rest}`.")
            for name, x in (named | kwargs).items():
                what = f"The slot `{name}`"
                value = expect(from_python(x, what), rest.kind_of(name), what)
                # An `int` is not traced, so that it can be a size.
                given[name] = x if callable(x) or type(x) is int else value
            is_impure = calls_python([self, *given.values()])
            filled = TcdFunction(self._function, given, is_impure)
            if _remainder(filled).slots:
                return filled
            is_plain = library_for(*jax.tree.leaves(given)) is not jnp
            with called_on_values(is_plain and not is_impure):
                result = (_traced_anew if is_impure else _traced_once)(filled)
            if result is None:
                return to_python(_remainder(filled).settled(), is_impure)
            # So that failures and warnings come while they can be reworded.
            return when_ready(result)

    def __repr__(self) -> str:
        return f"{_remainder(self)} -> ..."


def calls_python(inputs: Iterable[Any]) -> bool:
    return any(
        x._calls_python if isinstance(x, TcdFunction) else callable(x) for x in inputs
    )


def to_python(value: Value, is_impure: bool = True) -> Any:
    if isinstance(value, Function):
        # A copy is compiled afresh, and so sees the globals as they are now.
        return TcdFunction(dataclasses.replace(value), {}, is_impure)
    return jnp.asarray(value)


def from_python(x: Any, what: str) -> Value:
    if isinstance(x, TcdFunction):
        return _remainder(x)
    if callable(x):
        return _foreign_function(x, what)
    if any(map(np.ma.is_masked, jax.tree.leaves(x))):
        raise Fault(f"{what} has masked entries. Fill them in, or leave them out.")
    with contextlib.suppress(TypeError, ValueError):
        array = library_for(*jax.tree.leaves(x)).array(x)
        if jnp.isdtype(array.dtype, ("integral", "real floating")):
            return array.astype(float)
    raise Fault(
        f"{what} must be a real number, a real array or a function, not {x!r:.60}."
    )


def _remainder(filled: TcdFunction) -> Function:
    """The function of the slots that are still open."""
    function, given = filled._function, filled._given

    def body(rest: dict[str, Value]) -> Value:
        return function.body({k: from_python(x, k) for k, x in given.items()} | rest)

    slots: dict[str, Kind] = {
        k: kind for k, kind in (function.slots or {}).items() if k not in given
    }
    return Function(slots, body, function.closed | given.keys())


def _tensor_or_none(filled: TcdFunction) -> Any:
    """A function that is a result cannot leave `jit`."""
    value = _remainder(filled).settled()
    return None if isinstance(value, Function) else jnp.asarray(value)


_traced_once = eqx.filter_jit(_tensor_or_none)
_traced_anew = functools.partial(call_compiled, _tensor_or_none)


def _foreign_function(function: Callable[..., Any], what: str) -> Function:
    """Its parameters without defaults are the slots."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        parameters = ()
    slots = {
        p.name: p.kind is p.POSITIONAL_ONLY
        for p in parameters
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }
    if not slots:
        raise Fault(f"{what} has no named parameter. Wrap it, as in `lambda y: f(y)`.")

    def body(values: dict[str, Value]) -> Value:
        kwargs = {name: to_python(value) for name, value in values.items()}
        args = [kwargs.pop(name) for name, by_position in slots.items() if by_position]
        return from_python(function(*args, **kwargs), f"The result of {what}")

    return Function(dict.fromkeys(slots), body)
