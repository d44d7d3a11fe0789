"""A field that acts on each row of a matrix state alone, as the field of one row.

That is how a batch of trajectories is often written. Rows may lie along the first axis
or the last. The jaxpr is run again without that axis. An operation that mixes rows, or
is not known here, ends the attempt.
"""

import contextlib
import dataclasses
import math
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Int

from . import powers
from .branches import branches_of
from .closures import Traced
from .inlining import needed
from .interpret import CALLS, apply, body_of, interpret
from .origins import comes_from_jax
from .rows import row
from .tracebacks import own_tracebacks

_ENTRYWISE = """abs add add_any and atan convert_element_type copy cos cosh div eq erf
    erfc exp expm1 ge gt integer_pow le log log1p logistic lt max min mul ne neg not or
    rsqrt select_n sign sin sinh square stop_gradient sub tan tanh"""
# These name the axes that they act on, and leave the others in their order.
_AXES = {
    "concatenate": "dimension",
    "cumsum": "axis",
    "reduce_max": "axes",
    "reduce_sum": "axes",
    "rev": "dimensions",
    "split": "axis",
    "squeeze": "dimensions",
    "unstack": "axis",
}
# A traced rule fits only its own shapes, so these are called again.
_WITH_RULES: dict[Any, Any] = {"relu": jax.nn.relu, "relu6": jax.nn.relu6}
_WITH_RULES |= {"logaddexp": jnp.logaddexp}
_WITH_RULES |= {name: getattr(powers, name) for name in powers.ROOTS}


class _Row(NamedTuple):
    value: Array
    axis: int | None
    """That of the rows in the whole array. None if it is flat, like the state."""


class _MixesRowsError(Exception):
    pass


class Separated(NamedTuple):
    field: Traced
    """It has one more parameter, the row's index, by which it reads that row's data."""
    rows: int
    sizes: tuple[int, ...]
    """How many of a row's entries each leaf of the state holds."""
    last: bool
    """Whether the rows lie along each leaf's last axis."""

    @property
    def places(self) -> Int[np.ndarray, "rows entries"]:
        """Where those lie in the flat state."""
        ends = self.rows * np.cumsum(self.sizes)
        leaves = np.split(np.arange(ends[-1]), ends[:-1])
        return np.hstack([unflattened(x, self.rows, self.last) for x in leaves])


def unflattened(leaf: Any, rows: int, last: bool, axis: int = 0) -> Any:
    """A flat leaf's axis as two: the rows, and then their entries."""
    size, before, after = (
        leaf.shape[axis] // rows,
        leaf.shape[:axis],
        leaf.shape[axis + 1 :],
    )
    if last:
        return leaf.reshape(*before, size, rows, *after).swapaxes(axis, axis + 1)
    return leaf.reshape(*before, rows, size, *after)


_known: weakref.WeakKeyDictionary[Any, Separated | None] = weakref.WeakKeyDictionary()


def separated(field: Any) -> Separated | None:
    if field not in _known:
        _known[field] = _finest(field)
    return _known[field]


def _finest(field: Traced) -> Separated | None:
    """Along the first or last axis of the state's first array, the longer first."""
    jaxpr = _by_leaves(field.jaxpr)
    leaves = jaxpr.invars[len(field.dtypes) + 1 :]
    shaped = (x for x in jaxpr.eqns if x.primitive.name == "reshape")
    shapes = (x.outvars[0].aval.shape for x in shaped if x.invars[0] in leaves)
    shape = next(filter(None, shapes), (1,))
    for last in (True, False) if shape[-1] > shape[0] else (False, True):
        with contextlib.suppress(_MixesRowsError):
            return _separated(field, jaxpr, shape[-1 if last else 0], last)
    return None


def _has_the_same_sites(new: Traced, old: Traced) -> bool:
    """They are found from tracebacks, which running a jaxpr again can change."""

    def outline(field: Traced) -> list[Any]:
        return [
            (x.sources - {len(old.dtypes)}, x.continuous, x.locatable, x.is_hinge)
            for x in branches_of(field).sites
        ]

    return outline(new) == outline(old)


