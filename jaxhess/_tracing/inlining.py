"""A jaxpr with no calls, no repeated or unused operations, and `while` for `scan`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from .once import made_binding
from .products import respelt
from .rows import row, with_row
from .taints import carry_of

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def inlined(jaxpr: Any) -> Any:
    """It must not be differentiated, since it has lost its custom rules."""
    found: dict[Any, JaxprEqn] = {}
    results = _add(found, jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    wanted, kept = set(variables(results)), []
    for eqn in reversed(found.values()):
        if eqn.effects or not wanted.isdisjoint(eqn.outvars):
            wanted.update(variables(eqn.invars))
            kept.append(with_bodies(inlined, made_binding(eqn)))
    return jaxpr.replace(eqns=kept[::-1], outvars=results)


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def with_bodies(change: Callable[[Any], Any], eqn: JaxprEqn) -> JaxprEqn:
    """A loop or a conditional with its jaxprs changed. Any other stays as it is."""

    def changed(x: Any) -> Any:
        if isinstance(x, tuple):
            return tuple(map(changed, x))
        return x.replace(jaxpr=change(x.jaxpr)) if isinstance(x, ClosedJaxpr) else x

    if eqn.primitive.name not in ("while", "cond"):
        return eqn
    return eqn.replace(params={name: changed(x) for name, x in eqn.params.items()})


def _add(found: dict[Any, JaxprEqn], jaxpr: Any, arguments: list[Any]) -> list[Any]:
    """Add its operations under new variables, and give its results."""
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(x: Any) -> Any:
        return x if isinstance(x, Literal) else names[x]

    for eqn in jaxpr.eqns:
        inputs, inner = list(map(read, eqn.invars)), _contents(eqn)
        if inner is None:
            new = eqn.replace(invars=inputs, outvars=[Var(x.aval) for x in eqn.outvars])
            outputs = found.setdefault(_identity(new), new).outvars
        else:
            consts = [Literal(x, jax.typeof(x)) for x in inner.consts]
            outputs = _add(found, inner.jaxpr, consts + inputs)
        names.update(zip(eqn.outvars, map(_constant_if_empty, outputs), strict=True))
    return list(map(read, jaxpr.outvars))


def _constant_if_empty(x: Any) -> Any:
    """XLA's import stumbles on an empty slice of a concatenation."""
    empty = 0 in getattr(x.aval, "shape", ()) and _is_numeric(x)
    return Literal(np.zeros(x.aval.shape, x.aval.dtype), x.aval) if empty else x


def _is_numeric(x: Any) -> bool:
    return getattr(x.aval.dtype, "kind", "V") != "V"


def _contents(eqn: JaxprEqn) -> Any:
    """The closed jaxpr to put in the operation's place, if any."""
    name = eqn.primitive.name
    if name in _CALLS:
        return eqn.params[_CALLS[name]]
    if name == "jaxhess_kernels" and not eqn.params["apart"]:
        return ClosedJaxpr(eqn.params["jaxpr"], ())
    other = partial(_as_while, eqn) if _is_plain_scan(eqn) else respelt(eqn)
    return other and jax.make_jaxpr(other)(*(x.aval for x in eqn.invars))


def _identity(eqn: JaxprEqn) -> Any:
    """Equal for operations with equal results."""

    def key(x: Any) -> Any:
        if isinstance(x, Literal):
            return x.aval, id(x.val) if np.ndim(x.val) else np.asarray(x.val).tobytes()
        return x

    if eqn.effects or eqn.primitive.name == "rng_uniform":
        return id(eqn)
    return eqn.primitive, tuple(map(key, eqn.invars)), tuple(eqn.params.items())


def _is_plain_scan(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "scan" or eqn.effects:
        return False
    numeric = all(map(_is_numeric, eqn.outvars))
    return numeric and eqn.params["unroll"] == 1 <= eqn.params["length"]


def _as_while(scan: Any, *operands: Any) -> list[Any]:
    """So that its counting and slicing are in plain view too."""
    place, length = carry_of(scan), scan.params["length"]
    consts, carry, xs = operands[: place.start], operands[place], operands[place.stop :]

    def body(carry: Any, xs: Any) -> tuple[list[Any], list[Any]]:
        outputs = jaxpr_as_fun(scan.params["jaxpr"])(*consts, *carry, *xs)
        return outputs[: len(carry)], outputs[len(carry) :]

    def turn(state: Any) -> Any:
        done, carry, ys = state
        index = length - 1 - done if scan.params["reverse"] else done
        carry, new = body(carry, row(xs, index))
        return done + 1, carry, with_row(ys, index, new)

    if length == 1:
        carry, ys = body(carry, [x[0] for x in xs])
        return [*carry, *(y[None] for y in ys)]
    ys = [jnp.zeros(x.aval.shape, x.aval.dtype) for x in scan.outvars[len(carry) :]]
    start = jnp.int32(0), list(carry), ys
    _, carry, ys = jax.lax.while_loop(lambda x: x[0] < length, turn, start)
    return [*carry, *ys]
