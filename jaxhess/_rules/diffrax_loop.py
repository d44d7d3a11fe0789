"""All that jaxhess knows of diffrax's internals: wrapped terms and the loop's state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._passes.status import OK, STEP_CAP, UNDERFLOW, Status, check_finite, fail_if
from .._problem.problem import Problem
from .watchdog import Watch, Watchdog


class Saved(NamedTuple):
    """What one `SubSaveAt` asks for."""

    ts: Float[Array, " outputs"]
    ys: PyTree


def ode_rate(
    terms: PyTree, solver: Any, args: PyTree
) -> Callable[[Array, PyTree], PyTree]:
    """The terms as one vector field, in the increasing time that the loop works in."""

    def total(term: Any, t: Array, y: PyTree) -> PyTree:
        if isinstance(term, diffrax.MultiTerm):
            parts = [total(part, t, y) for part in term.terms]
            return jax.tree.map(lambda *xs: sum(xs[1:], xs[0]), *parts)
        # The length of a unit interval is ±1, by the direction of the solve.
        unit = term.contr(jnp.zeros_like(t), jnp.ones_like(t))
        return term.vf_prod(t, y, args, unit)

    if isinstance(terms, diffrax.AbstractTerm):
        return lambda t, y: total(terms, t, y)

    def partitioned(t: Array, y: PyTree) -> PyTree:
        units = [term.contr(jnp.zeros_like(t), jnp.ones_like(t)) for term in terms]
        rates = solver.func(terms, t, y, args)
        return tuple(
            term.prod(*x) for term, *x in zip(terms, rates, units, strict=True)
        )

    return partitioned


def plain_terms(terms: PyTree) -> list[diffrax.AbstractTerm]:
    """The terms that the user wrote, out of their wrappers."""

    def is_plain(x: Any) -> bool:
        wrapper = isinstance(x, diffrax.MultiTerm) or _is_wrapped(x)
        return isinstance(x, diffrax.AbstractTerm) and not wrapper

    return list(filter(is_plain, jax.tree.leaves(terms, is_leaf=is_plain)))


def sub_saves(saveat: diffrax.SaveAt) -> list[diffrax.SubSaveAt]:
    return jax.tree.leaves(saveat.subs, is_leaf=_is_sub)


def direction(terms: PyTree) -> Array:
    """±1: the user's time over the loop's."""
    wrapped = jax.tree.leaves(terms, is_leaf=_is_wrapped)
    return wrapped[0].direction


def run_loop(problem: Problem, landings: Array, **call: Any) -> tuple[Any, Status]:
    """diffrax's own loop, under a watchdog and cut off from autodiff.

    It saves whole states, without `fn`, and steps exactly to the `landings`.
    """

    def loop() -> tuple[Any, Status]:
        options, start = (
            call | _saving_states(call["saveat"], call["init_state"]),
            call["init_state"],
        )
        if not problem.stepping.adaptive:
            return diffrax.ForwardMode().loop(**options)[0], jnp.int32(OK)
        watchdog = Watchdog(call["stepsize_controller"], problem, landings)
        watch = Watch(start.controller_state, jnp.int32(0), jnp.int32(OK))
        start = _set(options["init_state"], "controller_state", watch)
        options["init_state"] = _set(
            start, "tnext", watchdog.land(start.tprev, start.tnext)
        )
        options["stepsize_controller"] = watchdog
        if options["max_steps"] is not None:
            options["max_steps"] += landings.size
        final, _ = diffrax.ForwardMode().loop(**options)
        watch = final.controller_state
        return _set(final, "controller_state", watch.inner), watch.status

    arrays, rest = eqx.partition(eqx.filter_closure_convert(loop), eqx.is_array)
    final, status = eqx.combine(jax.lax.stop_gradient(arrays), rest)()
    status = check_finite(status, (final.y, jax.lax.stop_gradient(problem.inputs.ts)))
    status = fail_if(
        status, final.result == diffrax.RESULTS.max_steps_reached, STEP_CAP
    )
    return final, fail_if(status, final.result != diffrax.RESULTS.successful, UNDERFLOW)


def _saving_states(saveat: diffrax.SaveAt, init_state: Any) -> dict[str, Any]:
    def whole_states(_: Any, buffer: Any) -> Any:
        ys = jax.tree.map(
            lambda y: jnp.full((len(buffer.ts), *y.shape), jnp.inf, y.dtype),
            init_state.y,
        )
        return _set(buffer, "ys", ys)

    buffers = jax.tree.map(
        whole_states, saveat.subs, init_state.save_state, is_leaf=_is_sub
    )
    subs = jax.tree.map(
        lambda s: _set(s, "fn", lambda t, y, _: y), saveat.subs, is_leaf=_is_sub
    )
    return {
        "saveat": _set(saveat, "subs", subs),
        "init_state": _set(init_state, "save_state", buffers),
    }


def replace_saved(
    state: Any, saveat: diffrax.SaveAt, fn: Callable[[diffrax.SubSaveAt, PyTree], Saved]
) -> Any:
    """Put `fn(sub, saved states)` in the place of what each `SubSaveAt` saved."""

    def replace(sub: diffrax.SubSaveAt, buffer: Any) -> Any:
        ts, ys = fn(sub, buffer.ys)
        return _set(_set(buffer, "ts", ts), "ys", ys)

    buffers = jax.tree.map(replace, saveat.subs, state.save_state, is_leaf=_is_sub)
    return _set(state, "save_state", buffers)


def as_success(state: Any) -> Any:
    """Keep `diffeqsolve` from raising, whatever its `throw`."""
    return _set(state, "result", diffrax.RESULTS.successful)


def _is_wrapped(x: Any) -> bool:
    return type(x).__name__ == "WrapTerm"


def _is_sub(x: Any) -> bool:
    return isinstance(x, diffrax.SubSaveAt)


def _set(module: Any, name: str, value: Any) -> Any:
    return eqx.tree_at(
        lambda m: getattr(m, name), module, value, is_leaf=lambda x: x is None
    )
