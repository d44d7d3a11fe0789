"""All that jaxhess knows of diffrax's internals: wrapped terms and the loop's state."""

import copy
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._problem.flatten import unpack
from .._problem.own_steps import Start, solver_state
from .._problem.terms import has_only_odes, inherits, is_wrapped
from .._solve.attempts import Run
from .._solve.failures import CHATTER, OK, STEP_CAP, STIFF, UNDERFLOW


def ode_rate(
    terms: PyTree, solver: Any, args: PyTree
) -> Callable[[Array, PyTree], PyTree]:
    """The terms as one vector field, in the increasing time that the loop works in."""

    def total(term: Any, t: Array, y: PyTree) -> PyTree:
        if inherits(term, diffrax.MultiTerm, "contr", "vf_prod"):
            parts = [total(part, t, y) for part in term.terms]
            return jax.tree.map(lambda *xs: sum(xs[1:], xs[0]), *parts)
        return term.vf_prod(t, y, args, _speed(term, t))

    if isinstance(terms, diffrax.AbstractTerm):
        return lambda t, y: total(terms, t, y)

    def partitioned(t: Array, y: PyTree) -> PyTree:
        units = [_speed(term, t) for term in terms]
        rates = solver.func(terms, t, y, args)
        return tuple(
            term.prod(*x) for term, *x in zip(terms, rates, units, strict=True)
        )

    return partitioned


def _speed(term: Any, t: Array) -> PyTree:
    """That of its control. For time itself it is ±1, by the direction of the solve."""
    if has_only_odes(term):
        return term.contr(jnp.zeros_like(t), jnp.ones_like(t))
    return jax.jvp(lambda end: term.contr(t, end), (t,), (jnp.ones_like(t),))[1]


def sub_saves(saveat: diffrax.SaveAt) -> list[diffrax.SubSaveAt]:
    return jax.tree.leaves(saveat.subs, is_leaf=_is_sub)


def direction(terms: PyTree) -> Array:
    """±1: the user's time over the loop's."""
    wrapped = jax.tree.leaves(terms, is_leaf=is_wrapped)
    return wrapped[0].direction


def final_state(
    state: Any,
    saveat: diffrax.SaveAt,
    start: Start,
    run: Run,
    saved: list[tuple[Array, PyTree]],
) -> Any:
    """The loop's last state, with the times and values of each `SubSaveAt`."""
    pairs = iter(saved)

    def filled(_: diffrax.SubSaveAt, buffer: Any) -> Any:
        ts, ys = next(pairs)
        return _set(buffer, ts=ts, ys=ys)

    if saveat.solver_state:
        state = _set(state, solver_state=solver_state(start, run.memory, run.flags))
    return _set(
        state,
        y=unpack(run.y, start.y0),
        made_jump=run.jumped,
        controller_state=run.controller,
        progress_meter_state=run.watched.meter,
        result=_result(run),
        num_steps=run.attempts.astype(int),
        num_accepted_steps=run.steps.astype(int),
        num_rejected_steps=(run.attempts - run.steps).astype(int),
        save_state=jax.tree.map(filled, saveat.subs, state.save_state, is_leaf=_is_sub),
    )


def buffers(state: Any) -> list[Any]:
    """The blank times and values of each `SubSaveAt`."""
    return jax.tree.leaves(state.save_state, is_leaf=lambda x: hasattr(x, "save_index"))


def with_event(state: Any, fired: Array) -> Any:
    mask = jax.tree.structure(state.event_mask).unflatten(list(fired))
    results: Any = diffrax.RESULTS
    result = results.where(fired.any(), results.event_occurred, state.result)
    return _set(state, event_mask=mask, result=result)


def with_dense(state: Any, ts: Array, packed: Array, count: Array) -> Any:
    """`packed` holds each step's result, and then its dense output."""
    like = jax.tree.map(lambda x: x[0], state.dense_infos)
    return _set(
        state,
        dense_ts=ts.astype(state.dense_ts.dtype),
        dense_infos=unpack(packed, (state.y, like))[1],
        dense_save_index=count,
    )


def _result(run: Run) -> diffrax.RESULTS:
    results: Any = diffrax.RESULTS
    capped = (run.status == STEP_CAP) | (run.status == STIFF) | (run.status == CHATTER)
    ours = results.where(
        run.status == UNDERFLOW, results.dt_min_reached, results.nonfinite
    )
    ours = results.where(capped, results.max_steps_reached, ours)
    return results.where(
        (run.status == OK) | (run.result != results.successful), run.result, ours
    )


def as_success(state: Any) -> Any:
    """Keep `diffeqsolve` from raising, whatever its `throw`."""
    return _set(state, result=diffrax.RESULTS.successful)


def _is_sub(x: Any) -> bool:
    return isinstance(x, diffrax.SubSaveAt)


def _set(module: Any, **changes: Any) -> Any:
    changed = copy.copy(module)
    vars(changed).update(changes)
    return changed
