"""Batches of solves, as arrays whose leading axes broadcast against one another.

Every array has the same number of leading batch axes, its `rank`. An array that is
shared along an axis has size 1 there. A lane is one index into all those axes.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


def batch_shape(tree: PyTree, rank: int) -> tuple[int, ...]:
    shapes = [leaf.shape[:rank] for leaf in jax.tree.leaves(tree)]
    return np.broadcast_shapes((1,) * rank, *shapes)


def per_lane(fn: Callable[..., PyTree], rank: int) -> Callable[..., PyTree]:
    """Apply `fn` in each lane, without copying what the lanes share."""
    if rank == 0:
        return fn
    inner = per_lane(fn, rank - 1)

    def mapped(*args: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(args)
        axes = [None if leaf.shape[0] == 1 else 0 for leaf in leaves]
        leaves = [x.squeeze(0) if x.shape[0] == 1 else x for x in leaves]
        if 0 not in axes:
            return jax.tree.map(lambda x: x[None], inner(*tree.unflatten(leaves)))
        return jax.vmap(lambda *xs: inner(*tree.unflatten(xs)), axes)(*leaves)

    return mapped


def per_solve(
    fn: Callable[[Any, Any, int], PyTree], problem: PyTree, tape: PyTree, rank: int
) -> PyTree:
    """`fn(problem, tape, rank)`, without the outer axes that only directions need.

    A tangent and a costate differ in rank, yet XLA must see that they share this work.
    """
    shape = batch_shape((problem, tape), rank)
    outer = next((axis for axis, size in enumerate(shape) if size != 1), rank)
    problem, tape = jax.tree.map(lambda x: x.squeeze(range(outer)), (problem, tape))
    return jax.tree.map(lambda x: x[(None,) * outer], fn(problem, tape, rank - outer))


def for_leaf(reduce: Callable[..., Array], mask: Array, x: Any) -> Array:
    """A mask of lanes, reduced over the axes that `x` shares, to broadcast with it."""
    shared = [axis for axis in range(mask.ndim) if x.shape[axis] == 1]
    mask = reduce(mask, shared, keepdims=True)
    return jnp.expand_dims(mask, range(mask.ndim, len(x.shape)))


def while_any_lane(
    goes_on: Callable[[Any], Array], body: Callable[[Any], Any], carry: PyTree
) -> PyTree:
    """A loop whose `body` leaves finished lanes alone. vmap would copy their logs."""
    return jax.lax.while_loop(lambda x: eqxi.unvmap_any(goes_on(x)), body, carry)


def fit(values: PyTree, like: PyTree) -> PyTree:
    """Sum over the axes that `like` shares, and spread over those that it does not."""

    def fit_leaf(x: Array, target: Any) -> Array:
        shared = [axis for axis, size in enumerate(target.shape) if size == 1]
        total = x.sum(shared, keepdims=True).astype(target.dtype)
        return jnp.broadcast_to(total, target.shape)

    return jax.tree.map(fit_leaf, values, like)


def spread(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    """The arrays with their batch axes at this shape, as a loop's carry needs."""
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x, shape + x.shape[len(shape) :]), tree
    )


def unbatched(like: PyTree, rank: int) -> PyTree:
    """The shapes of one lane."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[rank:], x.dtype), like)


def resized(like: PyTree, axis: int, size: int) -> PyTree:
    """The same shapes, with another size along one axis."""

    def resize(x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            (*x.shape[:axis], size, *x.shape[axis + 1 :]), x.dtype
        )

    return jax.tree.map(resize, like)


def in_chunks(
    fn: Callable[[PyTree], PyTree], tree: PyTree, axis: int, size: int, chunk: int
) -> PyTree:
    """Apply `fn` to at most `chunk` entries of an axis at a time, and join results.

    The chunks have one length, so `fn` compiles once; the last may overlap another.
    """
    if chunk >= size:
        return fn(tree)
    count = -(-size // chunk)
    length = -(-size // count)
    fn = jax.jit(fn)

    def compute(start: Array | int) -> PyTree:
        def cut(x: Array) -> Array:
            if x.shape[axis] == 1:
                return x
            return jax.lax.dynamic_slice_in_dim(x, start, length, axis)

        return fn(jax.tree.map(cut, tree))

    def fill(index: Array, results: PyTree) -> PyTree:
        start = jnp.minimum(index * length, size - length)
        return jax.tree.map(
            lambda xs, x: jax.lax.dynamic_update_slice_in_dim(xs, x, start, axis),
            results,
            compute(start),
        )

    like = resized(jax.eval_shape(lambda: compute(0)), axis, size)
    return jax.lax.fori_loop(0, count, fill, jax.tree.map(jnp.zeros_like, like))


def in_turn(fn: Callable[[PyTree], PyTree], tree: PyTree, rank: int) -> PyTree:
    """Apply `fn` to one lane at a time, unless devices share them out."""
    shape = batch_shape(tree, rank)
    if math.prod(shape) <= 1 or mesh_of(tree) is not None:
        return fn(tree)
    axis = shape.index(max(shape))
    return in_chunks(lambda part: in_turn(fn, part, rank), tree, axis, shape[axis], 1)


def mesh_of(tree: PyTree) -> jax.sharding.AbstractMesh | None:
    """The mesh of several devices that these arrays are on, if there is one."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if mesh.size > 1), None)


class Shares:
    """The widest batch axis, cut as a mesh of devices would shard it.

    Code that indexes lanes within one share needs nothing from another device.
    """

    def __init__(self, tree: PyTree, rank: int) -> None:
        shape = batch_shape(tree, rank)
        mesh = mesh_of(tree)
        sizes = [] if mesh is None else [mesh.shape[name] for name in mesh.auto_axes]
        self.axis = shape.index(max(shape))
        self.count = math.gcd(shape[self.axis], math.prod(sizes))

    def split(self, tree: PyTree) -> PyTree:
        """The arrays with one more batch axis, in front, over the shares."""

        def split_leaf(x: Array) -> Array:
            before, (size, *after) = x.shape[: self.axis], x.shape[self.axis :]
            count = 1 if size == 1 else self.count
            cut = x.reshape(*before, count, size // count, *after)
            return jnp.moveaxis(cut, self.axis, 0)

        return jax.tree.map(split_leaf, tree)
