"""The pytree conventions of `jax.hessian`, extended to equinox modules."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree


def floats_and_rest(tree: PyTree) -> tuple[PyTree, PyTree]:
    def is_free(node: Any) -> Any:
        if _is_module(node):
            return jax.tree.map(eqx.is_inexact_array, node)
        return isinstance(node, float | complex) or eqx.is_inexact_array(node)

    return eqx.partition(tree, jax.tree.map(is_free, tree, is_leaf=_is_module))


def split_argument(argument: PyTree, holomorphic: bool) -> tuple[PyTree, PyTree]:
    """The arrays to differentiate in, and the leaves that are held fixed."""
    free, fixed = floats_and_rest(argument)
    free = jax.tree.map(jnp.asarray, free)
    kind = jnp.complexfloating if holomorphic else jnp.floating
    # Keys and counters are held fixed, unless there is nothing else.
    integers = (
        []
        if _is_module(argument)
        else filter(eqx.is_array_like, jax.tree.leaves(fixed))
    )
    for leaf in jax.tree.leaves(free) or map(jnp.asarray, integers):
        if not jnp.issubdtype(leaf.dtype, kind):
            raise TypeError(
                f"Cannot differentiate in an input of dtype {leaf.dtype} with "
                f"holomorphic={holomorphic}. Inputs must be real floats or, with "
                "holomorphic=True, complex."
            )
    return free, fixed


def with_float_arrays(tree: PyTree) -> PyTree:
    """Python floats as arrays, so that new values do not compile again.

    Those inside modules stay, since modules often branch on them.
    """
    return jax.tree.map(
        lambda x: jnp.asarray(x) if isinstance(x, float | complex) else x,
        tree,
        is_leaf=_is_module,
    )


def with_integers_as_floats(tree: PyTree) -> PyTree:
    """For a guess such as `{"V": 20}`. Those inside modules stay, as do keys."""

    def convert(x: Any) -> Any:
        signed = eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.signedinteger)
        return np.asarray(x, float) if signed or type(x) is int else x

    return jax.tree.map(convert, tree, is_leaf=_is_module)


def with_own_arrays(tree: PyTree) -> PyTree:
    """NumPy arrays as copies, since the user may refill one that is still needed."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def ravel(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """`ravel_pytree`, for leaves of mixed dtypes under strict promotion too."""
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree(tree)


def nest(array: Array, *trees: PyTree) -> PyTree:
    """Split axis i of `array` over the leaves of `trees[i]`, nested in that order.

    A block has the dtype of its leaf in `trees[1]`, as that leaf's gradient does.
    """

    def split(block: Array, shape: tuple[int, ...], axis: int) -> PyTree:
        leaves, tree = jax.tree.flatten(trees[axis])
        parts, start = [], 0
        for leaf in leaves:
            stop = start + math.prod(jnp.shape(leaf))
            part = jax.lax.slice_in_dim(block, start, stop, axis=axis)
            part = part.astype(leaf.dtype) if axis == 1 else part
            if axis + 1 < len(trees):
                parts.append(split(part, shape + jnp.shape(leaf), axis + 1))
            else:
                parts.append(part.reshape(shape + leaf.shape))
            start = stop
        return tree.unflatten(parts)

    return split(array, (), 0)


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)
