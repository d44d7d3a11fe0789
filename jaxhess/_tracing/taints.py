"""Follow what moves through a jaxpr, and collect the kinks that it meets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from .interpret import CALLS, apply, operations
from .origins import SMOOTH, origin


def table(*rows: tuple[str, str]) -> dict[str, str]:
    return {name: entry for names, entry in rows for name in names.split()}


_KINKS = table(
    ("abs", "abs"),
    ("max reduce_max reduce_window_max cummax argmax top_k", "max"),
    ("min reduce_min reduce_window_min cummin argmin", "min"),
    ("clamp", "clip"),
    ("sign", "sign"),
    ("bitcast_convert_type", "copysign"),
    ("atan2", "arctan2"),
    ("sort", "sort"),
    ("searchsorted", "searchsorted"),
    ("floor ceil round rem", "rounding"),
    ("lt le gt ge lt_to le_to", "comparison"),
)
_CUSTOM = "custom_jvp_call", "custom_vjp_call", "jaxhess_both_modes"
TIME, PARAMETER, LOOKUP = "time", "parameter", "lookup"


class Taint(NamedTuple):
    """Whether a value depends on what is differentiated, and through which kinks."""

    moves: bool = False
    kinks: frozenset[Any] = frozenset()
    marks: frozenset[Any] = frozenset()
    """`TIME` and `PARAMETER` are passed on. Where one indexes the other, `LOOKUP`."""


class Scope(NamedTuple):
    origin: str | None = None
    in_rule: bool = False
    """Whether this is part of an iteration's derivative rule."""


def join(*taints: Taint) -> Taint:
    return Taint(
        any(t.moves for t in taints),
        frozenset().union(*(t.kinks for t in taints)),
        frozenset().union(*(t.marks for t in taints)),
    )


def follow(jaxpr: Any, inputs: list[Taint], scope: Scope) -> list[Taint]:
    """The taints of a jaxpr's outputs."""
    taints = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> Taint:
        return Taint() if isinstance(var, Literal) else taints.get(var, Taint())

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        if any(map(any, operands)):
            taints.update(zip(eqn.outvars, through(eqn, operands, scope), strict=True))
    return [read(var) for var in jaxpr.outvars]


def through(eqn: JaxprEqn, operands: list[Taint], scope: Scope) -> list[Taint]:
    """The taints of an operation's outputs."""
    inner = list(jaxprs_in_params(eqn.params))
    if not inner or _is_search(eqn):
        return [_plain(eqn, operands, scope)] * len(eqn.outvars)
    scope = scope._replace(origin=origin(eqn, scope.origin))
    match eqn.primitive.name:
        case name if name in CALLS:
            return follow(inner[0], operands, scope)
        case "cond":
            choice = _switch(operands[0], "cond", scope.origin)
            branches = (follow(jaxpr, operands[1:], scope) for jaxpr in inner)
            return [join(choice, *taints) for taints in zip(*branches, strict=True)]
        case "scan":
            return _loop(inner[0], operands, carry_of(eqn), scope)
        case "while":
            return _while(eqn.params, operands, scope)
        case name if name in _CUSTOM:
            return _custom(eqn, inner[0], operands, scope)
    # Any operand may reach any output.
    joined = join(*operands)
    for jaxpr in inner:
        joined = join(joined, *follow(jaxpr, [joined] * len(jaxpr.invars), scope))
    return [joined] * len(eqn.outvars)


def _plain(eqn: JaxprEqn, operands: list[Taint], scope: Scope) -> Taint:
    name, joined = eqn.primitive.name, join(*operands)
    indexes = name in ("gather", "dynamic_slice") and PARAMETER in operands[0].marks
    if indexes and TIME in join(*operands[1:]).marks:
        return join(joined, Taint(marks=frozenset([LOOKUP])))
    if name == "select_n" and operands[0].kinks:
        # Smooth code's own tests are no kinks, so this is its caller's, as in a mask.
        choice = _switch(operands[0], "where", None)
        return join(choice, *operands[1:])
    if name in ("eq", "ne", "is_finite") and not joined.kinks:
        return joined._replace(moves=False)
    kink = _kink(eqn)
    if not (joined.moves and (kink or name == "stop_gradient")):
        return joined
    if (source := origin(eqn, scope.origin)) == SMOOTH:
        # What a solver decides, such as its steps' lengths, counts as fixed.
        return joined._replace(moves=kink not in (None, "comparison"))
    return joined._replace(kinks=joined.kinks | {source or kink}) if kink else joined


