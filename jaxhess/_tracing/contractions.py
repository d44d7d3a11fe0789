"""Products, arranged so that XLA makes no needless copy or library call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Float, PyTree

from .interpret import apply, interpret, operations


def combine(weights: Any, rows: Array) -> Array:
    """Σ wᵢrᵢ, written out: under `vmap` a matrix product would transpose the rows."""
    terms = [_entry(weights, i) * _entry(rows, i) for i in range(len(weights))]
    return sum(terms[1:], terms[0])


def matmul(a: Float[Array, "rows inner"], b: Float[Array, "inner size"]) -> Array:
    """For a short inner axis or small matrices, a fused sum beats a library call."""
    fused = 0 < len(b) <= 4 or (0 < len(b) <= 16 and len(a) * b.size <= 2048)
    return combine(a.T[:, :, None], b[:, None]) if fused else a @ b


def _entry(x: Any, index: int) -> Array:
    if isinstance(x, np.ndarray):
        return x[index]
    return jax.lax.index_in_dim(x, index, 0, False)


def with_state_first(traced: Any) -> Any:
    """A field's jaxpr with x Wᵀ for each W x, where x comes of its last argument.

    Under `vmap` the batch then leads in every layer's result, and needs no transposing.
    """
    moving, flipped, swaps = {}, {}, []

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, moves = eqn.primitive.name, [id(x) in moving for x in operands]
        if name == "transpose" and id(operands[0]) in flipped:
            return [flipped[id(operands[0])]]
        if name == "dot_general" and moves == [False, True] and _is_plain(eqn):
            swaps.append(product := _swapped(eqn, *operands))
            outputs = [product.T]
            moving[id(product)] = product
            flipped[id(outputs[0])] = product
        else:
            outputs = apply(eqn, operands)
        moving.update((id(x), x) for x in outputs if any(moves))
        return outputs

    def run(*arguments: Array) -> list[Array]:
        moving[id(arguments[-1])] = arguments[-1]
        return interpret(traced, list(arguments), rule)

    if not any(x.primitive.name == "dot_general" for x in operations(traced.jaxpr)):
        return traced
    rewritten = jax.make_jaxpr(run)(*traced.in_avals)
    return rewritten if swaps else traced


def _is_plain(product: Any) -> bool:
    """Whether it is a matrix times a vector, or times a matrix."""
    (contracted, _), (batch, _) = product.params["dimension_numbers"]
    left, right = (x.aval.ndim for x in product.invars)
    return left == 2 >= right and len(contracted) == 1 and not batch


def _swapped(product: JaxprEqn, a: Array, b: Array) -> Array:
    contracted, batch = product.params["dimension_numbers"]
    options = {x: product.params[x] for x in ("precision", "preferred_element_type")}
    return jax.lax.dot_general(b, a, (contracted[::-1], batch), **options)


def without_transposes(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, traced once however often it is called.

    Unless a tensor's contracted axis is next to the vector, XLA copies the tensor at
    every stage. Swapped, or as a batch of products over leading axes, it needs no copy.
    """
    jitted = jax.jit(fn)

    def rewritten(*args: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(jitted, return_shape=True)(*args)
        if not _transposes(traced.jaxpr):
            return jitted(*args)
        outputs = interpret(traced, jax.tree.leaves(args), _rule)
        return jax.tree.structure(shapes).unflatten(outputs)

    return rewritten


def _transposes(jaxpr: Any) -> bool:
    return any(
        _awkward_axis(eqn) or any(map(_transposes, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _awkward_axis(eqn: Any) -> tuple[int, int] | None:
    """The tensor's side and axis, if this contracts a vector with an awkward axis."""
    if eqn.primitive.name == "dot_general":
        contracted, (batch, _) = eqn.params["dimension_numbers"]
        ranks = [var.aval.ndim for var in eqn.invars]
        for side, axes in enumerate(contracted):
            natural = (0,) if side else (ranks[side] - 1,)
            fits = ranks[side] > 2 and ranks[1 - side] == len(axes) == 1 and not batch
            if fits and tuple(axes) != natural:
                return side, axes[0]
    return None


def _rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    if (found := _awkward_axis(eqn)) is None:
        return apply(eqn, operands)
    side, axis = found
    tensor, vector = operands[side], operands[1 - side]
    options = {key: eqn.params[key] for key in ("precision", "preferred_element_type")}
    if axis == tensor.ndim - 1:
        return [jnp.matmul(tensor, vector, **options)]
    vectors, batch = jnp.broadcast_to(vector, tensor.shape[: axis + 1]), range(axis)
    numbers = ((axis,), (axis,)), (batch, batch)
    return [jax.lax.dot_general(vectors, tensor, numbers, **options)]
