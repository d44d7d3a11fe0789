"""Keys that are equal only for jaxprs that compute the same, derivative rules included.

Whatever cannot be compared by value is compared by identity. That may cost a
compilation, but never gives a stale result.
"""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .interpret import apply

# Closures and records are compared down to this depth, so that cycles end.
_NESTING = 24
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")

_known: weakref.WeakKeyDictionary[Any, dict[int, object]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A value that is compared by its key alone."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)


def fingerprint(value: Any, order: int, nesting: int = _NESTING) -> Hashable:
    """Custom rules are traced only on demand, here for derivatives up to `order`."""

    def of(*parts: Any) -> Hashable:
        return type(value), *(fingerprint(x, order, nesting - 1) for x in parts)

    match value:
        case Keyed():
            return value.key
        case Jaxpr() | ClosedJaxpr():
            known = _known.setdefault(value, {})
            return known.get(order) or known.setdefault(order, _of_jaxpr(value, order))
        case float() | complex():
            return type(value), repr(value)
        case jax.core.Tracer():
            return object()
        case _ if eqx.is_array(value):
            return _of_array(value)
        case _ if nesting == 0:
            return _Same(value)
        case tuple():
            return of(*value)
        case jax.tree_util.PyTreeDef():
            kind, data = value.node_data() or (None, None)
            return of(kind, _frozen(data), *value.children())
        case functools.partial():
            return of(value.func, value.args, *value.keywords.items())
        case types.FunctionType() if value.__closure__ or "<" in value.__qualname__:
            # A callback that is made anew in each trace.
            cells = [x.cell_contents for x in value.__closure__ or () if x != _EMPTY]
            if str(value.__module__).startswith("jax."):
                # `jax.debug.callback` keeps its static arguments in a new dict.
                cells = [tuple(x.items()) if type(x) is dict else x for x in cells]
            defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
            return id(value.__globals__), of(value.__code__, defaults, *cells)
        case _ if _is_record(value):
            return of(
                *(getattr(value, x.name, None) for x in dataclasses.fields(value))
            )
        case _ if type(value).__module__ == "equinox.internal._primitive":
            # Scratch space, which lineax's primitive makes anew at each use.
            return type(value)
    try:
        return type(value), hash(value), value
    except TypeError:
        return _Same(value)


_EMPTY = types.CellType()


class _Same:
    """Compares by identity, and keeps its object alive so that the id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _frozen(data: Any) -> Any:
    """A list in a tree's structure is a value, where one in a closure is a place."""
    return tuple(map(_frozen, data)) if type(data) in (list, tuple) else data


def _is_record(value: Any) -> bool:
    options: Any = getattr(type(value), "__dataclass_params__", None)
    return isinstance(value, eqx.Module) or bool(options and options.frozen)


def _of_array(x: Any) -> Hashable:
    is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        entries = np.asarray(jax.random.key_data(x) if is_key else x)
    return x.shape, x.dtype, hashlib.sha256(entries.tobytes()).digest()


@functools.lru_cache(maxsize=4096)
def _token(description: Hashable) -> object:
    """One small object for equal descriptions, so that each is compared only once."""
    return object()


def _of_jaxpr(jaxpr: Any, order: int) -> object:
    consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    numbers: dict[Any, int] = {}

    def name(var: Any) -> Hashable:
        if isinstance(var, Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    steps = [(_of_eqn(x, order), *map(name, x.invars + x.outvars)) for x in jaxpr.eqns]
    values = fingerprint(tuple(consts), order)
    return _token((values, inputs, tuple(steps), tuple(map(name, jaxpr.outvars))))


def _of_eqn(eqn: JaxprEqn, order: int) -> Hashable:
    custom = eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    params = [x for x in eqn.params.items() if not (custom and x[0] in _RULES)]
    rule = _of_rule(eqn, order) if custom and order else None
    return eqn.primitive, fingerprint(tuple(params), order), rule


def _of_rule(eqn: JaxprEqn, order: int) -> Hashable:
    """That of the operation's derivative."""
    fixed = eqn.params["num_consts"]

    def derivative(operands: list[Any]) -> Any:
        free, rest = eqx.partition(operands[fixed:], eqx.is_inexact_array)

        def operation(free: list[Any]) -> list[Any]:
            outputs = apply(eqn, operands[:fixed] + eqx.combine(free, rest))
            return eqx.filter(outputs, eqx.is_inexact_array)

        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(operation, (free,), (free,))
        outputs, pull = jax.vjp(operation, free)
        return outputs, pull(outputs)

    try:
        traced = jax.make_jaxpr(derivative)([var.aval for var in eqn.invars])
    except Exception as error:
        # A rule may refuse an order that nobody goes on to ask for.
        return type(error)
    return fingerprint(traced, order - 1)
