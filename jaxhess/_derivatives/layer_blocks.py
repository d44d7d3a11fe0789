"""The sum for h_θθ, factored through the field's dense layers.

A shift of a layer's parameters acts only through ε = δW x + δb, so autodiff need only
cover the short vector u of all the ε and the remaining parameters. With λ = ∂(σ·F)/∂ε,
the block of σ·F_θθ for a layer and a later one, marked ′, is

    (x ⊗ x′)(σ·F_εε′) + (x ⊗ λ′)(∂x′/∂ε).

The sum of each term over nodes is one matrix product, and so is that of F_θᵀρ.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import size_of, unpack
from .._problem.problem import Field
from .._tracing.dense_layers import find_layers, with_shifted_outputs
from .._tracing.jacobian import jacobian

# Writing an entry to memory and reading it back costs about so many multiplications.
_MEMORY_COST = 90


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
        ends = np.cumsum([0, *(group.shape[1] for group in groups)])
        self.spans = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.width = int(ends[-1])
        """The length of u."""

    @property
    def pay(self) -> bool:
        """Whether u is enough shorter than θ to repay the longer compilation."""
        return 2 * self.width + 64 <= self.size

    def factors(self, params: PyTree, node: Any) -> PyTree:
        """What one node contributes, before any product of size P²."""
        spans = self.spans[len(self.spans) - len(self.layers) :]

        def local(u: Array) -> tuple[Array, PyTree]:
            rest, *shifts = jnp.split(u, [span.start for span in spans])
            pairs = zip(params, unpack(rest, self.others), strict=True)
            moved = [p if change is None else p + change for p, change in pairs]
            rate, xs = with_shifted_outputs(
                self.traced,
                [node.t, node.y, *moved],
                dict(zip(self.layers, shifts, strict=True)),
            )
            xs = [jnp.ones(1)] * bool(rest.size) + xs
            return node.sigma @ rate, (
                rate[: node.y.size],
                [x.astype(self.dtype) for x in xs],
            )

        gradient = jax.grad(local, has_aux=True)
        (lam, (_, xs)), slopes = jacobian(gradient, jnp.zeros(self.width, self.dtype))
        return [node.weight * x for x in xs], xs, lam, *slopes, node.rho

    def sums(self, factors: PyTree) -> PyTree:
        """Over a stack of nodes: each group's rows of F_θᵀρ, and the blocks' terms."""
        weighted, xs, lam, f_uu, (f_u, xs_u), rho = factors

        def rows(x: Array, f_u: Array) -> Array:
            if (f_u.shape[2] - 1) * x.shape[1] > _MEMORY_COST:
                return jnp.einsum("ni,nap->iap", x, f_u @ rho)
            f_theta = x.T[:, None, :, None] * f_u.swapaxes(0, 1)[None]
            return jnp.tensordot(f_theta, rho)

        def terms(row: int, column: int) -> list[Array]:
            a, b, x = self.spans[row], self.spans[column], weighted[row]
            pairs, bends = _outer(x, xs[column]), f_uu[:, a, b]
            if row == column:
                return [_over_nodes(_triangle(pairs), _triangle(bends))]
            feeds = _over_nodes(_outer(x, lam[:, b]), xs_u[column][:, a])
            return [_over_nodes(pairs, bends), feeds]

        upper = itertools.combinations_with_replacement(range(len(xs)), 2)
        return (
            [rows(x, f_u[:, a]) for x, a in zip(weighted, self.spans, strict=True)],
            {pair: terms(*pair) for pair in upper},
        )

    def matrix(self, sums: PyTree) -> Float[Array, "free free"]:
        """h_θθ."""
        (rows, terms), groups = sums, self.groups

        def block(row: int, column: int) -> Array:
            shape = groups[row].size, groups[column].size
            if row > column:
                return jnp.zeros(shape, self.dtype)
            if row == column:
                i, a = map(_places_in_triangle, groups[row].shape)
                return (
                    terms[row, row][0][:, a][i].transpose(0, 2, 1, 3).reshape(shape) / 2
                )
            bends, feeds = terms[row, column]
            bends, feeds = bends.transpose(0, 2, 1, 3), feeds.transpose(0, 2, 3, 1)
            return (bends + feeds).reshape(shape)

        every, order = range(len(groups)), np.argsort(np.concatenate(groups, None))
        blocks = jnp.block([[block(row, column) for column in every] for row in every])
        rows = jnp.concatenate([jax.lax.collapse(x, 0, 2) for x in rows])
        half = (blocks[:, order] + rows)[order]
        return half + half.T


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]


def _over_nodes(a: Array, b: Array) -> Array:
    return jnp.tensordot(jnp.moveaxis(a, 0, -1), b, 1)


def _triangle(matrices: Float[Array, "nodes size size"]) -> Float[Array, "nodes half"]:
    return matrices[:, *np.tril_indices(matrices.shape[1])]


def _places_in_triangle(size: int) -> np.ndarray:
    low, high = np.sort(np.indices((size, size)), 0)
    return high * (high + 1) // 2 + low
