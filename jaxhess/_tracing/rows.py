"""Read and write a row of an array, at an index that is traced."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

# JAX's own update becomes a scatter under vmap, even if all lanes share the index.
_put_p = Primitive("jaxhess_put")


def row(tree: PyTree, index: Array | int, axis: int = 0) -> PyTree:
    """The index is clamped to the array."""
    take = partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x: take(x, index, axis, False), tree)


def rows_from(x: Array, index: Array, count: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(
        x, index, count, axis, allow_negative_indices=False
    )


def with_row(tree: PyTree, index: Array | int, new: PyTree, axis: int = 0) -> PyTree:
    """Or with several rows, if `new` has as many axes as the tree."""

    def put(x: Array, new: Array) -> Array:
        return _put_p.bind(x, jnp.asarray(new, x.dtype), jnp.asarray(index), axis=axis)

    return jax.tree.map(put, tree, new)


def _put(x: Array, new: Array, index: Array, *, axis: int) -> Array:
    return jax.lax.dynamic_update_index_in_dim(
        x, new, index, axis, allow_negative_indices=False
    )


def _jvp(primals: Any, tangents: Any, *, axis: int) -> Any:
    changes = map(ad.instantiate_zeros, tangents[:2])
    put = partial(_put_p.bind, axis=axis)
    return put(*primals), put(*changes, primals[2])


def _transpose(cotangent: Any, x: Any, new: Any, index: Array, *, axis: int) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    shape = (new.aval if ad.is_undefined_primal(new) else new).shape
    count = shape[axis] if len(shape) == cotangent.ndim else 1
    taken = rows_from(cotangent, index, count, axis).reshape(shape)
    rest = _put_p.bind(cotangent, jnp.zeros_like(taken), index, axis=axis)
    pairs = (x, rest), (new, taken), (index, None)
    return [part if ad.is_undefined_primal(arg) else None for arg, part in pairs]


def _batch(operands: Any, axes: Any, *, axis: int) -> Any:
    if axes[2] is not None:
        return jax.vmap(partial(_put, axis=axis), tuple(axes))(*operands), 0
    x, new = jax.vmap(lambda *pair: pair, tuple(axes[:2]))(*operands[:2])
    return _put_p.bind(x, new, operands[2], axis=axis + 1), 0


_put_p.def_impl(_put)
_put_p.def_abstract_eval(lambda x, *_, axis: x)
mlir.register_lowering(_put_p, mlir.lower_fun(_put, multiple_results=False))
ad.primitive_jvps[_put_p] = _jvp
ad.primitive_transposes[_put_p] = _transpose
batching.primitive_batchers[_put_p] = _batch
