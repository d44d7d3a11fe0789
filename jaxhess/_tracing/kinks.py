"""Find a field's kinks and switches, and tell which side of them a state is on.

When a trajectory crosses a kink, the Hessian gains a term from the motion of the
crossing time. Autodiff sees only the smooth pieces, and omits it without a word.
"""

import warnings
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array

from .interpret import apply, interpret


class KinkWarning(UserWarning):
    """The vector field is not smooth in a quantity that is differentiated twice."""


def _table(*rows: tuple[str, str]) -> dict[str, str]:
    return {name: remedy for names, remedy in rows for name in names.split()}


_BLEND = "a blend by `jax.nn.sigmoid` or, for a switch in time, one solve on each side"
_SMOOTH_ALTERNATIVES = _table(
    ("relu relu6 leaky_relu elu celu selu", "`jax.nn.softplus`, `jax.nn.gelu` or tanh"),
    ("abs", "`jnp.sqrt(x**2 + eps)`"),
    ("max min sort", "`jnp.logaddexp` or `jax.nn.logsumexp`"),
    ("clip sign hard_tanh", "`jnp.tanh`"),
    ("interp", "`diffrax.CubicInterpolation`"),
)
_KINKS = _table(
    ("abs", "abs"),
    ("max reduce_max cummax argmax top_k", "max"),
    ("min reduce_min cummin argmin", "min"),
    ("clamp", "clip"),
    ("sign", "sign"),
    ("sort", "sort"),
    ("floor ceil round rem", "rounding"),
    ("lt le gt ge lt_to le_to", "comparison"),
)
_SWITCHES = {"select_n": "where", "cond": "cond", "while": "while_loop"}
# JAX's own functions that are smooth, but use such operations inside.
_SMOOTH = """softplus logaddexp logaddexp2 logsumexp softmax log_softmax standardize
    hypot sinc ndtr log_ndtr ndtri erfcx xlogy xlog1py solve inv det slogdet expm"""
# Not kinks, but marks that travel with them.
_TIME, _PARAMETER, _LOOKUP = "time", "parameter", "lookup"


class _Taint(NamedTuple):
    """Whether a value depends on what is differentiated, and through which kinks."""

    moves: bool = False
    kinks: frozenset[str] = frozenset()


_warned: weakref.WeakKeyDictionary[Any, frozenset[str]] = weakref.WeakKeyDictionary()


def warn_of_kinks(field: Any, *directions: tuple[Any, ...]) -> None:
    """Warn once for each traced field. Each direction marks the parameters it moves."""
    moves = [
        any(x is not None for x in marks) for marks in zip(*directions, strict=True)
    ]
    # Moving an output time does not move a kink in time, so t counts as fixed.
    [rate] = _follow(
        field.jaxpr, [*map(_Taint, moves), _Taint(False), _Taint(True)], None
    )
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
    inputs = [_Taint(x is not None, frozenset([_PARAMETER] * bool(x))) for x in marks]
    inputs += [_Taint(True, frozenset([_TIME])), _Taint()]
    return _LOOKUP in _follow(field.jaxpr, inputs, None)[0].kinks


def switches_in_time(field: Any) -> bool:
    """Whether the field has a kink or a jump in t."""
    fixed = [_Taint()] * len(field.dtypes)
    return bool(_follow(field.jaxpr, [*fixed, _Taint(True), _Taint()], None)[0].kinks)


def crosses_kink(field: Any, ts: Array, ys: Array, params: Any) -> Array:
    """Whether a kink in the state lies between two points of a traced field."""
    fixed = [_Taint()] * (len(params) + 1)
    if not _follow(field.jaxpr, [*fixed, _Taint(True)], None)[0].kinks:
        return jnp.asarray(False)
    traced = jax.make_jaxpr(field)(ts[0], ys[0], params)
    sides = jax.vmap(lambda t, y: _sides(traced, [t, y, *params], y))(ts, ys)
    return jnp.array([(x[0] != x[1]).any() for x in sides], bool).any()


def _sides(traced: Any, arguments: list[Any], y: Array) -> list[Array]:
    """Values that change at a kink. NaN stands for kinks that cannot be told apart."""
    moving, sides = {id(y): y}, []

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        taints = [_Taint(id(x) in moving) for x in operands]
        moves = _join(taints).moves
        kinked = moves and _join(_through(eqn, taints, None)).kinks
        if kinked and eqn.primitive.name == "custom_jvp_call":
            return interpret(eqn.params["call_jaxpr"], operands, rule)
        outputs = apply(eqn, operands)
        if moves:
            moving.update((id(x), x) for x in outputs)
        if kinked:
            sides.append(_side(eqn.primitive.name, operands, outputs[0]))
        return outputs

    interpret(traced, arguments, rule)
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


def _follow(jaxpr: Any, inputs: list[_Taint], within: str | None) -> list[_Taint]:
    """The taints of a jaxpr's outputs. `within` is the library function that it is."""
    taints = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> _Taint:
        return _Taint() if isinstance(var, Literal) else taints.get(var, _Taint())

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        if any(operand.moves for operand in operands):
            taints.update(
                zip(eqn.outvars, _through(eqn, operands, within), strict=True)
            )
    return [read(var) for var in jaxpr.outvars]


def _through(eqn: JaxprEqn, operands: list[_Taint], within: str | None) -> list[_Taint]:
    name, joined = eqn.primitive.name, _join(operands)
    inner = list(jaxprs_in_params(eqn.params))
    callers = _library_callers(eqn, inner)
    if not set(callers).isdisjoint(_SMOOTH.split()):
        return [joined] * len(eqn.outvars)
    within = within or next((x for x in callers if x in _SMOOTH_ALTERNATIVES), None)
    if name in _SWITCHES and "comparison" in joined.kinks:
        joined = _Taint(True, joined.kinks - {"comparison"} | {_SWITCHES[name]})
    if kink := _kink(eqn):
        joined = _Taint(True, joined.kinks | {within or kink})
    indexes = name in ("gather", "dynamic_slice") and _PARAMETER in operands[0].kinks
    if indexes and _TIME in _join(operands[1:]).kinks:
        joined = _Taint(True, joined.kinks | {_LOOKUP})
    if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
        return _follow(inner[0], operands, within)
    for jaxpr in inner:
        # A loop may feed any of its operands to any other.
        inputs = operands[1:] if name == "cond" else [joined] * len(jaxpr.invars)
        joined = _join([joined, *_follow(jaxpr, inputs, within)])
    return [joined] * len(eqn.outvars)


def _kink(eqn: Any) -> str | None:
    if not jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating):
        return None
    if eqn.primitive.name == "convert_element_type":
        return (
            "rounding" if jnp.issubdtype(eqn.params["new_dtype"], jnp.integer) else None
        )
    return _KINKS.get(eqn.primitive.name)


def _library_callers(eqn: JaxprEqn, inner: list[Any]) -> list[str]:
    """The functions of JAX's own that the operation came from, or that it calls."""
    traceback = eqn.source_info.traceback
    places = (
        [(f.function_name, f.file_name) for f in traceback.frames] if traceback else []
    )
    places += [
        (j.debug_info.func_name, j.debug_info.func_filename or "") for j in inner
    ]
    return [name for name, file in places if "/jax/_src/" in file.replace("\\", "/")]


def _join(taints: list[_Taint]) -> _Taint:
    return _Taint(
        any(t.moves for t in taints), frozenset().union(*(t.kinks for t in taints))
    )
