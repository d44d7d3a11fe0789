"""A guess, its bounds and its fixed entries, as NumPy vectors of the free ones."""

import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._front.trees import floats_and_rest, with_integers_as_floats
from .._front.vectors import Coordinates
from .._problem.flatten import widest
from .._tables import is_traced
from .laplace import listed

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]
Mask = Bool[np.ndarray, " free"]
Bounds = Mapping[str, tuple[Any, Any]]

# Below this part of its guess, a parameter may be on its way through zero.
NEAR_ZERO = 0.01


class Parameters:
    """It works in NumPy throughout, since each of JAX's operations would compile."""

    def __init__(
        self, guess: PyTree, bounds: Bounds | None, fixed: Iterable[str] | str
    ) -> None:
        floats, self._rest = floats_and_rest(with_integers_as_floats(guess))
        self.coordinates, self.whole = flattened(floats, "guess")
        self.dtype, self.names = widest(self.coordinates.like), self.coordinates.names()
        self.free = np.ones(self.whole.size, bool)
        for name in [fixed] if isinstance(fixed, str) else fixed:
            self.free[self.named(name, "fixed")] = False
        if not self.free.any():
            raise ValueError("Every parameter is fixed. Leave at least one to fit.")
        if isinstance(fixed, Mapping):
            raise TypeError(
                "`fixed` is a list of names. Put their values in the guess."
            )
        if bad := self.names_where(~np.isfinite(self.guess)):
            raise ValueError(f"The guess for {listed(bad)} is not a finite number.")
        self.low, self.high = self._limits({} if bounds is None else bounds)

    @property
    def guess(self) -> Vector:
        return self.whole[self.free]

    def named(self, name: str, where: str) -> Bool[np.ndarray, " size"]:
        """The entry of that name, or all those of that array or branch."""
        starts = f"{name}[", f"{name}."
        chosen = np.array([x == name or x.startswith(starts) for x in self.names])
        if not chosen.any():
            near = difflib.get_close_matches(str(name), self.names, 1)
            raise ValueError(
                f"`{where}` names {name!r}, but the parameters are "
                f"{listed(self.names)}.{''.join(f' Is it {x!r}?' for x in near)}"
            )
        return chosen

    def names_where(self, mask: Mask) -> tuple[str, ...]:
        return tuple(self.names[i] for i in np.flatnonzero(self.free)[mask])

    def nearest(self, x: Vector) -> Vector:
        """The point within the bounds that the dtype can hold."""
        with np.errstate(over="ignore"):
            return np.clip(x, self.low, self.high).astype(self.dtype).astype(float)

    def sizes(self, x: Vector, stretch: float = 1.0) -> np.ndarray:
        """Units for derivatives, in the parameters' dtype."""
        least = np.where(self.guess == 0, 1, NEAR_ZERO * abs(self.guess))
        with np.errstate(over="ignore"):
            return (stretch * np.maximum(abs(x), least)).astype(self.dtype)

    def filled(self, x: Float[np.ndarray, "*batch free"], fixed: Any = None) -> Any:
        """With the fixed entries too: their values, unless another is given."""
        whole = np.empty((*x.shape[:-1], self.whole.size))
        whole[...], whole[..., self.free] = self.whole if fixed is None else fixed, x
        return whole

    def tree(self, x: Float[np.ndarray, "*batch free"]) -> PyTree:
        return eqx.combine(unflattened(self.filled(x), self.coordinates), self._rest)

    def whole_of(self, tree: PyTree) -> Float[np.ndarray, " size"]:
        return flattened(floats_and_rest(tree)[0], "tree")[1]

    def shifted(self, whole: Array, shift: Float[Array, " free"]) -> PyTree:
        """For tracing. A leaf that is wholly fixed gets no derivative."""
        change = jnp.zeros_like(whole).at[self.free].set(shift, unique_indices=True)
        moved = whole + (shift if self.free.all() else change)
        leaves = [
            jax.tree.leaves(self.coordinates.unflatten(x)) for x in (whole, moved)
        ]
        ends = np.cumsum([x.size for x in leaves[0]])
        varies = map(np.any, np.split(self.free, ends[:-1]))
        chosen = [b if own else a for a, b, own in zip(*leaves, varies, strict=True)]
        return eqx.combine(self.coordinates.tree.unflatten(chosen), self._rest)

    def _limits(self, bounds: Bounds) -> tuple[Vector, Vector]:
        if not isinstance(bounds, Mapping):
            raise TypeError(
                "`bounds` must be a dict of names and pairs, such as "
                f"{{{self.names[0]!r}: (0, None)}}, not {bounds!r}."
            )
        limits = np.outer([-math.inf, math.inf], np.ones(self.whole.size))
        # The bounds of one entry overrule those of its array.
        for name in sorted(bounds, key=lambda name: len(str(name))):
            chosen = self.named(name, "bounds")
            limits[:, chosen] = _pair(name, bounds[name], chosen.sum())
        with np.errstate(over="ignore"):
            low, high = limits[:, self.free].astype(self.dtype).astype(float)
        if outside := self.names_where((self.guess < low) | (self.guess > high)):
            raise ValueError(
                f"The guess for {listed(outside)} is out of bounds. Move it inside."
            )
        return low, high


def flattened(
    tree: PyTree, name: str
) -> tuple[Coordinates, Float[np.ndarray, " size"]]:
    leaves, structure = jax.tree.flatten(tree)
    if any(map(is_traced, leaves)):
        raise TypeError("A fit compiles by itself. Call it outside `jit` and `vmap`.")
    leaves = [np.asarray(x, jnp.result_type(x)) for x in leaves]
    if not any(x.size for x in leaves) or any(map(np.iscomplexobj, leaves)):
        raise ValueError(f"The {name} must hold real numbers, but it is {tree!r}.")
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    vector = np.concatenate([x.ravel() for x in leaves], dtype=float)
    return Coordinates(structure, shapes), vector


def unflattened(whole: Float[np.ndarray, "*batch size"], like: Coordinates) -> PyTree:
    ends = np.cumsum([x.size for x in like.shapes])
    return like.tree.unflatten(
        on_device(part.reshape(whole.shape[:-1] + x.shape), x.dtype)
        for part, x in zip(np.split(whole, ends[:-1], -1), like.shapes, strict=True)
    )


def on_device(x: Any, dtype: Any) -> Array:
    with np.errstate(over="ignore"):
        return jax.device_put(np.array(x, dtype))


def _pair(name: str, pair: Any, count: int) -> Float[np.ndarray, "2 count"]:
    try:
        low, high = (
            np.broadcast_to(np.ravel(np.asarray(end if x is None else x, float)), count)
            for x, end in zip(pair, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.array(math.nan)
    if not (low < high).all():
        raise ValueError(
            f"The bounds of {name!r} must be (low, high) with low < high, not {pair!r}."
            " None leaves a side open, and `fixed` holds a parameter at its guess."
        )
    return np.stack([low, high])
