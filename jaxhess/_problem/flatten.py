"""Pytrees as real vectors."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._tracing.closures import as_real, from_real, is_complex


def pack(tree: PyTree, dtype: DTypeLike) -> Float[Array, " size"]:
    """Join the leaves into one real vector. A complex number takes two entries."""
    parts = [as_real(leaf).ravel().astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def unpack(vector: Float[Array, "*batch size"], like: PyTree) -> PyTree:
    """Undo `pack` along the last axis, to the shapes and dtypes of `like`."""
    leaves, tree = jax.tree.flatten(like)
    shapes = [(*x.shape, 2) if is_complex(x.dtype) else x.shape for x in leaves]
    # One split, whose transpose is one concatenation; that of slices is a sum of pads.
    sizes = [math.prod(shape) for shape in shapes]
    parts = (
        jax.lax.split(vector, sizes, vector.ndim - 1) if len(sizes) > 1 else [vector]
    )
    return tree.unflatten(
        from_real(part.reshape(vector.shape[:-1] + shape), leaf.dtype)
        for leaf, shape, part in zip(leaves, shapes, parts, strict=False)
    )


def places_in_triangle(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies among those of `np.tril_indices`."""
    low, high = np.sort(np.indices((size, size)), 0)
    return high * (high + 1) // 2 + low


def shapes_of(tree: PyTree) -> PyTree:
    """The tree with each array replaced by its shape and dtype."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def size_of(tree: PyTree) -> int:
    """The number of entries in all the leaves."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def widest(tree: PyTree) -> np.dtype:
    """The real dtype that holds all the leaves."""
    dtypes = (jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(tree))
    return max(dtypes, key=lambda dtype: dtype.itemsize)


def conform(rate: PyTree, like: PyTree) -> list[Array]:
    """Check a field's output against the state, and give it the state's dtypes."""
    if _outline(rate) != _outline(like):
        returned, state = (jax.tree.map(np.shape, tree) for tree in (rate, like))
        raise ValueError(
            f"The vector field returned shape {returned} for a state of shape {state}. "
            "It must return one rate for each entry of the state, in the same tree."
        )
    rates, states = jax.tree.leaves(rate), jax.tree.leaves(like)
    if len(rates) != len(states):
        with jax.numpy_dtype_promotion("standard"):
            rates = jnp.hstack([jnp.ravel(jnp.asarray(x)) for x in rates])
        rates = jax.lax.split(rates, [size_of(x) for x in states])
    return [_promote(*pair) for pair in zip(rates, states, strict=True)]


def _outline(tree: PyTree) -> Any:
    """Shapes, blind to the difference between an array and a sequence of its rows."""
    if isinstance(tree, list | tuple):
        parts = [_outline(part) for part in tree]
        if parts and all(type(x) is tuple and x == parts[0] for x in parts):
            return (len(parts), *parts[0]) if len(parts) != 1 else parts[0]
        return parts or (0,)
    children, node = jax.tree.flatten(tree, is_leaf=lambda child: child is not tree)
    if node.num_nodes == node.num_leaves == 1:
        return tuple(size for size in np.shape(tree) if size != 1)
    return [node, *map(_outline, children)]


def _promote(rate: Array, state: jax.ShapeDtypeStruct) -> Array:
    if jnp.iscomplexobj(rate) and not is_complex(state.dtype):
        raise TypeError(
            "The vector field returned complex rates for a real state. "
            "Make the initial state complex."
        )
    return jnp.asarray(rate, state.dtype).reshape(state.shape)


def add(a: PyTree, b: PyTree) -> PyTree:
    """The sum of two trees in which None stands for zero."""
    if b is None:
        return a
    return jax.tree.map(
        lambda x, y: y if x is None else x if y is None else x + y,
        a,
        b,
        is_leaf=lambda x: x is None,
    )


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    def choose(a: Array, b: Array) -> Array:
        return a if a is b else jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)
