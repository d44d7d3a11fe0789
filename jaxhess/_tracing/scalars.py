"""A graph of scalar operations, evaluated as a few operations on vectors.

Operations of one kind that are ready together become one. Sums with fixed coefficients
are all of one kind: the product with a sparse matrix.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .interpret import apply
from .sparse import Sparse


@dataclasses.dataclass(eq=False)
class Scalar:
    """A number, an entry of an array, a sum, or the result of any other operation."""

    dtype: Any
    number: Any = None
    place: tuple[Array, int] | None = None
    """A vector that holds it, and where, once it has been computed."""
    operands: tuple["Scalar", ...] = ()
    coefficients: tuple[float, ...] = ()
    eqn: JaxprEqn | None = None
    kind: Hashable = None

    @property
    def known(self) -> bool:
        return self.number is not None or self.place is not None

    @property
    def terms(self) -> list[tuple["Scalar", float]]:
        if self.coefficients and not self.known:
            return list(zip(self.operands, self.coefficients, strict=True))
        return [(self, 1)]


def total(terms: Sequence[tuple[Scalar, float]]) -> Scalar:
    """Σ cx. Only the first x may be a longer sum to go on with, so the order stays."""
    dtype, flat = terms[0][0].dtype, []
    for x, c in terms:
        opens = len(x.terms) == 1 or (abs(c) == 1 and not flat)
        flat += [(y, c * d) for y, d in x.terms] if opens else [(x, c)]
    flat = [(x, c) for x, c in flat if x.number != 0] or flat
    if len(flat) == 1 and flat[0][1] == 1:
        return flat[0][0]
    operands, coefficients = zip(*flat, strict=True)
    return Scalar(dtype, operands=operands, coefficients=coefficients, kind=dtype)


def as_vector(scalars: Sequence[Scalar]) -> Array:
    """Compute them, and all that they wait for."""
    heights = _heights(scalars)
    while heights:
        ready = defaultdict(list)
        for x in heights:
            if all(operand.known for operand in x.operands):
                ready[x.kind].append(x)
        # What is furthest from the results goes first, while other groups fill up.
        group = max(ready.values(), key=lambda xs: max(map(heights.__getitem__, xs)))
        vector = _evaluate(group)
        for index, x in enumerate(group):
            x.place = vector, index
            del heights[x]
    return _sums([[(x, 1)] for x in scalars])


def _heights(results: Sequence[Scalar]) -> dict[Scalar, int]:
    """Those yet to be computed, each with its longest way to a result."""
    heights, level, height = {}, results, 0
    while level := list(dict.fromkeys(x for x in level if not x.known)):
        heights |= dict.fromkeys(level, height)
        level, height = [y for x in level for y in x.operands], height + 1
    return heights


def _evaluate(group: list[Scalar]) -> Array:
    eqn = group[0].eqn
    if eqn is None:
        return _sums([x.terms for x in group])
    columns = zip(*(x.operands for x in group), strict=True)
    vectors = [_sums([[(x, 1)] for x in column]) for column in columns]
    variables: Any = eqn.invars
    pairs = zip(vectors, variables, strict=True)
    operands = [x.reshape(len(group), *var.aval.shape) for x, var in pairs]
    return jax.vmap(partial(apply, eqn))(operands)[0].ravel()


def _sums(rows: list[list[tuple[Scalar, float]]]) -> Array:
    """Σ cx for each row of scalars that are known."""
    scalars = [x for row in rows for x, _ in row]
    vectors = list({id(x.place[0]): x.place[0] for x in scalars if x.place}.values())
    starts = np.cumsum([0, *map(len, vectors)]).tolist()
    start = dict(zip(map(id, vectors), starts, strict=False))
    numbers = [x for x in dict.fromkeys(scalars) if x.place is None]
    spare = {x: starts[-1] + i for i, x in enumerate(numbers)}
    if numbers:
        vectors.append(
            jnp.asarray(np.array([x.number for x in numbers], numbers[0].dtype))
        )

    def column(x: Scalar) -> int:
        return spare[x] if x.place is None else start[id(x.place[0])] + x.place[1]

    joined = jax.lax.concatenate(vectors, 0)
    matrix = tuple(tuple((column(x), c) for x, c in row) for row in rows)
    if matrix == tuple(((i, 1),) for i in range(len(joined))):
        return joined
    return Sparse(matrix, len(joined)) @ joined
