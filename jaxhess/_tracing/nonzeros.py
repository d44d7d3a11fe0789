"""The nonzero entries of a Jacobian, by forward mode that carries nothing else.

Where they lie is worked out now, from the traced program. Moving and adding them is
then bookkeeping, and only the products are left to run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from .interpret import apply, interpret, operations
from .moves import MOVES, moved
from .once import once
from .sparse import Sparse, take

_ENTRYWISE = "mul", "div", "select_n"
_SUMS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,), "copy": (1,)}
_SUMS["convert_element_type"] = (1,)
# With more products or entries than this, plain forward mode is better.
_MOST_PRODUCTS, _MOST_ENTRIES = 128, 2**17


class Nonzeros(NamedTuple):
    """Sorted by row. A row is a flat index into the array that is differentiated."""

    rows: np.ndarray
    columns: np.ndarray
    values: Any


class _TooDense(Exception):
    pass


def nonzeros(fn: Callable[[Array], Array], x: Float[Array, " n"]) -> Nonzeros | None:
    """Those of the Jacobian at x, or None if the program does not show them."""
    traced, rule = jax.make_jaxpr(jax.linearize(fn, x)[1])(x), _Rule(x)
    names = [eqn.primitive.name for eqn in operations(traced.jaxpr)]
    if sum(name in _ENTRYWISE for name in names) > _MOST_PRODUCTS:
        return None
    index = np.arange(x.size)
    identity = Nonzeros(index, index, _picking(0 * index, 1))
    try:
        [result] = interpret(traced, [identity], rule)
    except _TooDense:
        return None
    if not (isinstance(result, Nonzeros) and result.rows.size):
        return Nonzeros(index[:0], index[:0], x[:0])
    return result._replace(values=rule.computed(result.values))


class _Rule:
    """Within, `values` is a matrix that combines the `products` made so far."""

    def __init__(self, x: Array) -> None:
        self.size, self.products = x.size, [jnp.ones(1, x.dtype)]

    def __call__(self, eqn: Any, operands: list[Any]) -> list[Any]:
        name, varies = eqn.primitive.name, [isinstance(x, Nonzeros) for x in operands]
        if not any(varies):
            return apply(eqn, operands)
        if any(var.aval.dtype != self.products[0].dtype for var in eqn.outvars):
            raise _TooDense
        places = [np.arange(x.aval.size).reshape(x.aval.shape) for x in eqn.invars]
        if name in MOVES:
            return self._moved(eqn, operands, places)
        if name in ("reduce_sum", "jaxhess_sparse"):
            return [self._total([(_matrix_of(eqn, places[0]), operands[0])])]
        if name not in (*_ENTRYWISE, *_SUMS):
            raise _TooDense
        places = [np.broadcast_to(x, eqn.outvars[0].aval.shape).ravel() for x in places]
        sides = [i for i, x in enumerate(varies) if x]
        terms = [
            (_picking(places[i], eqn.invars[i].aval.size), operands[i]) for i in sides
        ]
        if name in _SUMS:
            signs = (_SUMS[name][i] for i in sides)
            return [
                self._total(
                    [(c * m, x) for c, (m, x) in zip(signs, terms, strict=True)]
                )
            ]
        same = _picking(np.arange(places[0].size), places[0].size)
        parts = [
            self._product(eqn, operands, places, side, self._total([term]))
            for side, term in zip(sides, terms, strict=True)
        ]
        return [self._total([(same, x) for x in parts])]

    def _moved(
        self, eqn: Any, operands: list[Any], places: list[Any]
    ) -> list[Nonzeros]:
        starts = np.cumsum([0, *(x.size for x in places)])
        outputs = moved(eqn, list(map(np.add, places, starts)))
        matrices = (_picking(x.ravel(), starts[-1]).tocsc() for x in outputs)
        varying = [i for i, x in enumerate(operands) if isinstance(x, Nonzeros)]
        return [
            self._total(
                [(m[:, starts[i] : starts[i + 1]], operands[i]) for i in varying]
            )
            for m in matrices
        ]

    def _total(self, terms: list[tuple[Any, Nonzeros]]) -> Nonzeros:
        """Σ Mx, for fixed matrices M."""
        shares: Any = sp.hstack([m.tocsc()[:, x.rows] for m, x in terms], "coo")
        if shares.nnz > _MOST_ENTRIES:
            raise _TooDense
        columns = np.concatenate([x.columns for _, x in terms])[shares.col]
        keys, index = np.unique(shares.row * np.int64(self.size) + columns, False, True)
        sums = sp.csr_array(
            (shares.data, (index, shares.col)), (keys.size, shares.shape[1])
        )
        for _, x in terms:
            x.values.resize(x.rows.size, sum(map(len, self.products)))
        values = sums @ sp.vstack([x.values for _, x in terms], "csr")
        return Nonzeros(*np.divmod(keys, self.size), values)

    def _product(
        self, eqn: Any, operands: list[Any], places: list[Any], side: int, x: Nonzeros
    ) -> Nonzeros:
        """An entrywise operation, with zeros for any other operand that varies."""
        if not x.rows.size:
            return x
        values = self.computed(x.values)
        factors = [
            (values if i == side else jnp.zeros_like(values))
            if isinstance(other, Nonzeros)
            else take(jnp.ravel(other), places[i][x.rows])
            for i, other in enumerate(operands)
        ]
        start = sum(map(len, self.products))
        self.products += apply(eqn, factors)
        end = start + x.rows.size
        return x._replace(values=_picking(np.arange(start, end), end))

    def computed(self, values: Any) -> Array:
        """From only those products that they need."""
        owners = np.repeat(np.arange(len(self.products)), list(map(len, self.products)))
        needed = np.unique([0, *owners[values.indices]][bool(values.nnz) :])
        index = (np.cumsum(np.isin(owners, needed)) - 1)[values.indices]
        pairs = list(zip(index.tolist(), values.data.tolist(), strict=True))
        spans = zip(values.indptr, values.indptr[1:], strict=False)
        vector = once(jnp.concatenate([once(self.products[i]) for i in needed]))
        return Sparse(tuple(tuple(pairs[a:b]) for a, b in spans), vector.size) @ vector


def _picking(index: np.ndarray, size: int) -> Any:
    """The matrix whose rows pick out these entries."""
    ones, starts = np.ones(index.size), np.arange(index.size + 1)
    return sp.csr_array((ones, index, starts), (index.size, size))


def _matrix_of(eqn: Any, places: np.ndarray) -> Any:
    """That of a sum over axes, or of a sparse product along the first axis."""
    size = eqn.outvars[0].aval.size
    if eqn.primitive.name == "reduce_sum":
        kept = [1 if i in eqn.params["axes"] else n for i, n in enumerate(places.shape)]
        targets = np.broadcast_to(np.arange(size).reshape(kept), places.shape)
        return _picking(targets.ravel(), size).T
    given = eqn.params["matrix"]
    entries = [(c, i, j) for i, row in enumerate(given.rows) for j, c in row]
    data, index = np.split(np.reshape(entries, (-1, 3)).T, [1])
    matrix = sp.coo_array(
        (data[0], index.astype(int)), (len(given.rows), given.columns)
    )
    return sp.kron(matrix, sp.eye_array(size // len(given.rows)), "csc")
