"""Find a field's kinks and switches, and tell which side of them a state is on.

When a trajectory crosses a kink, the Hessian gains a term from the motion of the
crossing time. Autodiff sees only the smooth pieces, and omits it without a word.
"""

import warnings
import weakref
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .interpret import apply, interpret
from .origins import origin
from .taints import (
    CALLS,
    LOOKUP,
    PARAMETER,
    TIME,
    Scope,
    Taint,
    follow,
    join,
    table,
    through,
)


class KinkWarning(UserWarning):
    """The vector field is not smooth in a quantity that is differentiated twice."""


_BLEND = "a blend by `jax.nn.sigmoid` or, for a switch in time, one solve on each side"
_SMOOTH_ALTERNATIVES = table(
    ("relu relu6 leaky_relu elu celu selu", "`jax.nn.softplus`, `jax.nn.gelu` or tanh"),
    ("abs", "`jnp.sqrt(x**2 + eps)`"),
    ("max min sort", "`jnp.logaddexp` or `jax.nn.logsumexp`"),
    ("clip sign hard_tanh", "`jnp.tanh`"),
    ("interp", "`diffrax.CubicInterpolation`"),
)
_warned: weakref.WeakKeyDictionary[Any, frozenset[str]] = weakref.WeakKeyDictionary()


def forget_warnings(field: Any) -> None:
    """Let this traced field warn again."""
    _warned.pop(field, None)


def warn_of_kinks(field: Any, *directions: tuple[Any, ...]) -> None:
    """Warn once for each traced field. Each direction marks the parameters it moves."""
    moves = [
        any(x is not None for x in marks) for marks in zip(*directions, strict=True)
    ]
    # Moving an output time does not move a kink in time, so t counts as fixed.
    inputs = [*map(Taint, moves), Taint(False), Taint(True)]
    [rate] = follow(field.jaxpr, inputs, Scope())
    known = _warned.get(field, frozenset())
    if new := sorted(rate.kinks - known):
        _warned[field] = known | rate.kinks
        advice = "; ".join(
            f"for `{k}`, {_SMOOTH_ALTERNATIVES.get(k, _BLEND)}" for k in new
        )
        warnings.warn(
            f"The vector field applies {', '.join(f'`{k}`' for k in new)} to a "
            "quantity that is differentiated twice. The Hessian is wrong if the "
            "solution crosses the kink or switch. Use a smooth alternative: "
            f"{advice}.",
            KinkWarning,
            stacklevel=1,
        )


def looks_up_by_time(field: Any, marks: tuple[Any, ...]) -> bool:
    """Whether time indexes a marked parameter, whose entries then each act alone."""
    inputs = [Taint(marks=frozenset([PARAMETER] * bool(x))) for x in marks]
    inputs += [Taint(marks=frozenset([TIME])), Taint()]
    return LOOKUP in follow(field.jaxpr, inputs, Scope())[0].marks


def switches_in_time(field: Any) -> bool:
    """Whether the field has a kink or a jump in t."""
    fixed = [Taint()] * len(field.dtypes)
    return bool(follow(field.jaxpr, [*fixed, Taint(True), Taint()], Scope())[0].kinks)


def crosses_kink(field: Any, ts: Array, ys: Array, params: Any) -> Array:
    """Whether a kink in the state lies between two points of a traced field."""
    fixed = [Taint()] * (len(params) + 1)
    if not follow(field.jaxpr, [*fixed, Taint(True)], Scope())[0].kinks:
        return jnp.asarray(False)
    traced = jax.make_jaxpr(field.as_written)(ts[0], ys[0], params)
    sides = jax.vmap(lambda t, y: _sides(traced, [t, y, *params], y))(ts, ys)
    return jnp.array([(x[0] != x[1]).any() for x in sides], bool).any()


def _sides(traced: Any, arguments: list[Any], y: Array) -> list[Array]:
    """Values that change at a kink. NaN stands for kinks that cannot be told apart."""
    moving, sides = {id(y): y}, []

    def rule(scope: Scope, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        taints = [Taint(id(x) in moving) for x in operands]
        moves = join(*taints).moves
        kinked = moves and join(*through(eqn, taints, scope)).kinks
        if eqn.primitive.name == "jit" or (kinked and eqn.primitive.name in CALLS):
            inner = eqn.params.get("call_jaxpr") or eqn.params["jaxpr"]
            within = partial(rule, Scope(origin(eqn, scope.origin)))
            return interpret(inner, operands, within, through_jit=False)
        outputs = apply(eqn, operands)
        if moves:
            moving.update((id(x), x) for x in outputs)
        if kinked:
            sides.append(_side(eqn.primitive.name, operands, outputs[0]))
        return outputs

    interpret(traced, arguments, partial(rule, Scope()), through_jit=False)
    return sides


def _side(name: str, operands: list[Any], result: Array) -> Array:
    match name:
        case "max" | "min":
            return result == operands[0]
        case "clamp":
            return result == operands[1]
        case "abs":
            return operands[0] > 0
        case "sign" | "floor" | "ceil" | "round":
            return result
    inexact = jnp.issubdtype(result.dtype, jnp.inexact)
    return jnp.asarray(jnp.nan) if inexact else result
