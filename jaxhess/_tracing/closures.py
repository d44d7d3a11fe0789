"""Closures as functions of explicit, real parameters."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .forward_rules import needs_forward_rules, with_forward_rules


@dataclasses.dataclass(eq=False)
class Traced:
    """A function of (*args, params). Its jaxpr takes the parameters first.

    It outlives the trace that made it, so it keeps dtypes but no tracers.
    """

    jaxpr: Any
    dtypes: list[Any]
    outputs: Any

    def __call__(self, *arguments: PyTree) -> Any:
        *args, params = arguments
        consts = map(from_real, params, self.dtypes)
        flat = jax.core.eval_jaxpr(self.jaxpr, [], *consts, *jax.tree.leaves(args))
        return self.outputs.unflatten(map(jnp.asarray, flat))


def trace(*calls: tuple[Any, ...]) -> tuple[list[Traced], tuple[Array, ...]]:
    """Trace each (function, *example arguments), and gather what they close over."""
    with jax.default_matmul_precision("highest"):
        traces = [jax.make_jaxpr(fn, return_shape=True)(*args) for fn, *args in calls]
    consts = {id(x): jnp.asarray(x) for traced, _ in traces for x in traced.consts}
    dtypes = [x.dtype for x in consts.values()]
    functions = [
        Traced(_without_consts(traced, consts), dtypes, jax.tree.structure(shapes))
        for traced, shapes in traces
    ]
    return functions, tuple(map(as_real, consts.values()))


def _without_consts(traced: Any, consts: dict[int, Array]) -> Any:
    """The same jaxpr, taking the constants first, and differentiable in both modes."""

    def explicit(values: list[Array], *args: Array) -> list[Array]:
        known = dict(zip(consts, values, strict=True))
        own = [known[id(x)] for x in traced.consts]
        return jax.core.eval_jaxpr(traced.jaxpr, own, *args)

    types = [jax.typeof(x) for x in consts.values()]
    opened = jax.make_jaxpr(explicit)(types, *traced.in_avals)
    if needs_forward_rules(opened.jaxpr):
        opened = jax.make_jaxpr(partial(with_forward_rules, opened))(opened.in_avals)
    return opened.jaxpr


def is_complex(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)


def as_real(x: Array) -> Array:
    return jnp.stack([x.real, x.imag], -1) if is_complex(x.dtype) else x


def from_real(x: Array, dtype: DTypeLike) -> Array:
    if is_complex(dtype):
        x = jax.lax.complex(x[..., 0], x[..., 1])
    return x if x.dtype == dtype else x.astype(dtype)
