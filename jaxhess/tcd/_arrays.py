"""TCD's operations on arrays.

What no tracer touches stays in NumPy, so that `2 * dim` can be a size under `jit`.
"""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from . import syntax as s
from ._budget import Budget
from ._costs import contraction_cost
from ._errors import Fault
from ._values import Tensor

# Work for each entry of a result that needs the exponential or its like.
_TRANSCENDENTAL = 12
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


def held(budget: Budget, array: Tensor) -> Tensor:
    """Where a tracer's entries will lie is up to the compiler."""
    return budget.hold(array) if library_for(array) is np else array


@np.errstate(all="ignore")
def compute(budget: Budget, node: s.Operation, operands: list[Tensor]) -> Tensor:
    match node:
        case s.Number():
            return np.array(node.value)
        case s.Signed(sign="+"):
            return operands[0]
        case s.Signed():
            return _elementwise(budget, operator.neg, *operands)
        case s.Arithmetic():
            total = operands[0]
            for sign, operand in zip(node.operators, operands[1:], strict=True):
                total = _elementwise(budget, _OPERATORS[sign], total, operand)
            return total
        case s.Vector():
            return _stack(budget, np.array(0), *operands)
        case s.Einsum():
            return _einsum(budget, node, operands)
        case s.Special(name="exp" | "log" | "sin" | "cos" | "pow" as name):
            function = (
                _power if name == "pow" else getattr(library_for(*operands), name)
            )
            return _elementwise(budget, function, *operands, work=_TRANSCENDENTAL)
        case s.Special():
            return _SHAPERS[node.name](budget, *operands)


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
            f"{what} must be known before tracing, so it cannot depend on what a "
            "derivative, `ODE` or JAX varies. Make it a global, or an integer input."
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


def _elementwise(
    budget: Budget, operation: Callable[..., Tensor], *operands: Tensor, work: float = 3
) -> Tensor:
    shapes = [operand.shape for operand in operands]
    try:
        budget.reserve(np.broadcast_shapes(*shapes), work)
    except ValueError:
        raise Fault(f"The shapes {shapes[0]} and {shapes[1]} do not match.") from None
    return held(budget, operation(*operands))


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


def _concat(budget: Budget, axis: Tensor, *parts: Tensor) -> Tensor:
    along = _axis(axis, parts[0].ndim)
    rests = [part.shape[:along] + part.shape[along + 1 :] for part in parts]
    if odd := [
        part for part, rest in zip(parts, rests, strict=True) if rest != rests[0]
    ]:
        raise Fault(
            f"The shapes {parts[0].shape} and {odd[0].shape} cannot be joined along "
            f"axis {along}."
        )
    budget.reserve([sum(part.shape[along] for part in parts), *rests[0]])
    return library_for(*parts).concatenate(parts, along)


def _stack(budget: Budget, axis: Tensor, *parts: Tensor) -> Tensor:
    if odd := [part for part in parts if part.shape != parts[0].shape]:
        raise Fault(
            f"The entries must have one shape, but have {parts[0].shape} and "
            f"{odd[0].shape}."
        )
    budget.reserve([len(parts), *parts[0].shape])
    return library_for(*parts).stack(parts, _axis(axis, parts[0].ndim + 1))


def _reshape(budget: Budget, operand: Tensor, *sizes: Tensor) -> Tensor:
    shape = [_size(size, -1) for size in sizes]
    if library_for(operand) is np and not operand.flags.c_contiguous:
        budget.reserve(operand.shape)
    try:
        return operand.reshape(np.broadcast_to(0, operand.size).reshape(shape).shape)
    except ValueError:
        raise Fault(f"Shape {operand.shape} cannot become {tuple(shape)}.") from None


def _zeros(budget: Budget, *sizes: Tensor) -> Tensor:
    shape = list(map(_size, sizes))
    budget.reserve(shape)
    return np.zeros(shape)


def _onehot(budget: Budget, position: Tensor, size: Tensor) -> Tensor:
    length = len(_zeros(budget, size))
    return (_position(position, 0, length) == np.arange(length)).astype(float)


def _einsum(budget: Budget, node: s.Einsum, operands: list[Tensor]) -> Tensor:
    lengths, arguments = dict[str, int](), []
    for factor, operand in zip(node.factors, operands, strict=True):
        for label, length in zip(factor.labels, operand.shape, strict=True):
            # NumPy would stretch a length of 1.
            if (before := lengths.setdefault(label.name, length)) != length:
                message = f"The index `{label}` has length {length}, but had {before}."
                raise Fault(message, label.at)
        arguments += [operand, [list(lengths).index(x.name) for x in factor.labels]]
    budget.reserve([lengths[label.name] for label in node.labels], work=0)
    result = [list(lengths).index(label.name) for label in node.labels]
    path = _affordable_path(budget, arguments[1::2], result, [*lengths.values()])
    xp = library_for(*operands)
    with jax.default_matmul_precision("highest"):
        return xp.einsum(*arguments, result, optimize=path if xp is np else "greedy")


def _affordable_path(
    budget: Budget, factors: list[list[int]], result: list[int], lengths: list[int]
) -> list[Any]:
    """NumPy's order of contraction, given all the room that is left."""
    outlines = []
    for labels in factors:
        outlines += [np.broadcast_to(0, [lengths[i] for i in labels]), labels]
    search: Any = ("greedy", int(min(budget.room, 2**62)))
    path, _ = np.einsum_path(*outlines, result, optimize=search)
    work, largest = contraction_cost(factors, result, lengths, path[1:])
    budget.require_room(largest, "This `&es`")
    budget.spend(work, "This `&es`")
    return path


_SHAPERS: dict[str, Callable[..., Tensor]] = {
    "concat": _concat,
    "stack": _stack,
    "reshape": _reshape,
    "zeros": _zeros,
    "onehot": _onehot,
}
