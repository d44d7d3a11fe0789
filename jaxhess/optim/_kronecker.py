"""A Kronecker-factored preconditioner for networks, on mini-batches.

A layer's gradient G sums δaᵀ over the batch and over the solve's stages. The factors
are running sums of GGᵀ and GᵀG, whose Kronecker product approximates the empirical
Fisher matrix. Their eigenvectors give a basis, and the matrix's diagonal in that basis
is measured directly, as in EKFAC (George et al. 2018). The step divides by its square
root, as in SOAP (Vyas et al. 2024), and is cautious as in Liang et al. (2024).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PyTree

from .._front.trees import split_argument
from .._tracing.weights import Bias, find_layers
from ._arguments import check, has_masks, is_masked, with_extras

# A longer axis gets no factor, whose eigenvectors would cost more than they gain.
_LONGEST = 1024
# The factors' decay. A basis needs more gradients than a diagonal does.
_MEMORY = 0.98

Matrices = tuple[Float[Array, "size size"] | None, ...]
"""One for each axis."""


class Block(NamedTuple):
    """One array's part. A matrix has a spare row and column, for its bias."""

    mean: Array
    """That of the gradients, in the basis."""
    square: Array
    """That of their squares."""
    factors: Matrices
    bases: Matrices


class KroneckerState(NamedTuple):
    """The state of `kronecker`. It holds only arrays.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        print(jaxhess.optim.kronecker(0.01).init(jnp.ones((2, 3))).skipped)  # 0
        ```
    """

    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    """The updates so far, without those that were skipped."""
    skipped: Int[Array, ""]
    """How many batches were skipped, since their loss or gradient was not finite."""
    blocks: tuple[Block, ...]
    """The running means and the factors of each array of parameters."""


class _Settings(NamedTuple):
    b1: Any
    b2: Any
    damping: Any
    refresh: Any


