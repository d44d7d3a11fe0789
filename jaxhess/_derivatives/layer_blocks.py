"""The sum for h_θθ, factored through the field's dense layers.

A shift of a layer's parameters acts only through ε = δW x + δb, so autodiff need only
cover the short vector u of all the ε and the remaining parameters. With λ = ∂(σ·F)/∂ε,
the block of σ·F_θθ for a layer and a later one, marked ′, is

    (x ⊗ x′)(σ·F_εε′) + (x ⊗ λ′)(∂x′/∂ε).

The sum of each term over nodes is one matrix product, and so is that of F_θᵀρ.
"""

import itertools
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import add, places_in_triangle, size_of, unpack
from .._problem.problem import Field
from .._tracing.dense_layers import find_layers, with_shifted_outputs
from .._tracing.jacobian import jacobian
from .._tracing.nonzeros import nonzeros
from .._tracing.once import once
from .._tracing.rows import rows_from, with_row

# Writing an entry and reading it back costs about so many multiplications.
_MEMORY_COST = 12
# F_uᵀρ stays in the cache for about so many columns at a time.
_COLUMNS = 64

Point = tuple[PyTree, ...]
"""The parameters, t, y and σ."""


class Owners(NamedTuple):
    """The one entry of a group's ε that moves each entry of a λ or an x, by groups."""

    lams: dict[int, np.ndarray]
    xs: dict[int, np.ndarray]


class Layers:
    """The layers among the `free` parameters of a field. The arguments are shapes.

    The parameters fall into groups: any that are in no layer, as if their x were 1, and
    then each layer's.
    """

    def __init__(
        self, field: Field, t: Any, y: Any, params: PyTree, free: PyTree
    ) -> None:
        self.traced = jax.make_jaxpr(field)(t, y, params)
        self.free, self.size, self.dtype = free, size_of(free), y.dtype
        self.layers = find_layers(self.traced, free)
        taken = {i for layer in self.layers for i in (layer.weight, layer.bias)}
        self.others = tuple(None if i in taken else x for i, x in enumerate(free))
        counter = itertools.count()
        places = jax.tree.map(
            lambda x: np.fromiter(counter, int, x.size).reshape(x.shape), free
        )
        groups = [layer.matrix(places).T for layer in self.layers]
        if size_of(self.others):
            rest = [x for i, x in enumerate(places) if self.others[i] is not None]
            groups.insert(0, np.concatenate(rest, None)[None])
        self.groups = groups
        """Where each one's entries lie among the parameters, as (inputs, outputs)."""
        self.sizes = [group.shape[1] for group in groups]
        """The lengths of the parts of u."""
        self.types = params, t, y, *self.traced.out_avals

    @property
    def pay(self) -> bool:
        """Whether u is enough shorter than θ to repay the longer compilation."""
        return 2 * sum(self.sizes) + 64 <= self.size

    @cached_property
    def owners(self) -> list[Owners | None]:
        """For each group that acts entry by entry, as a last hidden layer mostly does.

        All its derivatives then show in the one direction (1, …, 1).
        """
        found = []

        def inspect(*point: PyTree) -> None:
            found.extend(self._owners(point, i) for i in range(len(self.sizes)))

        jax.eval_shape(inspect, *self.types)
        return found

    @property
    def directions(self) -> list[int]:
        """In how many each group is differentiated."""
        pairs = zip(self.sizes, self.owners, strict=True)
        return [size if owners is None else 1 for size, owners in pairs]

    def _owners(self, point: Point, group: int) -> Owners | None:
        def onward(shift: Array) -> Array:
            u = self._zeros()
            lams, xs = self._pulled(point, [*u[:group], shift, *u[group + 1 :]])
            return jnp.concatenate([*lams[group:], *xs[group + 1 :]])

        entries = nonzeros(onward, self._zeros()[group])
        if entries is None or np.unique(entries.rows).size < entries.rows.size:
            return None
        lengths = [*self.sizes[group:], *map(len, self.groups[group + 1 :])]
        owners = np.zeros(sum(lengths), np.int32)
        owners[entries.rows] = entries.columns
        parts, count = np.split(owners, np.cumsum(lengths)), len(self.sizes) - group
        return Owners(
            dict(enumerate(parts[:count], group)),
            dict(enumerate(parts[count:-1], group + 1)),
        )

    def _zeros(self) -> list[Array]:
        return [jnp.zeros(size, self.dtype) for size in self.sizes]

    def _shifted(self, point: Point, u: list[Array]) -> tuple[Array, list[Array]]:
        """F, and each group's x."""
        (params, t, y, _), rest = point, u[: len(u) - len(self.layers)]
        changes = unpack(rest[0], self.others) if rest else None
        shifts = dict(zip(self.layers, u[len(rest) :], strict=True))
        arguments = [*jax.tree.leaves(t), y, *add(tuple(params), changes)]
        rate, xs = with_shifted_outputs(self.traced, arguments, shifts)
        return rate, [x.astype(self.dtype) for x in [jnp.ones(1)] * len(rest) + xs]

    def _pulled(self, point: Point, u: list[Array]) -> tuple[list[Array], list[Array]]:
        """Each group's λ and x."""
        _, pull, xs = jax.vjp(partial(self._shifted, point), u, has_aux=True)
        return pull(point[3])[0], xs

    def factors(self, params: PyTree, node: Any) -> PyTree:
        """What one node contributes, before any product of size P²."""
        point, ends = (params, node.t, node.y, node.sigma), np.cumsum(self.directions)

        def pulled(v: Array) -> PyTree:
            parts = map(jnp.broadcast_to, jnp.split(v, ends[:-1]), self.sizes)
            return self._pulled(point, list(parts))

        def rate(u: list[Array]) -> Array:
            return self._shifted(point, u)[0]

        f_u = jax.jacrev(rate)(self._zeros())
        (lams, xs), slopes = jacobian(pulled, jnp.zeros(ends[-1], self.dtype))
        return [node.weight * x for x in xs], xs, lams, *slopes, f_u, node.rho

    def sums(self, total: PyTree, factors: PyTree) -> PyTree:
        """Add a stack of nodes to each group's rows of F_θᵀρ, and the blocks' terms."""
        weighted, xs, lams, lams_u, xs_u, f_u, rho = factors
        ends = np.cumsum([0, *self.directions])

        def terms(row: int, column: int) -> list[Array]:
            a, x = slice(*ends[row : row + 2]), weighted[row]
            pairs, bends = _outer(x, xs[column]), lams_u[column][:, a]
            if self.owners[row]:
                bends = _over_nodes(_outer(x, once(bends[:, 0])), xs[column]).mT[
                    :, :, None
                ]
            elif row == column:
                bends = _over_nodes(_triangle(pairs), _triangle(bends))
            else:
                bends = _over_nodes(pairs, bends)
            if row == column:
                return [bends]
            return [bends, _over_nodes(_outer(x, lams[column]), xs_u[column][:, a])]

        upper = itertools.combinations_with_replacement(range(len(xs)), 2)
        rows = list(map(partial(_with_rows, rho), total[0], weighted, f_u))
        return rows, add(total[1], {pair: terms(*pair) for pair in upper})

    def no_sums(self) -> PyTree:
        return [jnp.zeros((*x.shape, self.size), self.dtype) for x in self.groups], None

    def matrix(self, sums: PyTree) -> Float[Array, "free free"]:
        """h_θθ."""
        (rows, terms), groups = sums, self.groups

        def block(row: int, column: int) -> Array:
            shape, owners = (groups[row].size, groups[column].size), self.owners[row]
            found = terms[row, column]
            if owners:
                pairs = zip(found, owners, strict=False)
                found = [_by_owner(x, of[column], self.sizes[row]) for x, of in pairs]
            elif row == column:
                i, a = map(places_in_triangle, groups[row].shape)
                found = [found[0][:, a][i]]
            bends = found[0].transpose(0, 2, 1, 3)
            if row == column:
                return bends.reshape(shape) / 2
            return (bends + found[1].transpose(0, 2, 3, 1)).reshape(shape)

        def strip(row: int) -> Array:
            upper = jnp.hstack([block(row, j) for j in range(row, len(groups))])
            places = order - (self.size - upper.shape[1])
            bends = jnp.where(places[None] >= 0, upper[:, np.maximum(places, 0)], 0)
            return jax.lax.collapse(rows[row], 0, 2) + bends

        order = np.argsort(np.concatenate(groups, None))
        half = once(jnp.vstack(list(map(strip, range(len(groups)))))[order])
        # Fused with the sum, XLA transposes some sizes thirty times more slowly.
        return half + once(half.T)


