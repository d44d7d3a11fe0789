"""Make a field close over only those entries of an array that it reads.

Each entry of a parameter costs a column. A field that is handed all of a fit's
parameters picks out a few, so the picking is moved ahead of the solve. So is the
unpacking of flat or stacked weights, whose layers could otherwise not be found.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from .flat import every_turn
from .inlining import variables
from .interpret import apply, interpret, opened
from .origins import origin
from .tracebacks import faithful_trace

_PICKS = "dynamic_slice", "gather", "slice", "split", "unstack"
_SHAPING = "reshape", "squeeze"
# These may come before a pick. None has a kink, or a rule that jaxhess replaces.
_SMOOTH = """add broadcast_in_dim convert_element_type div exp exp2 expm1 integer_pow
    log log1p logistic mul neg reshape square squeeze sub tanh transpose"""
# A smaller matrix is too cheap to be worth a parameter of its own.
_LAYER = 32
# Unrolling more layers than this would make compiling too slow.
_DEEPEST = 8

Owners = dict[Any, Any]
"""For each value known before the solve, the array that it is made from, or None."""


def narrowed(fn: Callable[..., PyTree], *like: PyTree) -> Callable[..., PyTree]:
    """The same function of arguments like these."""
    traced, shapes = faithful_trace(fn, *like)
    traced = jax.make_jaxpr(partial(_inlined, traced))(*traced.in_avals)
    jaxpr, consts = opened(traced), list(traced.consts)
    known = jaxpr.invars[: len(consts)]
    early, owners, same = _known_beforehand(jaxpr, known)
    _, pieces, read = _cut(jaxpr, owners, set(known))
    spare = {
        array: array.aval.size - _size({same[x] for x in own})
        for array, own in pieces.items()
        if array not in read
    }
    packed = _holding_layers(early, {x: pieces[x] for x in spare if spare[x] >= 0})
    if not (arrays := packed | {x for x in spare if spare[x] > 0}):
        return fn
    late, pieces, _ = _cut(jaxpr, owners, arrays, packed)
    taken, groups = [x for own in pieces.values() for x in own], defaultdict(dict)
    for x in (x for x in taken if owners[x] not in packed):
        groups[owners[x], x.aval.dtype][same[x]] = None
    distinct = list(dict.fromkeys(same[x] for x in taken))
    picking = jaxpr.replace(eqns=early, invars=known, outvars=distinct)
    values = dict(zip(distinct, jax.core.eval_jaxpr(picking, [], *consts), strict=True))
    vectors = [jnp.hstack([jnp.ravel(values[x]) for x in xs]) for xs in groups.values()]
    rest = jaxpr.replace(eqns=late, invars=[*taken, *jaxpr.invars])

    def field(*args: PyTree) -> PyTree:
        parts = dict(values)
        for vector, group in zip(vectors, groups.values(), strict=True):
            split = jax.lax.split(vector, [x.aval.size for x in group])
            parts |= dict(zip(group, split, strict=True))
        picked = [parts[same[x]].reshape(x.aval.shape) for x in taken]
        results = jax.core.eval_jaxpr(
            rest, [], *picked, *consts, *jax.tree.leaves(args)
        )
        return jax.tree.structure(shapes).unflatten(results)

    return field


def _inlined(traced: Any, *arguments: Array) -> list[Array]:
    """Without `jit`s and scans over layers, unless they tell whose code this is."""

    def rule(eqn: Any, operands: list[Any]) -> list[Any]:
        if eqn.primitive.name == "jit" and origin(eqn, None) is None:
            return _inlined(eqn.params["jaxpr"], *operands)
        if _scans_layers(eqn) and origin(eqn, None) is None:
            unrolled = jax.make_jaxpr(partial(every_turn, eqn))(*operands)
            return _inlined(unrolled, *operands)
        return apply(eqn, operands)

    return interpret(traced, list(arguments), rule, through=())


def _scans_layers(eqn: Any) -> bool:
    if eqn.primitive.name != "scan" or not 0 < eqn.params["length"] <= _DEEPEST:
        return False
    stacks = (x for x in eqn.invars if x.aval.ndim == 3)
    return not eqn.effects and any(map(_could_be_weights, stacks))


def _known_beforehand(jaxpr: Any, consts: list[Any]) -> tuple[list[Any], Owners, dict]:
    """Their operations, their owners, and for each value the first that equals it."""
    owners = {x: x if _is_float(x) else None for x in consts}
    eqns, same, firsts = [], {x: x for x in consts}, {}
    for eqn in jaxpr.eqns:
        operands = variables(eqn.invars)
        if eqn.effects or not all(x in owners for x in operands):
            continue
        floats = [x for x in operands if owners[x] is not None]
        if floats and not _may_move(eqn, floats):
            continue
        eqns.append(eqn)
        owners |= dict.fromkeys(eqn.outvars, owners[floats[0]] if floats else None)
        inputs = (_value(x) if isinstance(x, Literal) else same[x] for x in eqn.invars)
        key = (eqn.primitive, repr(eqn.params), *inputs) if _is_simple(eqn) else eqn
        same |= zip(eqn.outvars, firsts.setdefault(key, eqn.outvars), strict=True)
    return eqns, owners, same


def _may_move(eqn: Any, floats: list[Any]) -> bool:
    """It must not spread one entry over several, which would then cost several."""
    name, base = eqn.primitive.name, eqn.invars[0]
    exponential = name == "pow" and isinstance(base, Literal) and base.val > 0
    allowed = exponential or name in (*_PICKS, *_SMOOTH.split())
    fits = all(_size(eqn.outvars) <= x.aval.size for x in floats)
    return allowed and fits and all(map(_is_float, eqn.outvars))


def _holding_layers(eqns: list[Any], pieces: dict[Any, list[Any]]) -> set[Any]:
    """The arrays with a matrix among their pieces, and what may be their biases."""
    shapings = (x for x in eqns if x.primitive.name in _SHAPING)
    shaped = {old: x.outvars[0] for x in shapings for old in variables(x.invars)}
    weights = {
        array
        for array, own in pieces.items()
        if any(_could_be_weights(shaped.get(x, x)) for x in own)
    }
    stacks = {x for x in pieces if x.aval.ndim > 1}
    return weights | stacks if weights else set()


def _could_be_weights(x: Any) -> bool:
    return _is_float(x) and x.aval.ndim > 1 and x.aval.size >= _LAYER


def _cut(
    jaxpr: Any, owners: Owners, arrays: set[Any], packed: Collection[Any] = ()
) -> tuple[list[Any], dict, set]:
    """Without the picks from these arrays: the rest, the pieces, and what is read.

    A piece of one that is `packed` also takes its shape beforehand.
    """
    read, late, pieces = set(variables(jaxpr.outvars)), [], defaultdict(list)
    for eqn in reversed(jaxpr.eqns):
        results = [x for x in eqn.outvars if x in read]
        name, owner = eqn.primitive.name, owners.get(results[0]) if results else None
        if owner in arrays and (
            name in _PICKS or (name in _SHAPING and owner in packed)
        ):
            pieces[owner][:0] = results
        elif results or eqn.effects:
            late.append(eqn)
            read.update(variables(eqn.invars))
    return late[::-1], pieces, read


def _is_simple(eqn: Any) -> bool:
    """Whether its printed parameters say all that it does."""
    return eqn.primitive.name in (*_PICKS, *_SMOOTH.split(), "lt", "pow", "select_n")


def _value(x: Any) -> tuple[Any, bytes]:
    return x.aval, np.asarray(x.val).tobytes()


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.aval.dtype, jnp.inexact)


def _size(variables: Any) -> int:
    return sum(math.prod(x.aval.shape) for x in variables)
