"""The quadrature for h_θθ, factored through the field's dense layers.

A layer is a matrix of parameters W that the field uses once, in a product z = Wx. A
shift δW acts only through ε = δW x, so autodiff need only cover the short vector u of
all the ε and the remaining parameters. With E = ∂u/∂θ and λ = ∂(σ·F)/∂ε,

    −h_θθ' = G + Gᵀ,   G = Eᵀ (½ σ·F_uu E + Σ_layers λ ⊗ x_uᵀ + F_uᵀ h_yθ).

E repeats x along a diagonal, so the sum of G over nodes is one matrix product.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import Field, pack, size_of, unpack
from .._problem.interpret import apply, interpret
from .jacobian import jacobian
from .quadrature import Nodes
from .runge_kutta import matmul

Blocks = list[list[Float[Array, "inputs outputs other_outputs other_inputs"]]]
"""G, for each pair of groups. The groups are the layers, then the other parameters."""

# A matrix with fewer inputs saves too little to repay the code for a group of its own.
_MIN_INPUTS = 5


class _Weight(NamedTuple):
    """Stands for the matrix `params[position]`, or its transpose, while tracing."""

    values: Array
    position: int
    transposed: bool


class Layers:
    """The layers among the `free` parameters of a field. The arguments are shapes."""

    def __init__(
        self, field: Field, t: Any, y: Any, params: PyTree, free: PyTree
    ) -> None:
        self.traced, self.free, self.dtype = (
            jax.make_jaxpr(field)(t, y, params),
            free,
            y.dtype,
        )
        uses: list[tuple[int, int | None]] = []

        def note(index: int, input_axis: int | None, x: Any, z: Any) -> Any:
            uses.append((index, input_axis))
            return z

        matrices = [i for i, x in enumerate(free) if x is not None and x.ndim == 2]
        jax.eval_shape(
            partial(self._evaluate, watched=matrices, on_use=note), t, y, params
        )
        indices = [index for index, _ in uses]
        self.input_axes = {
            index: axis
            for index, axis in uses
            if axis is not None
            and indices.count(index) == 1
            and free[index].shape[axis] >= _MIN_INPUTS
        }
        """For each layer's parameter, in the order of use, the axis that meets x."""
        self.shapes = [x.shape for x in jax.eval_shape(self.arrange, free)]

    @property
    def pay(self) -> bool:
        """Whether u is enough shorter than θ."""
        return 4 * sum(outputs for outputs, _ in self.shapes) <= size_of(self.free)

    def arrange(self, theta: PyTree) -> list[Float[Array, "outputs inputs"]]:
        """One matrix for each group. The last is a column, as if its input were 1."""
        layers = [
            jnp.moveaxis(theta[i], axis, 1) for i, axis in self.input_axes.items()
        ]
        rest = pack(self._others(theta), self.dtype)[:, None]
        return [*(layer.astype(self.dtype) for layer in layers), rest]

    def zeros(self) -> Blocks:
        return [
            [jnp.zeros((i, a, *column), self.dtype) for column in self.shapes]
            for a, i in self.shapes
        ]

    def factors(self, params: PyTree, node: Nodes) -> PyTree:
        """What one node contributes, before any product of size P²."""
        others = self._others(self.free)

        def local(u: Array) -> tuple[Array, PyTree]:
            *shifts, rest = self._groups(u)
            shift, xs = dict(zip(self.input_axes, shifts, strict=True)), []

            def perturb(index: int, _: Any, x: Array, z: Array) -> Array:
                xs.append(x.astype(self.dtype))
                return z + shift[index].astype(z.dtype)

            pairs = zip(params, unpack(rest, others), strict=True)
            moved = [p if change is None else p + change for p, change in pairs]
            rate = self._evaluate(node.t, node.y, moved, list(self.input_axes), perturb)
            return node.sigma @ rate, (rate, [*xs, jnp.ones(1, self.dtype)])

        origin = jnp.zeros(sum(outputs for outputs, _ in self.shapes), self.dtype)
        (lam, (_, xs)), (f_uu, (f_u, xs_u)) = jacobian(
            jax.grad(local, has_aux=True), origin
        )
        h_ytheta = jax.vmap(self.arrange)(unpack(node.h_ytheta, self.free))
        return node.weight, xs, xs_u, lam, f_uu, f_u, h_ytheta

    def blocks(self, factors: PyTree) -> Blocks:
        """Σ w G over a stack of nodes."""
        weights, xs, xs_u, lam, f_uu, f_u, h_ytheta = factors
        spans, last = self._spans(), len(self.shapes) - 1
        weigh = partial(jax.vmap(jnp.multiply), weights)

        def block(row: int, column: int) -> Array:
            a, b, x, h = spans[row], spans[column], xs[column] / 2, h_ytheta[column]
            # A layer's input depends only on earlier layers and the other parameters.
            feeds = column != last and (row < column or row == last)
            if row == last:
                total = jnp.einsum("nad,ndbj->abj", weigh(f_u[:, a]), h)
                total += jnp.einsum("nab,nj->abj", f_uu[:, a, b], weigh(x))
                if feeds:
                    total += jnp.einsum(
                        "naj,nb->abj", xs_u[column][:, a], weigh(lam[:, b])
                    )
                return total[None]
            inner = f_uu[:, a, b, None] * x[:, None, None]
            inner += jax.vmap(matmul)(f_u[:, a], jax.lax.collapse(h, 2)).reshape(
                inner.shape
            )
            if feeds:
                inner += xs_u[column][:, a, None] * lam[:, None, b, None]
            return jnp.einsum("ni,nabj->iabj", weigh(xs[row]), inner)

        return [
            [block(row, column) for column in range(last + 1)]
            for row in range(last + 1)
        ]

    def multiply(self, blocks: Blocks, directions: PyTree) -> PyTree:
        """(G + Gᵀ) times each of a stack of directions."""

        def matrix(block: Array) -> Array:
            i, a, b, j = block.shape
            return block.swapaxes(0, 1).reshape(a * i, b * j)

        def flatten(theta: PyTree) -> Array:
            return pack(self.arrange(theta), self.dtype)

        half = jnp.block([[matrix(block) for block in row] for row in blocks])
        products = _times(jax.vmap(flatten)(directions), half + half.T)
        return jax.vmap(jax.linear_transpose(flatten, self.free))(products)[0]

    def _others(self, theta: PyTree) -> PyTree:
        return tuple(None if i in self.input_axes else x for i, x in enumerate(theta))

    def _spans(self) -> list[slice]:
        ends = itertools.accumulate((outputs for outputs, _ in self.shapes), initial=0)
        return [slice(*span) for span in itertools.pairwise(ends)]

    def _groups(self, u: Array) -> list[Array]:
        return jnp.split(u, [span.start for span in self._spans()[1:]])

    def _evaluate(
        self,
        t: Array,
        y: Array,
        params: PyTree,
        watched: list[int],
        on_use: Callable[..., Any],
    ) -> Array:
        """F, passing each use of a watched matrix through `on_use(index, axis, x, z)`.

        The axis is None for any use but a product with a vector.
        """

        def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
            plain = [x.values if isinstance(x, _Weight) else x for x in operands]
            outputs = apply(eqn, plain)
            for side, weight in enumerate(operands):
                if not isinstance(weight, _Weight):
                    continue
                if eqn.primitive.name == "transpose" and eqn.params["permutation"] == (
                    1,
                    0,
                ):
                    return [_Weight(outputs[0], weight.position, not weight.transposed)]
                axis = _contracted_axis(eqn, plain, side)
                if axis is None:
                    on_use(weight.position, None, None, None)
                else:
                    x, axis = plain[1 - side], axis ^ weight.transposed
                    outputs = [on_use(weight.position, axis, x, outputs[0])]
            return outputs

        marked = [
            _Weight(x, i, False) if i in watched else x for i, x in enumerate(params)
        ]
        return interpret(self.traced, [t, y, *marked], rule)[0]


def _contracted_axis(eqn: JaxprEqn, operands: list[Array], side: int) -> int | None:
    """The matrix's contracted axis, if this is a real matrix-vector product."""
    if eqn.primitive.name != "dot_general":
        return None
    vector, axes = operands[1 - side], eqn.params["dimension_numbers"][0][side]
    real = jnp.issubdtype(vector.dtype, jnp.floating)
    return axes[0] if real and vector.ndim == 1 and len(axes) == 1 else None


def _times(
    directions: Float[Array, "count size"], matrix: Float[Array, "size size"]
) -> Float[Array, "count size"]:
    """A dense Hessian asks for coordinate directions, which only pick out rows."""

    def pick() -> Array:
        return directions.sum(1)[:, None] * matrix[jnp.argmax(directions != 0, 1)]

    coordinates = (jnp.count_nonzero(directions, 1) <= 1).all()
    return jax.lax.cond(coordinates, pick, lambda: directions @ matrix)