def _with_rows(
    rho: Float[Array, "nodes dim free"],
    rows: Float[Array, "inputs outputs free"],
    x: Float[Array, "nodes inputs"],
    f_u: Float[Array, "nodes dim outputs"],
) -> Array:
    """F_θ is x ⊗ F_u. If F_u meets ρ first, the product with x is D times smaller."""
    (_, dim, size), x, f_u = rho.shape, x.T, f_u.mT
    if (dim - 1) * len(x) <= _MEMORY_COST:
        return rows + jnp.tensordot(x[:, None, :, None] * f_u.swapaxes(0, 1)[None], rho)
    turns = -(-size // _COLUMNS)
    # Rows that lie a power of two apart would evict each other from the cache.
    width = min(-(-size // turns) | 1, size)

    def add_columns(i: Array, rows: Array) -> Array:
        first = jnp.minimum(i * width, size - width)
        new = first + jnp.arange(width, dtype=i.dtype) >= i * width
        old, part = (rows_from(whole, first, width, 2) for whole in (rows, rho))
        more = jnp.where(new[None, None], jnp.tensordot(x, f_u @ part, 1), 0)
        return with_row(rows, first, old + more, 2)

    return jax.lax.fori_loop(0, -(-size // width), add_columns, rows)


def _by_owner(x: Float[Array, "... 1 entries"], owners: np.ndarray, size: int) -> Array:
    """One direction as all `size` of them. Each entry belongs to its owner's."""
    owned = jax.nn.one_hot(owners, size, dtype=bool, axis=0)
    return jnp.where(jnp.expand_dims(owned, range(x.ndim - 2)), x, 0)


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]


def _over_nodes(a: Array, b: Array) -> Array:
    return jnp.tensordot(jnp.moveaxis(a, 0, -1), b, 1)


def _triangle(matrices: Float[Array, "nodes size size"]) -> Float[Array, "nodes half"]:
    return matrices[:, *np.tril_indices(matrices.shape[1])]
