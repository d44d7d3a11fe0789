"""Pytrees as real vectors, and closures as functions of explicit parameters."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .forward_rules import needs_forward_rules, with_forward_rules

Field = Callable[[Array, PyTree, tuple[Array, ...]], PyTree]
"""F(t, y, params), with nothing differentiable in its closure."""


@dataclasses.dataclass(eq=False)
class TracedField:
    """A `Field` whose jaxpr takes the parameters, then t and y."""

    jaxpr: Any
    dtypes: list[Any]

    def __call__(self, t: Array, y: Array, params: tuple[Array, ...]) -> Array:
        consts = map(_from_real, params, self.dtypes)
        return jax.core.eval_jaxpr(self.jaxpr, [], *consts, t, y)[0]


def pack(tree: PyTree, dtype: DTypeLike) -> Float[Array, " size"]:
    """Join the leaves into one real vector. A complex number takes two entries."""
    parts = [_as_real(leaf).ravel().astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def unpack(vector: Float[Array, "*batch size"], like: PyTree) -> PyTree:
    """Undo `pack` along the last axis, to the shapes and dtypes of `like`."""
    leaves, tree = jax.tree.flatten(like)
    shapes = [(*x.shape, 2) if _is_complex(x.dtype) else x.shape for x in leaves]
    # One split, whose transpose is one concatenation; that of slices is a sum of pads.
    sizes = [math.prod(shape) for shape in shapes]
    parts = (
        jax.lax.split(vector, sizes, vector.ndim - 1) if len(sizes) > 1 else [vector]
    )
    return tree.unflatten(
        _from_real(part.reshape(vector.shape[:-1] + shape), leaf.dtype)
        for leaf, shape, part in zip(leaves, shapes, parts, strict=False)
    )


def shapes_of(tree: PyTree) -> PyTree:
    """The tree with each array replaced by its shape and dtype."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def size_of(tree: PyTree) -> int:
    """The number of entries in all the leaves."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def flat_field(
    rate: Callable[[Array, PyTree], PyTree], t0: Array, y0: PyTree, dtype: DTypeLike
) -> tuple[Field, tuple[Array, ...]]:
    """Trace `rate(t, y)` once, into a field on vectors and all that it closed over."""
    like, time_dtype = shapes_of(y0), t0.dtype

    def flat_rate(t: Array, y: Array) -> Array:
        return pack(conform(rate(t.astype(time_dtype), unpack(y, like)), like), dtype)

    example = jax.eval_shape(lambda: (t0.astype(dtype), pack(y0, dtype)))
    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(flat_rate)(*example)
    consts = [jnp.asarray(const) for const in traced.consts]
    # The field outlives this trace, so it must keep the dtypes but not the tracers.
    field = TracedField(_without_consts(traced), [const.dtype for const in consts])
    return field, tuple(map(_as_real, consts))


def _without_consts(traced: Any) -> Any:
    """The same jaxpr, taking its constants first, and differentiable in both modes."""

    def explicit(consts: list[Array], *args: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, consts, *args)

    consts = [jax.typeof(const) for const in traced.consts]
    opened = jax.make_jaxpr(explicit)(consts, *traced.in_avals)
    if needs_forward_rules(opened.jaxpr):
        opened = jax.make_jaxpr(partial(with_forward_rules, opened))(opened.in_avals)
    return opened.jaxpr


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
        rates = jax.tree.leaves(unpack(jnp.hstack(rates), like))
    return [_promote(*pair) for pair in zip(rates, states, strict=True)]


def _outline(tree: PyTree) -> Any:
    """Shapes, blind to the difference between a vector and a sequence of numbers."""
    if isinstance(tree, list | tuple):
        parts = [_outline(part) for part in tree]
        if all(part == () for part in parts):
            return (len(parts),) if len(parts) != 1 else ()
        return parts
    children, node = jax.tree.flatten(tree, is_leaf=lambda child: child is not tree)
    if node.num_nodes == node.num_leaves == 1:
        return np.shape(tree) if np.shape(tree) != (1,) else ()
    return [node, *map(_outline, children)]


def _promote(rate: Array, state: jax.ShapeDtypeStruct) -> Array:
    if jnp.iscomplexobj(rate) and not _is_complex(state.dtype):
        raise TypeError(
            "The vector field returned complex rates for a real state. "
            "Make the initial state complex."
        )
    return jnp.asarray(rate, state.dtype)


def _is_complex(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)


def _as_real(x: Array) -> Array:
    return jnp.stack([x.real, x.imag], -1) if _is_complex(x.dtype) else x


def _from_real(x: Array, dtype: DTypeLike) -> Array:
    if _is_complex(dtype):
        x = jax.lax.complex(x[..., 0], x[..., 1])
    return x if x.dtype == dtype else x.astype(dtype)