@own_tracebacks()
def _separated(field: Traced, jaxpr: Any, count: int, last: bool) -> Separated:
    *params, t, y = field.jaxpr.invars
    leaves = jaxpr.invars[len(params) + 1 :]
    sizes = tuple(x.aval.size // count for x in leaves) if count else ()
    _require(count > 1 and all(sizes) and count * sum(sizes) == y.aval.size)
    _require(not jaxpr.effects)

    def rate(params: list[Array], index: Array, t: Array, y: Array) -> Array:
        parts = jax.lax.split(y, sizes) if len(sizes) > 1 else [y]
        parts = [_Row(x, None) if x.size > 1 else _Row(x[0], 0) for x in parts]
        one = _OneRow(count, last, index)
        rates = one.run(ClosedJaxpr(jaxpr, ()), [*params, t, *parts])
        return jnp.hstack(list(map(one.flat, rates)))

    index = jax.ShapeDtypeStruct((), jnp.int32)
    state = jax.ShapeDtypeStruct((sum(sizes),), y.aval.dtype)
    new = jax.make_jaxpr(rate)([x.aval for x in params], index, t.aval, state).jaxpr
    _require(not new.constvars)
    new = new.replace(eqns=needed(new.eqns, new.outvars))
    found = dataclasses.replace(field, jaxpr=new, dtypes=(*field.dtypes, index.dtype))
    _require(_has_the_same_sites(found, field))
    return Separated(found, count, sizes, last)


def _by_leaves(jaxpr: Any) -> Any:
    """Without the split of a flat state into its leaves, and the rates' joining."""
    *others, y = jaxpr.invars
    readers = [x for x in jaxpr.eqns if y in x.invars]
    names = [x.primitive.name for x in (*readers, *jaxpr.eqns[-1:])]
    if names != ["split", "concatenate"]:
        return jaxpr
    [first], last = readers, jaxpr.eqns[-1]
    leaves, rates = first.outvars, last.invars
    alike = [x.aval.shape for x in leaves] == [x.aval.shape for x in rates]
    if not alike or list(last.outvars) != list(jaxpr.outvars):
        return jaxpr
    return jaxpr.replace(
        invars=[*others, *leaves],
        outvars=rates,
        eqns=[x for x in jaxpr.eqns[:-1] if x is not first],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


class _OneRow:
    def __init__(self, count: int, last: bool, index: Array) -> None:
        self.count, self.last, self.index = count, last, index
        self.fillings: dict[int, tuple[Array, Array]] = {}
        """Arrays of one number. A kink is told from a jump only if that shows."""

    def run(self, traced: Any, arguments: list[Any]) -> list[Any]:
        return interpret(traced, arguments, self._rule, through=())

    def flat(self, rate: Any) -> Array:
        if isinstance(rate, _Row):
            return rate.value
        return row(unflattened(rate, self.count, self.last), self.index)

    def _rule(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        axes = {x.axis for x in operands if isinstance(x, _Row)}
        if name == "broadcast_in_dim" and not axes:
            [whole] = apply(eqn, operands)
            _, source = self.fillings.get(id(operands[0]), (None, operands[0]))
            if jnp.ndim(source) == 0:
                self.fillings[id(whole)] = whole, source
            return [whole]
        if not axes:
            return apply(eqn, operands)
        if name in CALLS:
            return self.run(body_of(eqn), operands)
        if name == "reshape":
            return [self._reshaped(eqn, operands[0])]
        _require(None not in axes or name == "convert_element_type")
        if name == "dot_general":
            return [self._product(eqn, operands)]
        _require(len(axes) == 1)
        axis: Any = axes.pop()
        values = [self._row_of(x, axis) for x in operands]
        if name == "custom_jvp_call":
            return [_Row(_with_rule(params["call_jaxpr"].jaxpr)(*values), axis)]
        if name in ("broadcast_in_dim", "transpose"):
            return [_rearranged(eqn, values[0], axis)]
        changes, axis = _without_rows(eqn, axis)
        return [_Row(x, axis) for x in _apply(eqn, values, **changes)]

    def _row_of(self, x: Any, axis: int) -> Array:
        if isinstance(x, _Row):
            _require(x.axis == axis)
            return x.value
        if jnp.ndim(x) == 0:
            return x
        if id(x) in self.fillings:
            return jax.lax.broadcast(self.fillings[id(x)][1], _drop(x.shape, axis))
        return x.squeeze(axis) if x.shape[axis] == 1 else row(x, self.index, axis)

    def _reshaped(self, eqn: Any, x: _Row) -> _Row:
        old, new = eqn.invars[0].aval.shape, eqn.params["new_sizes"]
        _require(eqn.params["dimensions"] is None)
        in_flat = x.value.size if self.last else 1
        before = in_flat if x.axis is None else math.prod(old[: x.axis])
        for axis, size in enumerate(new):
            if (math.prod(new[:axis]), size) == (before, self.count):
                return _Row(x.value.reshape(_drop(new, axis)), axis)
        _require(before == in_flat and len(new) == 1)
        return _Row(x.value.ravel(), None)

    def _product(self, eqn: Any, operands: list[Any]) -> _Row:
        summed, batch = map(list, eqn.params["dimension_numbers"])
        side = int(not isinstance(operands[0], _Row))
        axis, values = operands[side].axis, list(operands)
        _require(axis not in summed[side])
        if axis in batch[side]:
            place = batch[side].index(axis)
            dropped = {i: axes[place] for i, axes in enumerate(batch)}
        else:
            _require(not isinstance(operands[1 - side], _Row))
            free = [
                (i, k)
                for i, x in enumerate(eqn.invars)
                for k in range(x.aval.ndim)
                if k not in (*summed[i], *batch[i])
            ]
            place, dropped = len(batch[0]) + free.index((side, axis)), {side: axis}
        for i, k in dropped.items():
            values[i] = self._row_of(operands[i], k)
            summed[i], batch[i] = _shift(summed[i], k), _shift(batch[i], k)
        numbers = tuple(summed), tuple(batch)
        return _Row(_apply(eqn, values, dimension_numbers=numbers)[0], place)


def _with_rule(body: Any) -> Callable[..., Array]:
    name = body.debug_info.func_name if comes_from_jax(body) else powers.root_name(body)
    _require(name in _WITH_RULES)
    return _WITH_RULES[name]


def _rearranged(eqn: JaxprEqn, x: Array, axis: int) -> _Row:
    if order := eqn.params.get("permutation"):
        return _Row(jax.lax.transpose(x, _shift(order, axis)), order.index(axis))
    shape, places = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    new = places[axis]
    return _Row(
        jax.lax.broadcast_in_dim(x, _drop(shape, new), _shift(places, new)), new
    )


def _without_rows(eqn: Any, axis: int) -> tuple[dict[str, Any], int]:
    """How the operation's parameters change, and the rows' axis in its results."""
    name, params, before = eqn.primitive.name, eqn.params, eqn.invars[0].aval
    if name in _ENTRYWISE.split():
        return {}, axis
    if name == "slice":
        _require(eqn.outvars[0].aval.shape[axis] == before.shape[axis])
        return {key: x and _drop(x, axis) for key, x in params.items()}, axis
    if name == "stack":
        place = params["axis"]
        return {"axis": place - (place > axis)}, axis + (place <= axis)
    _require(name in _AXES)
    given = params[_AXES[name]]
    acted = given if isinstance(given, tuple) else (given,)
    _require(axis not in acted)
    lost = sum(k < axis for k in acted) * (eqn.outvars[0].aval.ndim < before.ndim)
    new = _shift(acted, axis)
    return {_AXES[name]: new if acted is given else new[0]}, axis - lost


def _apply(eqn: JaxprEqn, operands: list[Any], **changes: Any) -> list[Array]:
    return apply(eqn.replace(params=eqn.params | changes), operands)


def _drop(sizes: Any, axis: int) -> tuple[int, ...]:
    return *sizes[:axis], *sizes[axis + 1 :]


def _shift(axes: Iterable[int], lost: int) -> tuple[int, ...]:
    """The others' numbers, once an axis is lost."""
    return tuple(k - (k > lost) for k in axes if k != lost)


def _require(condition: Any) -> None:
    if not condition:
        raise _MixesRowsError
