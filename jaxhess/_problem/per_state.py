"""A tolerance for each state, as a vector like the flat state."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .flatten import conform, pack


def per_state(
    name: str, value: Any, y0: PyTree, dtype: DTypeLike
) -> Float[Array, "*dim"]:
    """A single number stays one."""
    leaves = jax.tree.leaves(value)
    if len(leaves) == 1 and np.size(leaves[0]) == 1:
        return jnp.asarray(leaves[0], dtype).reshape(())

    def spread(value: Any, part: PyTree) -> PyTree:
        value = jnp.asarray(value, dtype)
        return jax.tree.map(lambda y: jnp.broadcast_to(value, y.shape), part)

    real = jax.tree.map(lambda y: jax.ShapeDtypeStruct(y.shape, dtype), y0)
    readings: list[Callable[[], PyTree]] = [
        lambda: jax.tree.map(spread, value, real),
        lambda: conform(value, real),
        lambda: spread(value, real),
    ]
    for read in readings:
        with contextlib.suppress(TypeError, ValueError):
            pairs = zip(*map(jax.tree.leaves, (read(), y0)), strict=True)
            both = (
                jnp.stack([x, x], -1) if jnp.iscomplexobj(y) else x for x, y in pairs
            )
            return pack(list(both), dtype)
    given, state = (jax.tree.map(np.shape, tree) for tree in (value, y0))
    raise ValueError(
        f"`{name}` has shape {given}, but the state has shape {state}. Pass one "
        "number, or a tree like the state with a number or an array for each leaf."
    )
