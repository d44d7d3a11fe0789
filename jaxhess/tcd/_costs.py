"""Estimates of work. An operation, such as reading an entry, takes about 1 ns."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from jax.extend.core import jaxprs_in_params

_MULTIPLY_ADD = 1 / 20
_DISPATCH = 10
_COMPILATION = 3e5


def eigen_work(size: int) -> float:
    return size**3 / 2


def contraction_cost(
    factors: Sequence[Collection[int]],
    result: Collection[int],
    lengths: Sequence[int],
    path: Sequence[Sequence[int]],
) -> tuple[float, int]:
    """The work of an einsum along NumPy's path, and its largest tensor's entries."""

    def size(labels: Collection[int]) -> int:
        return math.prod(lengths[label] for label in labels)

    left, work, largest = [set(factor) for factor in factors], 0.0, 0
    for step in path:
        taken = [left.pop(i) for i in sorted(step, reverse=True)]
        labels = set[int]().union(*taken)
        left.append(labels & set(result).union(*left))
        # Only a pair of factors is a matrix product.
        each = _MULTIPLY_ADD if len(taken) == 2 else len(taken)
        work += each * size(labels) + sum(map(size, [*taken, left[-1]]))
        largest = max(largest, size(left[-1]))
    return work, largest


def step_work(field: Any, size: int, is_stiff: bool) -> float:
    """That of a solver's step, on a field's jaxpr. An implicit one has a Jacobian."""
    rate = running_work(field)
    if is_stiff:
        return 2e4 + (50 + size) * rate + 100 * size**2 + _MULTIPLY_ADD * size**3
    return 1e3 + 14 * rate + 100 * size


def running_work(jaxpr: Any, known: dict[int, float] | None = None) -> float:
    """That of one run, in which each loop counts as one turn."""
    known = {} if known is None else known
    if id(jaxpr) not in known:
        known[id(jaxpr)] = sum(
            sum(running_work(inner, known) for inner in jaxprs_in_params(eqn.params))
            or _primitive_work(eqn)
            for eqn in jaxpr.eqns
        )
    return known[id(jaxpr)]


def compiling_work(jaxpr: Any) -> float:
    pending, seen, equations = [jaxpr], set[int](), 0
    while pending:
        if id(inner := pending.pop()) not in seen:
            seen.add(id(inner))
            equations += len(inner.eqns)
            pending += [x for eqn in inner.eqns for x in jaxprs_in_params(eqn.params)]
    return _COMPILATION * equations


def _primitive_work(eqn: Any) -> float:
    inputs, outputs = _shapes(eqn.invars), _shapes(eqn.outvars)
    # The compiler fuses most operations, so that their operands are not read again.
    work = _DISPATCH + sum(map(math.prod, outputs))
    if eqn.primitive.name == "dot_general":
        (summed, _), _ = eqn.params["dimension_numbers"]
        products = math.prod(outputs[0]) * math.prod(inputs[0][i] for i in summed)
        work += _MULTIPLY_ADD * products + sum(map(math.prod, inputs)) / 4
    elif eqn.primitive.name == "eigh":
        work += math.prod(inputs[0][:-2]) * eigen_work(inputs[0][-1])
    return work


def _shapes(variables: Sequence[Any]) -> list[tuple[int, ...]]:
    return [getattr(var.aval, "shape", ()) for var in variables]