def _is_search(eqn: JaxprEqn) -> bool:
    """The releases of JAX spell it differently."""
    return eqn.primitive.name == "jit" and eqn.params["name"] == "searchsorted"


def _kink(eqn: Any) -> str | None:
    name = "searchsorted" if _is_search(eqn) else eqn.primitive.name
    rounds = name == "convert_element_type" and jnp.issubdtype(
        eqn.params["new_dtype"], jnp.integer
    )
    kink = "rounding" if rounds else _KINKS.get(name)
    real = kink and any(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in eqn.invars)
    return kink if real else None


def _switch(condition: Taint, name: str, source: str | None) -> Taint:
    """What a choice adds to its result."""
    if source == SMOOTH:
        return Taint(marks=condition.marks)
    kinks = (name if kink == "comparison" else kink for kink in condition.kinks)
    return condition._replace(kinks=frozenset(kinks))


def carry_of(scan: JaxprEqn) -> slice:
    """Its carry is last among the operands that the body takes whole."""
    body = scan.params["jaxpr"].jaxpr
    end = _unsliced(scan.invars, body.invars)
    return slice(end - _unsliced(scan.outvars, body.outvars), end)


def _unsliced(outer: Any, inner: Any) -> int:
    """By rank, since the releases of JAX give a scan different parameters."""
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _loop(body: Any, inputs: list[Taint], carry: slice, scope: Scope) -> list[Taint]:
    """The body's first outputs return as the inputs at `carry`, until none changes."""
    inputs = list(inputs)
    while True:
        outputs = follow(body, inputs, scope)
        carried = list(map(join, inputs[carry], outputs))
        if carried == inputs[carry]:
            return carried + outputs[len(carried) :]
        inputs[carry] = carried


def _while(params: Any, operands: list[Taint], scope: Scope) -> list[Taint]:
    split, carry = params["cond_nconsts"], slice(params["body_nconsts"], None)
    outputs = _loop(params["body_jaxpr"].jaxpr, operands[split:], carry, scope)
    [goes_on] = follow(params["cond_jaxpr"].jaxpr, operands[:split] + outputs, scope)
    return [join(x, _switch(goes_on, "while_loop", scope.origin)) for x in outputs]


def _custom(eqn: Any, body: Any, operands: list[Taint], scope: Scope) -> list[Taint]:
    """An iteration with a rule of its own, as in a root find, is as smooth as that."""
    outputs, given = follow(body, operands, scope), join(*operands)
    if not any(x.primitive.name in ("while", "scan") for x in operations(body)):
        return outputs
    # The rule may move what only comparisons reach, as in a bisection.
    outputs = [taint._replace(moves=given.moves) for taint in outputs]
    if scope.origin == SMOOTH or join(*outputs).kinks <= given.kinks:
        return outputs
    if scope.in_rule or not _rule_is_kinked(eqn, operands):
        return [taint._replace(kinks=taint.kinks & given.kinks) for taint in outputs]
    return outputs


def _rule_is_kinked(eqn: Any, operands: list[Taint]) -> bool:
    types = [var.aval for var in eqn.invars]
    free = [
        i
        for i, taint in enumerate(operands)
        if taint.moves and jnp.issubdtype(types[i].dtype, jnp.inexact)
    ]

    def tangents(*values: Any) -> Any:
        def call(moved: dict[int, Any]) -> list[Any]:
            return apply(eqn, [moved.get(i, x) for i, x in enumerate(values)])

        point = ({i: values[i] for i in free},)
        return jax.jvp(call, point, point)[1]

    try:
        rule = jax.make_jaxpr(tangents)(*types).jaxpr
    except Exception:
        # It may have no forward rule. That is for the derivative itself to report.
        return True
    inputs = [Taint(taint.moves) for taint in operands]
    return bool(join(*follow(rule, inputs, Scope(in_rule=True))).kinks)
