"""Respell the inverse trigonometric functions that hide a switch, so that it is found.

arcsin(sin x) and arccos(cos x) are triangle waves. The arctangent of a tangent or of a
quotient jumps by π where the denominator passes through zero. `origins` knows the
functions that respell them by name, and takes the `_smooth_` ones for guards.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float

from .interpret import apply
from .origins import SMOOTH, origin
from .tracebacks import own_tracebacks

Read = Callable[[Any], Array]
"""A variable of the jaxpr ↦ its value."""
Path = list[tuple[JaxprEqn, int]]
"""From a pole outwards: each operation, and which of its operands has the pole."""

_INVERSES = "asin", "acos", "atan"
_DEPTH = 6
_NEVER_NEGATIVE = "abs", "sqrt", "exp", "cosh", "square", "jit hypot", "jit norm"
# A smaller quotient is at no pole, even if the denominator vanishes, as in sin(x)/x.
_LARGE = 100


def respellings(jaxpr: Any) -> dict[Any, Callable[[Read], Array]]:
    """How to compute each variable that hides a switch."""
    if not any(x.primitive.name in _INVERSES for x in jaxpr.eqns):
        return {}
    makers, found = dict.fromkeys(jaxpr.invars), {}
    for eqn in jaxpr.eqns:
        if not any(_varies(x, makers) for x in eqn.invars):
            continue
        makers.update(dict.fromkeys(eqn.outvars, eqn))
        name, operand = eqn.primitive.name, eqn.invars[0]
        if name not in _INVERSES or origin(eqn, None) == SMOOTH:
            continue
        if name != "atan" and (wave := _wave(operand, makers)):
            found[eqn.outvars[0]] = partial(_triangle, eqn, wave)
        if name == "atan" and len(poles := _poles(operand, makers, _DEPTH)) == 1:
            found[eqn.outvars[0]] = partial(_arctangent, *poles)
    return {x: fn for x, fn in found.items() if x.aval.dtype.kind == "f"}


def _varies(var: Any, makers: dict[Any, Any]) -> bool:
    return not isinstance(var, Literal) and var in makers


def _maker(var: Any, makers: dict[Any, Any]) -> tuple[str, Any]:
    """The name and operation that make a varying value, past changes of weak type."""
    if not (eqn := makers[var] if _varies(var, makers) else None):
        return "", None
    name = eqn.primitive.name
    if name == "convert_element_type" and eqn.invars[0].aval.dtype == var.aval.dtype:
        return _maker(eqn.invars[0], makers)
    return f"jit {eqn.params['name']}" if name == "jit" else name, eqn


def _wave(var: Any, makers: dict[Any, Any]) -> JaxprEqn | None:
    name, eqn = _maker(var, makers)
    if name == "neg":
        return _wave(eqn.invars[0], makers)
    return eqn if name in ("sin", "cos") else None


def _poles(var: Any, makers: dict[Any, Any], depth: int) -> list[Path]:
    name, eqn = _maker(var, makers)
    if not (depth and eqn):
        return []
    is_pole = name == "tan" or (name == "div" and _may_cross(eqn.invars[1], makers))
    linear_in = {"add": 2, "sub": 2, "mul": 2, "neg": 1, "div": 1}.get(name, 0)
    return [[(eqn, 0)]] * is_pole + [
        [*path, (eqn, i)]
        for i, x in enumerate(eqn.invars[:linear_in])
        for path in _poles(x, makers, depth - 1)
    ]


def _may_cross(var: Any, makers: dict[Any, Any]) -> bool:
    """Whether it may change sign. A switch that never turns would still cost time."""
    return _varies(var, makers) and not _is_positive(var, makers, _DEPTH)


def _is_positive(var: Any, makers: dict[Any, Any], depth: int) -> bool:
    if isinstance(var, Literal):
        return np.isrealobj(var.val) and bool(var.val >= 0)
    name, eqn = _maker(var, makers)
    if name in ("add", "mul") and depth:
        return all(_is_positive(x, makers, depth - 1) for x in eqn.invars)
    is_even_power = name == "integer_pow" and eqn.params["y"] % 2 == 0
    return is_even_power or name in _NEVER_NEGATIVE


@own_tracebacks()
def _triangle(eqn: JaxprEqn, wave: JaxprEqn, read: Read) -> Float[Array, "..."]:
    other = lax.cos if wave.primitive.name == "sin" else lax.sin
    angle = _smooth_angle(read(eqn.invars[0]), lax.abs(other(read(wave.invars[0]))))
    return angle if eqn.primitive.name == "asin" else math.pi / 2 - angle


@own_tracebacks()
def _arctangent(path: Path, read: Read) -> Float[Array, "..."]:
    (pole, _), *rest = path
    operands = [read(x) for x in pole.invars]
    is_tangent = pole.primitive.name == "tan"
    top, bottom = (lax.sin(*operands), lax.cos(*operands)) if is_tangent else operands
    negative = lax.lt(bottom, lax.full_like(bottom, 0))
    side = 1 - 2 * lax.convert_element_type(negative, bottom.dtype)
    top, bottom = _smooth_fraction(*jnp.broadcast_arrays(top, bottom))
    for step, position in rest:
        adds = step.primitive.name in ("add", "sub")
        operands = [read(x) * bottom if adds else read(x) for x in step.invars]
        operands[position] = top
        [top] = apply(step, operands)
    return _smooth_arctangent(*jnp.broadcast_arrays(top, bottom, side))


def _smooth_angle(opposite: Array, adjacent: Array) -> Array:
    return lax.atan2(opposite, adjacent)


def _smooth_fraction(top: Array, bottom: Array) -> tuple[Array, Array]:
    """The same quotient and signs. Away from the pole, the denominator is ±1, not ∞."""
    is_near = lax.gt(lax.abs(top), lax.abs(bottom))
    scale = lax.select(is_near, lax.full_like(bottom, 1), lax.abs(bottom))
    return top / scale, lax.select(is_near, bottom, lax.sign(bottom))


def _smooth_arctangent(top: Array, bottom: Array, side: Array) -> Array:
    """While the `side` is held, it goes on smoothly past the pole."""
    is_large = lax.gt(lax.abs(top), _LARGE * lax.abs(bottom))
    angle = lax.atan(
        lax.select(is_large, bottom, top) / lax.select(is_large, top, bottom)
    )
    return lax.select(is_large, side * lax.sign(top) * (math.pi / 2) - angle, angle)
