"""`HessianAdjoint`, for `diffrax.diffeqsolve`."""

from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._passes.lanes import mesh_of
from .._passes.status import NON_FINITE, OK, report
from .._problem.flatten import conform, pack, unpack
from .._problem.problem import (
    Problem,
    States,
    check_choice,
    make_problem,
    working_dtype,
)
from .._problem.stepping import make_stepping, warn_if_out_of_reach
from .._rules import diffrax_loop, options
from .._rules.attach import differentiable
from .overrides import overridden_cap, overridden_controller


class HessianAdjoint(diffrax.AbstractAdjoint):
    """Makes `diffrax.diffeqsolve` differentiable to any order and in any mode.

    The solution and its statistics are diffrax's own. The derivatives are those of the
    ODE, integrated with the same solver and tolerances, or with the same fixed steps.
    SDEs, events, dense output and `SaveAt(steps=...)` are refused.

    Args:
        states: Where backward passes get y(t), as for `jaxhess.odeint`.
    """

    states: States = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        check_choice("states", self.states, States)

    def loop(self, **call: Any) -> tuple[Any, dict[str, Any]]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Called by `diffeqsolve`, with its times turned to increase."""
        _refuse_unsupported(call["terms"], call["event"], call["saveat"])
        call["stepsize_controller"] = overridden_controller(call["stepsize_controller"])
        call["max_steps"] = overridden_cap(call["max_steps"])
        t0, t1, args, start = call["t0"], call["t1"], call["args"], call["init_state"]
        problem = self._problem(call)
        # The long steps of an implicit solver outrun the accuracy of its interpolant.
        subs = (
            diffrax_loop.sub_saves(call["saveat"]) if problem.stepping.implicit else []
        )
        landings = jnp.hstack([t0[None][:0], *(s.ts for s in subs if s.ts is not None)])
        final, status = diffrax_loop.run_loop(problem, landings, **call)
        mean_dt = (t1 - t0) / jnp.maximum(final.num_accepted_steps, 1)

        def differentiate(sub: diffrax.SubSaveAt, states: PyTree) -> diffrax_loop.Saved:
            ts = _saved_times(sub, t0, t1)
            ys = jax.vmap(lambda y: pack(y, problem.dtype))(states)
            # Where a failed solve did not arrive, diffrax may leave its last state.
            arrived = (ts <= final.tprev) & jnp.isfinite(ys).all(1)
            failure = jnp.where(
                arrived, OK, jnp.where(status == OK, NON_FINITE, status)
            )
            ys = report(ys, failure, final.tprev, "forward solve", problem)
            timed = problem.with_inputs(ts=jnp.append(t0, ts).astype(problem.dtype))
            states = unpack(differentiable(timed, ys, mean_dt), start.y)
            return diffrax_loop.Saved(
                ts, jax.vmap(lambda t, y: sub.fn(t, y, args))(ts, states)
            )

        final = diffrax_loop.replace_saved(final, call["saveat"], differentiate)
        # Where jaxhess gives NaN in place of an error, diffrax must not raise either.
        if call["throw"] and (not problem.throw or mesh_of(problem) is not None):
            final = diffrax_loop.as_success(final)
        return final, {}

    def _problem(self, call: dict[str, Any]) -> Problem:
        terms, solver, controller = (
            call["terms"],
            call["solver"],
            call["stepsize_controller"],
        )
        t0, start, args = call["t0"], call["init_state"], call["args"]
        if isinstance(terms, diffrax.AbstractTerm):
            for term in diffrax_loop.plain_terms(terms):
                jax.eval_shape(partial(_refuse_broadcasting, term, args), t0, start.y)
        warn_if_out_of_reach(getattr(controller, "rtol", None), start.y)
        stepping = make_stepping(
            solver,
            controller,
            start.y,
            working_dtype(start.y, t0),
            direction=diffrax_loop.direction(terms),
            first_dt=start.tnext - t0,
            max_steps=jnp.inf if call["max_steps"] is None else call["max_steps"],
        )
        rate, ts = (
            diffrax_loop.ode_rate(terms, solver, args),
            jnp.stack([t0, call["t1"]]),
        )
        throw = call["throw"] and options.current.value.may_throw
        return make_problem(
            rate, start.y, ts, stepping, states=self.states, throw=throw
        )


def _refuse_broadcasting(term: Any, args: PyTree, t: Array, y: PyTree) -> None:
    """diffrax spreads a rate of any shape over the state. Only a plain number may."""

    def spread(rate: Any, state: Array) -> Any:
        plain = isinstance(rate, int | float | complex)
        return jnp.broadcast_to(rate, state.shape) if plain else rate

    conform(jax.tree.map(spread, term.vector_field(t, y, args), y), y)


def _saved_times(
    sub: diffrax.SubSaveAt, t0: Array, t1: Array
) -> Float[Array, " outputs"]:
    parts = [t0 if sub.t0 else None, sub.ts, t1 if sub.t1 else None]
    return jnp.hstack([part for part in parts if part is not None])


def _refuse_unsupported(terms: PyTree, event: Any, saveat: diffrax.SaveAt) -> None:
    others = [
        t for t in diffrax_loop.plain_terms(terms) if not isinstance(t, diffrax.ODETerm)
    ]
    if any(map(_is_noise, jax.tree.leaves(terms, is_leaf=_is_noise))):
        what, remedy = "SDEs", "Use `diffrax.DirectAdjoint()`"
    elif others:
        what = f"{type(others[0]).__name__}, only ODETerm"
        remedy = "Write the system as an ODE, for instance with `ControlTerm.to_ode()`"
    elif event is not None:
        what, remedy = "events", "Drop `event`, or use `diffrax.DirectAdjoint()`"
    elif saveat.dense:
        what, remedy = "dense output", "Use `SaveAt(ts=...)` in place of `dense=True`"
    elif any(sub.steps for sub in diffrax_loop.sub_saves(saveat)):
        what, remedy = "`SaveAt(steps=...)`", "Use `SaveAt(ts=...)`"
    else:
        return
    raise NotImplementedError(f"HessianAdjoint does not support {what}. {remedy}.")


def _is_noise(node: Any) -> bool:
    return isinstance(node, diffrax.AbstractBrownianPath)
