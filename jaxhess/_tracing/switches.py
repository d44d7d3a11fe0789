"""Each operation that branches, as a smooth function for each of its modes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .flat import Operation
from .interpret import apply


class Switch(NamedTuple):
    """Modes are floats, with an entry for each choice that the operation makes."""

    mode: Array
    outputs: Callable[[Array], list[Array]]
    margins: Callable[[Array], tuple[Any, Any]]
    """How far a mode is from ending, at either end. One is negative once it has."""


class Hinge(NamedTuple):
    """A continuous choice: `above` where the level is positive, and else `below`."""

    level: Array
    above: Array
    below: Array

    def switch(self) -> Switch:
        def outputs(mode: Array) -> list[Array]:
            return [jnp.where(mode > 0, self.above, self.below)]

        return _two_sided(self.level, self.level > 0, outputs)


HINGES = "max", "min", "abs"
COMPARISONS = "lt", "le", "gt", "ge"
EXTREMES = "reduce_max", "reduce_min", "argmax", "argmin"
# Where each way of rounding x gives m, x lies within these offsets from m.
_CELLS = {"floor": (0, 1), "ceil": (-1, 0), "round": (-0.5, 0.5)}
_DIVISIONS = "rem", "remainder", "floor_divide", "divmod"
ROUNDINGS = *_CELLS, *_DIVISIONS, "convert_element_type"


def hinge(op: Operation, operands: list[Array]) -> Hinge:
    x, *others = jnp.broadcast_arrays(*operands)
    if op.name == "abs":
        return Hinge(x, x, -x)
    [y] = others
    return Hinge(x - y, x, y) if op.name == "max" else Hinge(x - y, y, x)


def switch(op: Operation, operands: list[Array]) -> Switch:
    name, operands = op.name, list(map(jnp.asarray, operands))
    if name in HINGES:
        return hinge(op, operands).switch()
    if name in EXTREMES:
        return _extreme(op, *operands)
    outputs = apply(op.eqn, operands)
    if name in _DIVISIONS:
        return _division(name, outputs, *operands)

    def converted(mode: Array) -> list[Array]:
        return [mode.astype(outputs[0].dtype)]

    x = operands[-1]
    if name in COMPARISONS:
        level = operands[0] - x if name.startswith("g") else x - operands[0]
        return _two_sided(level, outputs[0], converted)
    if name == "clamp":
        low, x, high = jnp.broadcast_arrays(*operands)
        return _clamp(low, x, high)
    if name == "searchsorted":
        x = x.astype(_widest(operands))
        return Switch(outputs[0].astype(x.dtype), converted, _between(operands[0], x))
    mode = outputs[0].astype(x.dtype)
    if name == "sign":
        return Switch(mode, converted, lambda m: _either(m >= 0, x, m <= 0, -x))
    return Switch(mode, converted, lambda m: _in_cell(name, x, m))


def _two_sided(level: Array, holds: Array, outputs: Callable[..., Any]) -> Switch:
    def margins(mode: Array) -> tuple[Array, Array]:
        return _either(mode > 0, level, mode <= 0, -level)

    return Switch(holds.astype(level.dtype), outputs, margins)


def _either(has_lower: Array, lower: Array, has_upper: Array, upper: Array) -> Any:
    return jnp.where(has_lower, lower, jnp.inf), jnp.where(has_upper, upper, jnp.inf)


def _clamp(low: Array, x: Array, high: Array) -> Switch:
    def margins(mode: Array) -> tuple[Array, Array]:
        lower, upper = jnp.where(mode > 0, high, low), jnp.where(mode < 0, low, high)
        return _either(mode >= 0, x - lower, mode <= 0, upper - x)

    def outputs(mode: Array) -> list[Array]:
        return [jnp.where(mode < 0, low, jnp.where(mode > 0, high, x))]

    return Switch(
        (x > high).astype(x.dtype) - (x < low).astype(x.dtype), outputs, margins
    )


def _in_cell(name: str, x: Array, mode: Array) -> tuple[Array, Array]:
    towards_zero = jnp.where(mode > 0, 0.0, -1.0), jnp.where(mode < 0, 0.0, 1.0)
    low, high = _CELLS.get(name, towards_zero)
    return x - (mode + low), mode + high - x


def _division(name: str, results: list[Array], *operands: Array) -> Switch:
    x, period = (z.astype(results[0].dtype) for z in jnp.broadcast_arrays(*operands))

    def outputs(mode: Array) -> list[Array]:
        both = [mode, x - mode * period]
        return both if name == "divmod" else [both[name != "floor_divide"]]

    whole = name in ("floor_divide", "divmod")
    mode = results[0] if whole else jnp.round((x - results[0]) / period)
    cell = "rem" if name == "rem" else "floor"
    return Switch(mode, outputs, lambda m: _in_cell(cell, x / period, m))


def _between(knots: Array, x: Array) -> Callable[[Array], tuple[Array, Array]]:
    def margins(mode: Array) -> tuple[Array, Array]:
        index, last = mode.astype(jnp.int32), len(knots) - 1
        lower, upper = (
            knots[jnp.clip(i, 0, last)].astype(x.dtype) for i in (index - 1, index)
        )
        return _either(index > 0, x - lower, index <= last, upper - x)

    return margins


def _extreme(op: Operation, x: Array) -> Switch:
    axes, sign = op.eqn.params["axes"], 1 if "max" in op.name else -1
    x = jnp.moveaxis(x, axes, range(-len(axes), 0))
    x = jax.lax.collapse(x, x.ndim - len(axes))

    def chosen(mode: Array) -> Array:
        places = jax.lax.broadcasted_iota(mode.dtype, x.shape, x.ndim - 1)
        return places == mode[..., None]

    def outputs(mode: Array) -> list[Array]:
        result = mode if op.name.startswith("arg") else x.sum(-1, where=chosen(mode))
        return [result.astype(op.eqn.outvars[0].aval.dtype)]

    def margins(mode: Array) -> tuple[Array, Array]:
        rival = jnp.max(sign * x, -1, where=~chosen(mode), initial=-jnp.inf)
        lead = sign * x.sum(-1, where=chosen(mode)) - rival
        return lead, jnp.full_like(lead, jnp.inf)

    return Switch(jnp.argmax(sign * x, -1).astype(x.dtype), outputs, margins)


def _widest(arrays: list[Array]) -> np.dtype:
    floats = [x.dtype for x in arrays if jnp.issubdtype(x.dtype, jnp.floating)]
    return max(floats, key=lambda dtype: dtype.itemsize)
