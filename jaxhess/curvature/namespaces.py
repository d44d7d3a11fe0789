"""Small dense algebra on JAX's arrays or on NumPy's, where it compiles nothing."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def jit_unless_numpy(fn: Callable[..., T]) -> Callable[..., T]:
    jitted = eqx.filter_jit(fn)

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        with np.errstate(all="ignore"):
            return (fn if namespace(args) is np else jitted)(*args)

    return call


def repeat(count: int, step: Callable[[T], T], x: T) -> T:
    if namespace(x) is jnp:
        return jax.lax.fori_loop(0, count, lambda _, x: step(x), x)
    for _ in range(count):
        x, last = step(x), x
        if np.array_equal(x, last):  # pyright: ignore[reportArgumentType]
            break
    return x


def constant(x: T) -> T:
    return x if namespace(x) is np else jax.lax.stop_gradient(x)