def kronecker(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: float = 0.93,
    b2: float = 0.95,
    damping: float = 1e-3,
    refresh: int = 10,
    weight_decay: float = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Train a network on mini-batches, with Kronecker factors of its curvature.

    It finds the dense and convolutional layers by tracing `value_fn`, inside solves and
    outside them. Other parameters get a diagonal preconditioner, as in Adam. A batch
    whose loss or gradient is not finite is skipped. Call it as `trust_region`.

    Args:
        learning_rate: A number or an optax schedule, on the scale of Adam's.
        b1: The decay of the gradients' running mean.
        b2: The decay of the running mean of their squares.
        damping: What is added to the root of the curvature, as a part of its typical
            size in that layer.
        refresh: How many updates pass before the factors are diagonalised again.
        weight_decay: Each update also subtracts this part of the parameters, times the
            learning rate.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import optax
        import jaxhess

        def loss(weights):
            return jnp.sum((weights @ jnp.array([1.0, 2.0]) - 1) ** 2)

        weights, optimiser = jnp.zeros((3, 2)), jaxhess.optim.kronecker(0.1)
        value, grad = jax.value_and_grad(loss)(weights)
        state = optimiser.init(weights)
        updates, state = optimiser.update(
            grad, state, weights, value=value, grad=grad, value_fn=loss
        )
        print(loss(optax.apply_updates(weights, updates)) < value)  # True
        ```
    """
    if not callable(learning_rate):
        check(
            "learning_rate",
            learning_rate,
            "at least 0, or a schedule",
            lambda x: x >= 0,
        )
    for name, decay in (("b1", b1), ("b2", b2)):
        check(name, decay, "a number in [0, 1)", lambda x: 0 <= x < 1)
    check("damping", damping, "positive", lambda x: 0 < x < math.inf)
    check("refresh", refresh, "a positive integer", lambda x: x >= 1 and x % 1 == 0)
    check("weight_decay", weight_decay, "at least 0", lambda x: x >= 0)
    settings = _Settings(b1, b2, damping, refresh)

    def init(params: PyTree) -> KroneckerState:
        leaves = jax.tree.leaves(split_argument(params, holomorphic=False)[0])
        return KroneckerState(jnp.int32(0), jnp.int32(0), tuple(map(_blank, leaves)))

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Array] | None = None,
        value: Array | float = 0.0,
        **extras: Any,
    ) -> tuple[PyTree, KroneckerState]:
        if params is None or value_fn is None:
            raise ValueError(
                "This optimiser finds the layers by tracing the loss. Call it as "
                "`update(grad, state, params, value=value, grad=grad, value_fn=loss)`."
            )
        free, fixed = split_argument(params, holomorphic=False)
        leaves, tree = jax.tree.flatten(free)
        gradients = jax.tree.leaves(split_argument(updates, holomorphic=False)[0])
        if [x.shape for x in gradients] != [x.shape for x in leaves]:
            raise ValueError("The gradient must have the shapes of the parameters.")
        whole, loss = extras.pop("grad", None), with_extras(value_fn, extras)
        loss = _of_part(loss, whole) if has_masks(params) else loss
        layers = find_layers(
            lambda x: loss(eqx.combine(tree.unflatten(x), fixed)), leaves
        )
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        scalars = jax.tree.map(jnp.asarray, (value, rate, weight_decay, settings))
        steps, state = _update(layers, gradients, leaves, state, *scalars)
        return tree.unflatten(steps), state

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _of_part(loss: Callable[..., Array], grad: PyTree) -> Callable[..., Array]:
    """Only shapes count in tracing, so the gradient stands in for what is masked."""
    if grad is None:
        raise ValueError("On a part of the parameters, this optimiser needs `grad=`.")

    def filled(part: PyTree, gradient: PyTree) -> PyTree:
        return gradient if is_masked(part) else part

    return lambda x: loss(jax.tree.map(filled, x, grad, is_leaf=is_masked))


def _blank(leaf: Array) -> Block:
    shape = tuple(n + (leaf.ndim == 2) for n in leaf.shape)
    # Half precision is too coarse for running means and eigenvectors.
    dtype = leaf.dtype if leaf.dtype.itemsize > 4 else jnp.float32
    sizes = [n if leaf.ndim > 1 and 1 < n <= _LONGEST + 1 else None for n in shape]
    factors = tuple(n and jnp.zeros((n, n), dtype) for n in sizes)
    bases = tuple(n and jnp.eye(n, dtype=dtype) for n in sizes)
    return Block(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype), factors, bases)  # pyright: ignore[reportArgumentType]


@eqx.filter_jit
def _update(
    layers: dict[int, Bias | None],
    gradients: list[Array],
    params: list[Array],
    state: KroneckerState,
    value: Array,
    rate: Array,
    weight_decay: Array,
    settings: _Settings,
) -> tuple[list[Array], KroneckerState]:
    def advance() -> tuple[list[Array], KroneckerState]:
        count = optax.safe_increment(state.count)
        with jax.default_matmul_precision("highest"):
            ways, blocks = _directions(layers, gradients, state.blocks, count, settings)
        steps = [
            -rate.astype(x.dtype)
            * (way.astype(x.dtype) + weight_decay.astype(x.dtype) * x)
            for way, x in zip(ways, params, strict=True)
        ]
        return steps, KroneckerState(count, state.skipped, blocks)

    def skip() -> tuple[list[Array], KroneckerState]:
        skipped = optax.safe_increment(state.skipped)
        return list(map(jnp.zeros_like, params)), state._replace(skipped=skipped)

    # A square that overflows would spoil the running means for good.
    sizes = [
        jnp.sum(x.astype(b.mean.dtype) ** 2)
        for x, b in zip(gradients, state.blocks, strict=True)
    ]
    sound = jnp.stack([jnp.isfinite(x).all() for x in (value, *sizes)]).all()
    return jax.lax.cond(sound, advance, skip)


def _directions(
    layers: dict[int, Bias | None],
    gradients: list[Array],
    blocks: tuple[Block, ...],
    count: Array,
    settings: _Settings,
) -> tuple[list[Array], tuple[Block, ...]]:
    ways, new = list(gradients), list(blocks)
    biases = {bias.leaf for bias in layers.values() if bias}
    for i in sorted(set(range(len(blocks))) - biases):
        bias, dtype = layers.get(i), blocks[i].mean.dtype
        own = tuple(slice(n) for n in gradients[i].shape)
        whole = jnp.zeros_like(blocks[i].mean).at[own].set(gradients[i].astype(dtype))
        edge = bias and ((own[0], -1) if bias.axis else (-1, own[1]))
        if bias:
            whole = whole.at[edge].set(gradients[bias.leaf].astype(dtype))
        way, new[i] = _precondition(whole, blocks[i], i in layers, count, settings)
        ways[i] = way[own]
        if bias:
            ways[bias.leaf] = way[edge]
    return ways, tuple(new)


def _precondition(
    gradient: Array, block: Block, is_layer: bool, count: Array, settings: _Settings
) -> tuple[Array, Block]:
    b1, b2, damping, steps = (x.astype(gradient.dtype) for x in (*settings[:3], count))
    if is_layer:
        factors = tuple(
            None if factor is None else _MEMORY * factor + _gram(gradient, axis)
            for axis, factor in enumerate(block.factors)
        )
        # The first factors change quickly, so each power of two is due as well.
        due = (count % settings.refresh.astype(count.dtype) == 0) | (
            count & (count - 1) == 0
        )
        block = jax.lax.cond(
            due, _refreshed, lambda x: x, block._replace(factors=factors)
        )
    bases = block.bases if is_layer else ()
    turned = _turn(gradient, bases)
    mean = b1 * block.mean + (1 - b1) * turned
    square = b2 * block.square + (1 - b2) * turned**2
    root = jnp.sqrt(square / (1 - b2**steps))
    root += damping * root.mean() + jnp.finfo(root.dtype).tiny ** 0.5
    # Caution: no move where this batch opposes the mean, and a double one elsewhere.
    agreed = (1 + jnp.sign(mean) * jnp.sign(turned)) * mean / (1 - b1**steps)
    way = _turn(agreed / root, jax.tree.map(jnp.transpose, bases))
    return way, block._replace(mean=mean, square=square)


def _gram(x: Array, axis: int) -> Float[Array, "size size"]:
    others = [i for i in range(x.ndim) if i != axis]
    return jnp.tensordot(x, x, (others, others))


def _refreshed(block: Block) -> Block:
    """The running means move with the basis, the squares as if it had been exact."""
    bases = jax.tree.map(lambda factor: jnp.linalg.eigh(factor)[1], block.factors)
    turns = jax.tree.map(lambda old, new: old.T @ new, block.bases, bases)
    square = _turn(block.square, jax.tree.map(jnp.square, turns))
    return Block(_turn(block.mean, turns), square, block.factors, bases)


def _turn(x: Array, matrices: Matrices) -> Array:
    """Multiply along each axis by the transpose of its matrix."""
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            x = jnp.moveaxis(jnp.tensordot(x, matrix, (axis, 0)), -1, axis)
    return x
