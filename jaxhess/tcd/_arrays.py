"""TCD's operations on arrays.

What no tracer touches stays in NumPy, so that `2 * dim` can be a size under `jit`.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from . import syntax as s
from ._errors import Fault
from ._values import Tensor

MOST_ENTRIES = 2**27

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}


def library_for(*values: Any) -> Any:
    return jnp if any(isinstance(x, jax.core.Tracer) for x in values) else np


def plain(array: Tensor) -> Tensor:
    """A tracer, or else a NumPy array."""
    return library_for(array).asarray(array)


def require_room(shape: Sequence[int]) -> None:
    if math.prod(max(n, 1) for n in shape) > MOST_ENTRIES:
        raise Fault(
            f"The shape {tuple(shape)} passes the limit of {MOST_ENTRIES:,} entries."
        )


@np.errstate(all="ignore")
def compute(node: s.Operation, operands: list[Tensor]) -> Tensor:
    match node:
        case s.Number():
            return np.array(node.value)
        case s.Signed():
            return -operands[0] if node.sign == "-" else operands[0]
        case s.Arithmetic():
            total = operands[0]
            for sign, operand in zip(node.operators, operands[1:], strict=True):
                total = _elementwise(_OPERATORS[sign], total, operand)
            return total
        case s.Vector():
            return _stack(np.array(0), *operands)
        case s.Einsum():
            return _einsum(node, operands)
        case s.Special():
            return _SPECIALS[node.name](*operands)


def index(operand: Tensor, indices: list[Any]) -> Tensor:
    lengths, picked, traced = iter(operand.shape), [], [operand]
    for item in indices:
        if isinstance(item, slice):
            next(lengths)
            bounds = item.start, item.stop, item.step
            item = slice(*(x if x is None else _integer(x, "A bound") for x in bounds))
            if item.step == 0:
                raise Fault("A slice's step cannot be 0.")
        elif item is not None:
            length = next(lengths)
            item = _position(item, -length, length)
            traced.append(item)
        picked.append(item)
    return library_for(*traced).asarray(operand)[tuple(picked)]


def _integer(value: Tensor, what: str) -> int:
    if library_for(value) is jnp:
        raise Fault(
            f"{what} must be known before tracing. Pass what it depends on as a Python "
            "`int`, and hold that fixed under `jit`, `vmap` and derivatives."
        )
    if not (float(value).is_integer() and abs(value) < 2**31):
        raise Fault(f"{what} must be an integer of moderate size, but is {value:.17g}.")
    return int(value)


def _size(value: Tensor, least: int = 0) -> int:
    if (size := _integer(value, "A size")) < least:
        raise Fault(f"A size cannot be {size}.")
    return size


def _position(value: Tensor, low: int, length: int) -> Tensor:
    """An index, which alone among the integers may be traced."""
    if library_for(value) is np or length == 0:
        if not low <= (position := _integer(value, "An index")) < length:
            raise Fault(f"The index {position} is out of range for length {length}.")
        return position
    value = jax.lax.stop_gradient(value)
    fits = (value == value.round()) & (low <= value) & (value < length)
    message = (
        f"jaxhess: a TCD index is no integer, or out of range for length {length}."
    )
    return eqx.error_if(value, ~fits, message).astype(int)


def _axis(value: Tensor, rank: int) -> int:
    if not -rank <= (axis := _integer(value, "An axis")) < rank:
        raise Fault(f"The axis {axis} is out of range for a result of rank {rank}.")
    return axis % rank


def _elementwise(operation: Callable[..., Tensor], a: Tensor, b: Tensor) -> Tensor:
    try:
        require_room(np.broadcast_shapes(a.shape, b.shape))
    except ValueError:
        raise Fault(f"The shapes {a.shape} and {b.shape} do not match.") from None
    return operation(a, b)


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """0 to a negative power is a constant, so that an unused entry spreads no NaN."""
    xp = library_for(base, exponent)
    # Not `exponent < 0`, which a solve would take for a kink.
    is_pole = (base == 0) & xp.signbit(exponent) & (exponent != 0)
    if (
        library_for(exponent) is np
        and exponent.ndim == 0
        and exponent in range(-64, 65)
    ):
        # Only whole powers have all their derivatives at 0.
        exponent = int(exponent)
    return xp.where(is_pole, np.inf, xp.where(is_pole, 1, base) ** exponent)


def _concat(axis: Tensor, *parts: Tensor) -> Tensor:
    along = _axis(axis, parts[0].ndim)
    rests = [part.shape[:along] + part.shape[along + 1 :] for part in parts]
    if odd := [
        part for part, rest in zip(parts, rests, strict=True) if rest != rests[0]
    ]:
        raise Fault(
            f"The shapes {parts[0].shape} and {odd[0].shape} cannot be joined along "
            f"axis {along}."
        )
    require_room([sum(part.shape[along] for part in parts), *rests[0]])
    return library_for(*parts).concatenate(parts, along)


def _stack(axis: Tensor, *parts: Tensor) -> Tensor:
    if odd := [part for part in parts if part.shape != parts[0].shape]:
        raise Fault(
            f"The entries must have one shape, but have {parts[0].shape} and "
            f"{odd[0].shape}."
        )
    require_room([len(parts), *parts[0].shape])
    return library_for(*parts).stack(parts, _axis(axis, parts[0].ndim + 1))


def _reshape(operand: Tensor, *sizes: Tensor) -> Tensor:
    shape = [_size(size, -1) for size in sizes]
    try:
        return operand.reshape(np.broadcast_to(0, operand.size).reshape(shape).shape)
    except ValueError:
        raise Fault(f"Shape {operand.shape} cannot become {tuple(shape)}.") from None


def _zeros(*sizes: Tensor) -> Tensor:
    shape = list(map(_size, sizes))
    require_room(shape)
    return np.zeros(shape)


def _onehot(position: Tensor, size: Tensor) -> Tensor:
    length = len(_zeros(size))
    return (_position(position, 0, length) == np.arange(length)).astype(float)


def _eigen(solver: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
    if matrix.shape[0] != matrix.shape[1]:
        raise Fault(f"The matrix must be square, but has shape {matrix.shape}.")
    return plain(solver((matrix + matrix.T) / 2))


def _einsum(node: s.Einsum, operands: list[Tensor]) -> Tensor:
    lengths, arguments = dict[str, int](), []
    for factor, operand in zip(node.factors, operands, strict=True):
        for label, length in zip(factor.labels, operand.shape, strict=True):
            # NumPy would stretch a length of 1.
            if (before := lengths.setdefault(label.name, length)) != length:
                message = f"The index `{label}` has length {length}, but had {before}."
                raise Fault(message, label.at)
        arguments += [operand, [list(lengths).index(x.name) for x in factor.labels]]
    require_room([lengths[label.name] for label in node.labels])
    result = [list(lengths).index(label.name) for label in node.labels]
    with jax.default_matmul_precision("highest"):
        return library_for(*operands).einsum(*arguments, result, optimize="greedy")


_SPECIALS: dict[str, Callable[..., Tensor]] = {
    "concat": _concat,
    "stack": _stack,
    "reshape": _reshape,
    "zeros": _zeros,
    "onehot": _onehot,
    "exp": lambda x: library_for(x).exp(x),
    "log": lambda x: library_for(x).log(x),
    "pow": functools.partial(_elementwise, _power),
    "eigvals": functools.partial(_eigen, jnp.linalg.eigvalsh),
    "eigvecs": functools.partial(_eigen, lambda matrix: jnp.linalg.eigh(matrix)[1]),
}
