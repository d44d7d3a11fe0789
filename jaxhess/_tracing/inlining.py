"""A jaxpr with no calls, no repeated or unused operations, and `while` for `scan`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
)

from .interpret import with_inner
from .once import made_binding
from .products import respelt
from .rows import row, with_row
from .taints import carry_of

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def inlined(jaxpr: Any) -> Any:
    """It must not be differentiated, since it has lost its custom rules."""
    eqns: list[JaxprEqn] = []
    results = _add(eqns, {}, jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    kept = [with_bodies(inlined, made_binding(eqn)) for eqn in needed(eqns, results)]
    return jaxpr.replace(eqns=kept, outvars=results)


def needed(eqns: list[JaxprEqn], results: list[Any]) -> list[JaxprEqn]:
    wanted, kept = set(variables(results)), []
    for eqn in reversed(eqns):
        if eqn.effects or not wanted.isdisjoint(eqn.outvars):
            wanted.update(variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def with_bodies(change: Callable[[Any], Any], eqn: JaxprEqn) -> JaxprEqn:
    """A loop or a conditional with its jaxprs changed. Any other stays as it is."""
    return with_inner(change, eqn) if eqn.primitive.name in ("while", "cond") else eqn


def _add(
    eqns: list[JaxprEqn], known: dict[Any, Any], jaxpr: Any, arguments: list[Any]
) -> list[Any]:
    """Add its operations, unless their results are `known`, and give its results."""
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(x: Any) -> Any:
        return x if isinstance(x, Literal) else names[x]

    def added(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if (inner := _contents(eqn)) is None:
            outputs = [Var(x.aval) for x in eqn.outvars]
            eqns.append(eqn.replace(invars=inputs, outvars=outputs))
            return outputs
        consts = [Literal(x, jax.typeof(x)) for x in inner.consts]
        return _add(eqns, known, inner.jaxpr, consts + inputs)

    for eqn in jaxpr.eqns:
        inputs = list(map(read, eqn.invars))
        # Repeats must show now: two loops that spell one product would never be equal.
        if (key := _identity(eqn, inputs)) not in known:
            # The inputs are kept, since the key holds the `id` of their arrays.
            known[key] = inputs, list(map(_constant_if_empty, added(eqn, inputs)))
        names.update(zip(eqn.outvars, known[key][1], strict=True))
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


def _identity(eqn: JaxprEqn, inputs: list[Any]) -> Any:
    """Equal for operations with equal results."""

    def key(x: Any) -> Any:
        if isinstance(x, Literal):
            return x.aval, id(x.val) if np.ndim(x.val) else np.asarray(x.val).tobytes()
        return x

    if eqn.effects or _draws(eqn):
        return object()
    return eqn.primitive, tuple(map(key, inputs)), tuple(eqn.params.items())


def _draws(eqn: JaxprEqn) -> bool:
    """Whether it draws new random numbers each time, which is no effect to JAX."""
    inner = (x for jaxpr in jaxprs_in_params(eqn.params) for x in jaxpr.eqns)
    return eqn.primitive.name == "rng_uniform" or any(map(_draws, inner))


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
