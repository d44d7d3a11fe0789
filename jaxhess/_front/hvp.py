"""`hvp`, for Hessians too large to form."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from .caching import call_compiled
from .trees import split_argument


def hvp(fun: Callable[[PyTree], Float[Array, ""]], x: PyTree, v: PyTree) -> PyTree:
    """The Hessian of the scalar function `fun` at `x`, times `v`.

    `v` and the result have the tree of `x`. Leaves of an equinox module that are not
    floating-point arrays are held fixed: ignored in `v`, and None in the result.
    """
    free, fixed = split_argument(x, holomorphic=False)
    direction, _ = split_argument(v, holomorphic=False)
    expected, given = (
        jax.tree.map(lambda a: a.shape, tree) for tree in (free, direction)
    )
    if not eqx.tree_equal(expected, given):
        raise ValueError(f"`v` must have the shapes of `x`, {expected}, not {given}.")
    return call_compiled(_product, fun, free, fixed, direction)


def _product(
    fun: Callable[[PyTree], Array], free: PyTree, fixed: PyTree, v: PyTree
) -> PyTree:
    v = jax.tree.map(lambda v, x: v.astype(x.dtype), v, free)
    return jax.jvp(jax.grad(lambda free: fun(eqx.combine(free, fixed))), (free,), (v,))[
        1
    ]
