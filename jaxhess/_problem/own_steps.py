"""Any diffrax solver as functions of flat vectors. It sees only states of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .chord import with_checked_roots
from .flatten import pack, shapes_of, unpack
from .safe_terms import with_safe_fields


class OwnSteps(NamedTuple):
    """The solver's state is split into a differentiable `memory` and other `flags`."""

    start: Callable[..., Any]
    """(t0, t1, y, params) ↦ (memory, flags)."""
    step: Callable[..., Any]
    """(t0, t1, jumped, flags, y, memory) ↦ (the fields of a trial, (flags, result))."""
    read: Callable[..., Array]
    """(t0, t1, t, dense) ↦ y(t)."""


class Start(NamedTuple):
    """What a diffrax solver is started from, in increasing time."""

    solver: Any
    terms: PyTree
    args: PyTree
    t0: Array
    y0: PyTree
    state: PyTree = None
    """The state to resume from, if any."""


def calls_to_trace(
    start: Start, dtype: DTypeLike, jumps: bool
) -> list[tuple[Any, ...]]:
    """The functions of `OwnSteps`, each with example arguments."""
    solver = _differentiable(with_checked_roots(start.solver))
    args = start.args
    terms = with_safe_fields(start.terms, start.t0, start.y0, args)
    like, blank = shapes_of(start.y0), jax.eval_shape(lambda: solver_state(start))
    floats, others = eqx.partition(blank, _is_inexact)

    def own(*times: Array) -> list[Array]:
        return [t.astype(start.t0.dtype) for t in times]

    def split(state: PyTree) -> tuple[Array, list[Array]]:
        state = jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), state, blank)
        memory, flags = eqx.partition(state, _is_inexact)
        return pack(memory, dtype), jax.tree.leaves(flags)

    def begin(t0: Array, t1: Array, y: Array) -> tuple[Array, list[Array]]:
        if start.state is not None:
            return split(start.state)
        return split(solver.init(terms, *own(t0, t1), unpack(y, like), args))

    dense_like = []

    @jax.jit
    def step(
        t0: Array, t1: Array, jumped: Array, flags: Any, y: Array, memory: Array
    ) -> Any:
        flags = jax.tree.structure(others).unflatten(flags)
        state = eqx.combine(unpack(memory, floats), flags)
        y1, error, dense, state, result = solver.step(
            terms, *own(t0, t1), unpack(y, like), args, state, jumps and jumped
        )
        dense = jax.tree.map(jnp.asarray, dense)
        dense_like.append(shapes_of(dense))
        memory, flags = split(state)
        error = jnp.zeros_like(y) if error is None else pack(error, dtype)
        # A dense output need not end where the step does.
        dense = pack((y1, dense), dtype)
        return (pack(y1, dtype), memory, error, dense), (flags, result)

    def read(t0: Array, t1: Array, t: Array, dense: Array) -> Array:
        (t0, t1, t), (_, info) = own(t0, t1, t), unpack(dense, (like, dense_like[0]))
        return pack(solver.interpolation_cls(t0=t0, t1=t1, **info).evaluate(t), dtype)

    t, y = jax.eval_shape(lambda: (start.t0.astype(dtype), pack(start.y0, dtype)))
    memory, flags = jax.eval_shape(split, blank)
    stepping = t, t, jax.ShapeDtypeStruct((), bool), flags, y, memory
    dense = step.eval_shape(*stepping)[0][3]
    return [(begin, t, t, y), (step, *stepping), (read, t, t, t, dense)]


def solver_state(start: Start, memory: Array | None = None, flags: Any = ()) -> PyTree:
    """The solver's first state, or the later one with this memory and these flags."""
    solver, terms, args, t0, y0, state = start
    if state is None:
        state = solver.init(terms, t0, t0, y0, args)
    state = jax.tree.map(jnp.asarray, state)
    if memory is None:
        return state
    floats, others = eqx.partition(state, _is_inexact)
    flags = jax.tree.structure(others).unflatten(flags)
    return eqx.combine(unpack(memory, floats), flags)


def _differentiable(solver: Any) -> Any:
    """diffrax's default loop over stages has no forward mode."""

    def has_stages(node: Any) -> bool:
        # Not isinstance, by which a wrapped solver passes for the one that it wraps.
        return diffrax.AbstractRungeKutta in type(node).__mro__

    def bounded(node: Any) -> Any:
        if not has_stages(node):
            return node
        return eqx.tree_at(
            lambda x: x.scan_kind, node, "bounded", is_leaf=lambda x: x is None
        )

    return jax.tree.map(bounded, solver, is_leaf=has_stages)


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)
