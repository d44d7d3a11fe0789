"""Run a traced function, with a say in how each operation is done."""

import operator
from collections.abc import Callable, Collection, Iterator
from typing import Any

from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

Rule = Callable[[JaxprEqn, list[Any]], list[Any]]
"""(operation, operands) ↦ outputs."""

CALLS = "jit", "closed_call", "remat2", "checkpoint"
"""The operations that only call a jaxpr, and have no derivative rule of their own."""


def interpret(
    traced: Any, arguments: list[Any], rule: Rule, through: Collection[str] = ("jit",)
) -> list[Any]:
    """Evaluate the result of `jax.make_jaxpr` by `rule`, `through` these calls."""
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        if eqn.primitive.name in through:
            outputs = interpret(body_of(eqn), operands, rule, through)
        else:
            outputs = rule(eqn, operands)
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def body_of(call: JaxprEqn) -> Any:
    """The closed jaxpr of one of the `CALLS`."""
    body = call.params.get("jaxpr") or call.params["call_jaxpr"]
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def opened(traced: Any) -> Any:
    """The jaxpr without its constants' values, which it takes as first arguments."""
    jaxpr = traced.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def operations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """All of them, those of inner jaxprs too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from operations(inner)


def with_inner(change: Callable[[Any], Any], eqn: JaxprEqn) -> JaxprEqn:
    """The operation with each of its jaxprs changed: itself, if they all stay."""

    def changed(x: Any) -> Any:
        if type(x) is tuple:
            parts = tuple(map(changed, x))
            return x if all(map(operator.is_, parts, x)) else parts
        if isinstance(x, ClosedJaxpr):
            return x if (new := change(x.jaxpr)) is x.jaxpr else x.replace(jaxpr=new)
        return change(x) if isinstance(x, Jaxpr) else x

    old = tuple(eqn.params.values())
    if (new := changed(old)) is old:
        return eqn
    return eqn.replace(params=dict(zip(eqn.params, new, strict=True)))


def apply(eqn: JaxprEqn, operands: Any) -> list[Any]:
    """The operation as JAX would do it."""
    place = source_info_util.user_context(eqn.source_info.traceback)
    with place, eqn.ctx.manager:
        out = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(out) if eqn.primitive.multiple_results else [out]
