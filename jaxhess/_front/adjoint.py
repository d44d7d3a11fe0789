"""`HessianAdjoint`, for `diffrax.diffeqsolve`."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, unpack
from .._problem.problem import States, check_choice, make_problem, working_dtype
from .._problem.stepping import make_stepping
from .._rules import diffrax_loop
from .._rules.attach import differentiable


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
        t0, t1, args, start = call["t0"], call["t1"], call["args"], call["init_state"]
        final = diffrax_loop.run_loop(**call)
        rate = diffrax_loop.ode_rate(call["terms"], call["solver"], args)
        dtype = working_dtype(start.y, t0)
        stepping = make_stepping(
            call["solver"],
            call["stepsize_controller"],
            start.y,
            dtype,
            first_dt=start.tnext - t0,
            mean_dt=(t1 - t0) / jnp.maximum(final.num_accepted_steps, 1),
            max_steps=jnp.inf if call["max_steps"] is None else call["max_steps"],
        )

        def differentiate(sub: diffrax.SubSaveAt, states: PyTree) -> diffrax_loop.Saved:
            ts = _saved_times(sub, t0, t1)
            problem = make_problem(
                rate,
                start.y,
                jnp.append(t0, ts),
                stepping,
                states=self.states,
                throw=call["throw"],
            )
            ys = jax.vmap(lambda y: pack(y, dtype))(states)
            # Where a failed solve did not arrive, diffrax may leave its last state.
            ys = jnp.where((ts <= final.tprev)[:, None], ys, jnp.nan)
            states = unpack(differentiable(problem, ys), start.y)
            ys = jax.vmap(lambda t, y: sub.fn(t, y, args))(ts, states)
            return diffrax_loop.Saved(ts, ys)

        return diffrax_loop.replace_saved(final, call["saveat"], differentiate), {}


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
