"""A pytree's free entries as one vector, and a function of that vector."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, shapes_of, unpack, widest
from .trees import split_argument


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The entries of a tree's free leaves, in the order of `ravel_pytree`."""

    tree: Any
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    @property
    def like(self) -> PyTree:
        return self.tree.unflatten(self.shapes)

    def flatten(self, tree: PyTree, name: str) -> Float[Array, " size"]:
        """The vector for a tree with these shapes. Errors call it `name`."""
        free, _ = split_argument(tree, holomorphic=False)
        expected, given = (
            jax.tree.map(lambda x: x.shape, t) for t in (self.like, free)
        )
        if not eqx.tree_equal(expected, given):
            raise ValueError(f"`{name}` must have the shapes {expected}, not {given}.")
        return pack(free, widest(self.shapes))

    def unflatten(self, vector: Float[Array, " size"]) -> PyTree:
        """The tree, with None for the leaves that are held fixed."""
        return unpack(vector, self.like)

    def name(self, index: int, root: str = "x") -> str:
        """An entry's name, such as "layers[0].weight[1, 2]"."""
        for path, leaf in jax.tree.leaves_with_path(self.like):
            if index < math.prod(leaf.shape):
                place = [int(i) for i in np.unravel_index(index, leaf.shape)]
                name = "".join(map(_key, path)) + (str(place) if place else "")
                return name[1:] if name.startswith(".") else root + name
            index -= math.prod(leaf.shape)
        raise IndexError(index)

    def names(self) -> tuple[str, ...]:
        size = sum(math.prod(x.shape) for x in self.shapes)
        return tuple(map(self.name, range(size)))


class OfVector(eqx.Module):
    """A function of a pytree, as one of its coordinates."""

    fun: Callable[[PyTree], Any]
    fixed: PyTree
    coordinates: Coordinates = eqx.field(static=True)

    def tree(self, vector: Float[Array, " size"]) -> PyTree:
        return eqx.combine(self.coordinates.unflatten(vector), self.fixed)

    def __call__(self, vector: Float[Array, " size"]) -> Any:
        return self.fun(self.tree(vector))


def vectorise(
    fun: Callable[[PyTree], Any], x: PyTree
) -> tuple[OfVector, Float[Array, " size"]]:
    if not callable(fun):
        raise TypeError(f"Expected a function, then a point, but got {fun!r} first.")
    free, fixed = split_argument(x, holomorphic=False)
    leaves, tree = jax.tree.flatten(shapes_of(free))
    if not any(leaf.size for leaf in leaves):
        raise ValueError(f"The point {x!r} holds no floating-point number to vary.")
    coordinates = Coordinates(tree, tuple(leaves))
    return OfVector(fun, fixed, coordinates), coordinates.flatten(free, "x")


def _key(key: Any) -> str:
    text = jax.tree_util.keystr((key,), simple=True)
    return f"[{text}]" if text.isdigit() else f".{text}"
