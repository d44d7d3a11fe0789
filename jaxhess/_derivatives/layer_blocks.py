"""The sum for h_θθ, factored through the field's dense layers.

A shift of a layer's parameters acts only through ε = δW x + δb, so autodiff need only
cover the short vector u of all the ε and the remaining parameters. With E = ∂u/∂θ and
λ = ∂(σ·F)/∂ε,

    −h_θθ' = G + Gᵀ,   G = Eᵀ (½ σ·F_uu E + Σ_layers λ ⊗ x_uᵀ + F_uᵀ h_yθ).

E repeats x along a diagonal, so the sum of G over nodes is one matrix product.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, size_of, unpack
from .._problem.problem import Field
from .._tracing.contractions import matmul
from .._tracing.dense_layers import find_layers, with_shifted_outputs
from .._tracing.jacobian import jacobian

Blocks = list[list[Float[Array, "inputs outputs other_inputs other_outputs"]]]
"""G, for each pair of groups. The groups are the layers, then any other parameters."""

# With so few inputs, a product for each term beats adding the terms up node by node.
_FEW_INPUTS = 8


class Layers:
    """The layers among the `free` parameters of a field. The arguments are shapes."""

    def __init__(
        self, field: Field, t: Any, y: Any, params: PyTree, free: PyTree
    ) -> None:
        self.traced = jax.make_jaxpr(field)(t, y, params)
        self.free, self.dtype = free, y.dtype
        self.layers = find_layers(self.traced, free)
        self.shapes = jax.eval_shape(self.parts, free)

    @property
    def pay(self) -> bool:
        """Whether u is enough shorter than θ to repay the longer compilation."""
        return 2 * self._spans()[-1].stop + 64 <= size_of(self.free)

    def parts(self, theta: PyTree) -> list[list[Float[Array, "outputs inputs"]]]:
        """Each group's matrices. The others' is a column, as if its x were 1."""
        rest = pack(self._others(theta), self.dtype)[:, None]
        groups = [layer.parts(theta) for layer in self.layers]
        return [*groups, [rest]] if rest.size else groups

    def zeros(self) -> Blocks:
        sizes = [(sum(x.shape[1] for x in xs), xs[0].shape[0]) for xs in self.shapes]
        return [[jnp.zeros(a + b, self.dtype) for b in sizes] for a in sizes]

    def factors(self, params: PyTree, node: Any) -> PyTree:
        """What one node contributes, before any product of size P²."""
        others, spans = self._others(self.free), self._spans()
        sigma, h_ytheta = node.sigma, node.rho

        def local(u: Array) -> tuple[Array, PyTree]:
            *shifts, rest = jnp.split(u, [x.stop for x in spans[: len(self.layers)]])
            pairs = zip(params, unpack(rest, others), strict=True)
            moved = [p if change is None else p + change for p, change in pairs]
            rate, xs = with_shifted_outputs(
                self.traced,
                [node.t, node.y, *moved],
                dict(zip(self.layers, shifts, strict=True)),
            )
            xs = [x.astype(self.dtype) for x in [*xs, jnp.ones(1)]]
            return sigma @ rate, (rate, xs)

        origin = jnp.zeros(spans[-1].stop, self.dtype)
        (lam, (_, xs)), (f_uu, (f_u, xs_u)) = jacobian(
            jax.grad(local, has_aux=True), origin
        )
        h_parts = jax.vmap(self.parts)(unpack(h_ytheta, self.free))
        hs = [jnp.concatenate(xs, 2, self.dtype).mT for xs in h_parts]
        return node.weight, xs, xs_u, lam, f_uu, f_u, hs

    def blocks(self, factors: PyTree) -> Blocks:
        """Σ w G over a stack of nodes."""
        weights, xs, xs_u, lam, f_uu, f_u, hs = factors
        spans, rest = self._spans(), len(self.layers)

        def block(row: int, column: int) -> Array:
            a, b, h = spans[row], spans[column], hs[column]
            left, right = weights[:, None] * xs[row], xs[column] / 2
            # A layer's input depends only on earlier layers and the other parameters.
            feeds = column != rest and (row < column or row == rest)
            if left.shape[1] <= _FEW_INPUTS:
                total = _over_nodes("nad,ni,ndjb", f_u[:, a], left, h)
                total += _over_nodes("ni,nj,nab", left, right, f_uu[:, a, b])
                if feeds:
                    total += _over_nodes(
                        "ni,nb,naj", left, lam[:, b], xs_u[column][:, a]
                    )
                return total
            inner = f_uu[:, a, None, b] * right[:, None, :, None]
            inner += jax.vmap(matmul)(f_u[:, a], jax.lax.collapse(h, 2)).reshape(
                inner.shape
            )
            if feeds:
                inner += xs_u[column][:, a, :, None] * lam[:, None, None, b]
            return jnp.einsum("ni,najb->iajb", left, inner)

        groups = range(len(spans))
        return [[block(row, column) for column in groups] for row in groups]

    def multiply(self, blocks: Blocks, directions: PyTree) -> PyTree:
        """(G + Gᵀ) times each of a stack of directions."""

        def flatten(theta: PyTree) -> Array:
            return pack(self.parts(theta), self.dtype)

        def matrix(row: int, i: slice, column: int, j: slice) -> Array:
            piece = blocks[row][column][i, :, j].transpose(1, 0, 3, 2)
            return piece.reshape(piece.shape[0] * piece.shape[1], -1)

        parts = [
            (group, inputs)
            for group, xs in enumerate(self.shapes)
            for inputs in _slices(x.shape[1] for x in xs)
        ]
        half = jnp.block([[matrix(*row, *column) for column in parts] for row in parts])
        products = _times(jax.vmap(flatten)(directions), half + half.T)
        return jax.vmap(jax.linear_transpose(flatten, self.free))(products)[0]

    def _others(self, theta: PyTree) -> PyTree:
        taken = {i for layer in self.layers for i in (layer.weight, layer.bias)}
        return tuple(None if i in taken else x for i, x in enumerate(theta))

    def _spans(self) -> list[slice]:
        """Where each group lies in u."""
        return _slices(xs[0].shape[0] for xs in self.shapes)


def _slices(lengths: Iterable[int]) -> list[slice]:
    ends = itertools.accumulate(lengths, initial=0)
    return [slice(*span) for span in itertools.pairwise(ends)]


def _over_nodes(indices: str, *factors: Array) -> Array:
    """One term of a block: the first two factors' outer product, times the third."""
    return jnp.einsum(f"{indices}->iajb", *factors, optimize=[(0, 1), (0, 1)])


def _times(
    directions: Float[Array, "count size"], matrix: Float[Array, "size size"]
) -> Float[Array, "count size"]:
    """A dense Hessian asks for coordinate directions, which only pick out rows."""

    def pick() -> Array:
        return directions.sum(1)[:, None] * matrix[jnp.argmax(directions != 0, 1)]

    coordinates = (jnp.count_nonzero(directions, 1) <= 1).all()
    return jax.lax.cond(coordinates, pick, lambda: directions @ matrix)
