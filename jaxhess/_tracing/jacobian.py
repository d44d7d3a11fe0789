"""Jacobians that do not multiply by the identity.

`jax.jacfwd` pushes an identity matrix through the function, so a contraction that costs
D³ comes to cost D⁴. Here the identity stays symbolic until an operation needs its
entries, and a contraction with it only relabels an axis of the other operand.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PyTree

from .interpret import apply, interpret


class _Seed(NamedTuple):
    """In direction `start` + i: `values` at index i along `axis`, zero elsewhere."""

    values: Array
    """Of size 1 along `axis`, where the array that it stands for has `length`."""
    axis: int
    start: int
    length: int


class _Sum(NamedTuple):
    """Seeds that are added, as in the derivative of y ⊗ y."""

    terms: tuple[_Seed, ...]


class _Stack(NamedTuple):
    """One value for each direction, along `axis`."""

    values: Array
    axis: int


def jacobian(
    fn: Callable[[Array], PyTree], x: Float[Array, " dim"]
) -> tuple[PyTree, PyTree]:
    """fn(x) and its derivatives, with the axis of `x` first in each leaf."""
    value, linear = jax.linearize(fn, x)

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        return _shortcut(eqn, operands, x.size) or _by_vmap(eqn, operands, x.size)

    identity = _Seed(jnp.ones(1, x.dtype), 0, 0, x.size)
    outputs = interpret(jax.make_jaxpr(linear)(x), [identity], rule)
    leaves = [jnp.moveaxis(*_stack(output, x.size), 0) for output in outputs]
    return value, jax.tree.structure(value).unflatten(leaves)


def _shortcut(eqn: JaxprEqn, operands: list[Any], size: int) -> list[Any] | None:
    """The outputs, if the operation takes one seed and can do without its zeros."""
    if eqn.primitive.name in ("add", "add_any") and all(map(_terms, operands)):
        terms = _terms(operands[0]) + _terms(operands[1])
        # Only tensors are worth it, and a chain of sums must not double the terms.
        small = len(terms) > 4 or any(term.values.ndim < 2 for term in terms)
        return None if small or len(set(map(_shape, terms))) > 1 else [_Sum(terms)]
    if eqn.primitive.name == "split" and isinstance(seed := operands[0], _Seed):
        sizes = eqn.params["sizes"]
        starts = itertools.accumulate(sizes[:-1], initial=seed.start)
        pairs = zip(starts, sizes, strict=True)
        pieces = [seed._replace(start=int(i), length=int(n)) for i, n in pairs]
        return pieces if seed.values.ndim == 1 else None
    varying = [i for i, operand in enumerate(operands) if _varies(operand)]
    if len(varying) != 1 or not _terms(operands[varying[0]]):
        return None
    [side] = varying
    # Every operation is linear in its varying operand.
    parts = [_on_seed(eqn, operands, side, x, size) for x in _terms(operands[side])]
    if any(part is None for part in parts):
        return None
    if len(parts) == 1:
        return parts
    return [_Sum(tuple(parts)) if isinstance(parts[0], _Seed) else _total(parts, size)]


def _on_seed(
    eqn: JaxprEqn, operands: list[Any], side: int, seed: _Seed, size: int
) -> Any:
    params = eqn.params
    plain = [seed.values if i == side else x for i, x in enumerate(operands)]
    match eqn.primitive.name:
        case "slice" if seed.values.ndim == 1 and params["strides"] in (None, (1,)):
            [start], [stop] = params["start_indices"], params["limit_indices"]
            return seed._replace(start=seed.start + start, length=stop - start)
        case "transpose":
            axis = params["permutation"].index(seed.axis)
        case "neg" | "mul" | "div" if all(
            jnp.ndim(x) == 0 for i, x in enumerate(plain) if i != side
        ):
            axis = seed.axis
        case "dot_general" if not params["dimension_numbers"][1][0]:
            contracted, other = params["dimension_numbers"][0], plain[1 - side]
            if len(contracted[side]) == seed.values.ndim:
                pairs = dict(zip(contracted[side], contracted[1 - side], strict=True))
                dtype = params["preferred_element_type"]
                return _contract(seed, other, pairs, size, dtype)
            if contracted[side]:
                return None
            axis = seed.axis + side * jnp.ndim(other)
        case _:
            return None
    return seed._replace(values=apply(eqn, plain)[0], axis=axis)


def _contract(
    seed: _Seed, other: Array, pairs: dict[int, int], size: int, dtype: Any
) -> _Stack:
    """Contract all of a seed's axes. Its own survives, as the axis of directions."""
    summed = {i - (i > seed.axis): j for i, j in pairs.items() if i != seed.axis}
    values, axes = seed.values.squeeze(seed.axis), (list(summed), list(summed.values()))
    product = jnp.tensordot(values, other, axes, preferred_element_type=dtype)
    axis = pairs[seed.axis] - sum(j < pairs[seed.axis] for j in summed.values())
    padding = [(0, 0)] * product.ndim
    padding[axis] = (seed.start, size - seed.start - seed.length)
    return _Stack(jnp.pad(product, padding), axis)


def _by_vmap(eqn: JaxprEqn, operands: list[Any], size: int) -> list[Any]:
    """Plain forward mode, which is right for any operation."""
    if not any(map(_varies, operands)):
        return apply(eqn, operands)
    pairs = [_stack(x, size) if _varies(x) else (x, None) for x in operands]
    values, axes = zip(*pairs, strict=True)
    return [_Stack(out, 0) for out in jax.vmap(partial(apply, eqn), (axes,))(values)]


def _stack(value: Any, size: int) -> _Stack:
    if isinstance(value, _Seed):
        others = [1 + i for i in range(value.values.ndim) if i != value.axis]
        ones = jnp.eye(size, value.length, -value.start, bool)
        return _Stack(jnp.where(jnp.expand_dims(ones, others), value.values, 0), 0)
    if isinstance(value, _Sum):
        return _total(value.terms, size)
    if isinstance(value, _Stack):
        return value
    return _Stack(jnp.broadcast_to(value, (size, *jnp.shape(value))), 0)


def _total(parts: Any, size: int) -> _Stack:
    first, *rest = (jnp.moveaxis(*_stack(part, size), 0) for part in parts)
    return _Stack(sum(rest, first), 0)


def _terms(value: Any) -> tuple[_Seed, ...]:
    if isinstance(value, _Sum):
        return value.terms
    return (value,) if isinstance(value, _Seed) else ()


def _shape(seed: _Seed) -> tuple[int, ...]:
    shape = seed.values.shape
    return (*shape[: seed.axis], seed.length, *shape[seed.axis + 1 :])


def _varies(value: Any) -> bool:
    return isinstance(value, _Seed | _Sum | _Stack)
