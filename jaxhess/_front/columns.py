"""Each method's way to a Hessian's columns, for a function between flat vectors."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params
from jax.sharding import NamedSharding
from jaxtyping import Array, Inexact, PyTree

from .._rules.folding import folded
from .._rules.options import Method
from .._solve.batches import in_chunks
from .._tracing.inlining import needed
from .differences import central_difference
from .meshes import by_columns, on_each_device, replicated

Flat = Callable[[Inexact[Array, " inputs"]], tuple[Inexact[Array, " outputs"], PyTree]]
"""x ↦ (value, aux)."""
Column = Callable[[Inexact[Array, " inputs"]], Inexact[Array, "outputs inputs"]]
"""e ↦ H e."""

# By default a chunk's largest intermediate has at most this many entries, or as many
# as one device's columns.
_BUDGET = 2**22
_MOST_ENTRIES = 2**30


def derivatives(
    fun: Flat,
    x: Array,
    method: Method,
    chunk_size: int | None,
    holomorphic: bool,
    sharding: NamedSharding | None,
) -> tuple[
    PyTree, Inexact[Array, "outputs inputs"], Inexact[Array, "outputs inputs inputs"]
]:
    """The function's `aux`, its Jacobian and its symmetrised Hessian."""
    _refuse_if_too_large(x.size**2)
    if sharding is not None:
        x = replicated(x, sharding)
    jacobian = partial(_jacobian, fun, holomorphic)
    if method in ("bp2", "stacked"):
        slopes, pull, aux = jax.vjp(jacobian, x, has_aux=True)
        rows = jnp.eye(len(slopes), dtype=x.dtype)
        column = lambda e: jax.vmap(lambda row: pull(jnp.outer(row, e))[0])(rows)  # noqa: E731
    elif method == "rev_fwd":
        slopes, aux = jacobian(x)
        along = lambda x, e: jax.jvp(fun, (x,), (e,), has_aux=True)[1]  # noqa: E731
        column = lambda e: jax.jacrev(along, holomorphic=holomorphic)(x, e)  # noqa: E731
    elif method == "fd":
        slopes, aux = jacobian(x)
        column = partial(central_difference, lambda x: jacobian(x)[0], x, slopes)
    else:
        slopes, column, aux = jax.linearize(jacobian, x, has_aux=True)
        column = folded(column, x, chunk_size or x.size)
    _refuse_if_too_large(slopes.size * x.size)
    columns = partial(chunked_columns, jax.jit(column), x, chunk_size, slopes.size)
    if sharding is None:
        return aux, slopes, _symmetrised(columns(jnp.arange(x.size)))
    hessian = _symmetrised(on_each_device(columns, x.size, sharding))
    return aux, slopes, by_columns(hessian, sharding)


def _jacobian(fun: Flat, holomorphic: bool, x: Array) -> tuple[Array, PyTree]:
    """`jax.jacrev`, with no batch axis for one output, so that its solves can fold."""
    value, pull, aux = jax.vjp(fun, x, has_aux=True)
    check_dtypes = jax.jacrev(lambda _: value, holomorphic=holomorphic)
    jax.eval_shape(check_dtypes, x)
    rows = jnp.eye(value.size, dtype=value.dtype)
    return pull(rows[0])[0][None] if value.size == 1 else jax.vmap(pull)(rows)[0], aux


def _symmetrised(columns: Inexact[Array, "inputs outputs inputs"]) -> Array:
    hessian = columns.swapaxes(0, 1)
    return (hessian + hessian.mT) / 2


def _refuse_if_too_large(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"This Hessian has {entries:,} entries, and the limit is {_MOST_ENTRIES:,} "
            "(32,768 inputs for a scalar function). Use `jaxhess.hvp`, which "
            "multiplies by the Hessian without forming it, or take fewer inputs."
        )


def chunked_columns(
    column: Column, x: Array, chunk_size: int | None, entries_each: int, indices: Array
) -> Inexact[Array, "indices outputs inputs"]:
    if chunk_size is None:
        per_column = _largest(jax.make_jaxpr(column)(jnp.zeros(x.shape, x.dtype)).jaxpr)
        chunk_size = max(max(_BUDGET, entries_each * indices.size) // per_column, 1)

    def chunk(indices: Array) -> Array:
        return jax.vmap(column)(jax.nn.one_hot(indices, x.size, dtype=x.dtype))

    return in_chunks(chunk, indices, 0, indices.size, chunk_size)


def _largest(jaxpr: Any) -> int:
    """The number of entries in the largest intermediate that a jaxpr needs."""
    sizes = [1]
    for eqn in needed(jaxpr.eqns, jaxpr.outvars):
        sizes += [math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars]
        sizes += [_largest(inner) for inner in jaxprs_in_params(eqn.params)]
    return max(sizes)
