"""`HessianAdjoint`, for `diffrax.diffeqsolve`."""

import math
from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import conform, unpack, widest
from .._problem.own_steps import Start
from .._problem.problem import (
    Problem,
    States,
    check_choice,
    make_problem,
)
from .._problem.stepping import (
    check_derivative_tol,
    make_stepping,
    warn_if_out_of_reach,
)
from .._problem.tableaus import tableau_of
from .._rules import options
from .._rules.attach import differentiable
from .._solve.attempts import Run
from .._solve.batches import mesh_of
from .._solve.tape import solve
from . import diffrax_internals
from .overrides import overridden_cap, overridden_controller, overridden_tolerance


class HessianAdjoint(diffrax.AbstractAdjoint):
    """Makes `diffrax.diffeqsolve` differentiable to any order and in any mode.

    The solve takes diffrax's steps, and the derivatives are those of these steps.
    SDEs, events, dense output and `SaveAt(steps=...)` are refused.

    Args:
        states: Where backward passes get y(t), as for `jaxhess.odeint`.
        derivative_tol: The derivatives' own tolerance, as for `jaxhess.odeint`.
    """

    states: States = eqx.field(default="auto", static=True)
    derivative_tol: float | None = eqx.field(
        default=None, static=True, kw_only=True, converter=check_derivative_tol
    )

    def __check_init__(self) -> None:
        check_choice("states", self.states, States)

    def loop(self, **call: Any) -> tuple[Any, dict[str, Any]]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Called by `diffeqsolve`, with its times turned to increase."""
        state, saveat, args = call["init_state"], call["saveat"], call["args"]
        _refuse_unsupported(call["terms"], call["event"], saveat)
        resumed = state.solver_state if call["passed_solver_state"] else None
        start = Start(call["solver"], call["terms"], args, call["t0"], state.y, resumed)
        subs = diffrax_internals.sub_saves(saveat)
        saves = [_saved_times(sub, call["t0"], call["t1"]) for sub in subs]
        ts, at_ends = (
            map(jnp.hstack, zip(*saves, strict=True)) if subs else _only(call["t1"])
        )
        order: Any = jnp.argsort(ts) if len(subs) > 1 else slice(None)
        problem = self._problem(start, ts[order], at_ends[order], call)
        fixed = jax.lax.stop_gradient(problem)

        def watch(run: Run, meter: PyTree) -> PyTree:
            t0, t1 = fixed.inputs.ts[0], fixed.stepping.end
            return call["progress_meter"].step(meter, (run.t - t0) / (t1 - t0))

        tape, run = solve(fixed, watch, state.progress_meter_state)
        ys = differentiable(problem, tape)
        ys = ys[jnp.argsort(order)] if len(subs) > 1 else ys
        parts = jnp.split(ys, np.cumsum([len(ts) for ts, _ in saves], dtype=int)[:-1])
        saved = [
            (
                ts,
                jax.vmap(lambda t, y, sub=sub: sub.fn(t, y, args))(
                    ts, unpack(ys, state.y)
                ),
            )
            for sub, (ts, _), ys in zip(subs, saves, parts, strict=False)
        ]
        final = diffrax_internals.final_state(state, saveat, start, run, saved)
        # Where jaxhess gives NaN in place of an error, diffrax must not raise either.
        if call["throw"] and (not problem.throw or mesh_of(problem) is not None):
            final = diffrax_internals.as_success(final)
        return final, {}

    def _problem(
        self, start: Start, ts: Array, at_ends: Array, call: dict[str, Any]
    ) -> Problem:
        (solver, terms, args, t0, y0, resumed), state = start, call["init_state"]
        controller = overridden_controller(call["stepsize_controller"])
        max_steps, dtype = overridden_cap(call["max_steps"]), widest((y0, t0))
        if isinstance(terms, diffrax.AbstractTerm):
            for term in diffrax_internals.plain_terms(terms):
                jax.eval_shape(partial(_refuse_broadcasting, term, args), t0, y0)
        warn_if_out_of_reach(getattr(controller, "rtol", None), y0)
        stepping = make_stepping(
            start,
            controller,
            dtype,
            started=(state.tnext, state.controller_state, state.made_jump),
            end=call["t1"],
            direction=diffrax_internals.direction(terms),
            max_steps=math.inf if max_steps is None else max_steps,
            derivative_tol=overridden_tolerance(self.derivative_tol),
            odeint=False,
        )
        tableau = tableau_of(solver, one_field=False) if resumed is None else None
        problem = make_problem(
            diffrax_internals.ode_rate(terms, solver, args),
            start,
            jnp.append(t0, ts),
            stepping,
            tableau=tableau,
            # Only the solver's own step has its root finder, and gives its state.
            own_steps=tableau is None
            or stepping.implicit
            or call["saveat"].solver_state,
            at_step_ends=at_ends,
            states=self.states,
            throw=call["throw"] and options.current.value.may_throw,
        )
        if stepping.adaptive:
            return problem
        given = isinstance(controller, diffrax.StepTo)
        knots = controller.ts if given else jnp.stack([t0, state.tnext, call["t1"]])
        return problem.with_inputs(knots=jnp.hstack([t0, knots[1:]]).astype(dtype))


def _refuse_broadcasting(term: Any, args: PyTree, t: Array, y: PyTree) -> None:
    """diffrax spreads a rate of any shape over the state. Only a plain number may."""

    def spread(rate: Any, state: Array) -> Any:
        plain = isinstance(rate, int | float | complex)
        return jnp.broadcast_to(rate, state.shape) if plain else rate

    conform(jax.tree.map(spread, term.vector_field(t, y, args), y), y)


def _saved_times(
    sub: diffrax.SubSaveAt, t0: Array, t1: Array
) -> tuple[Float[Array, " outputs"], Array]:
    """Its times, and which of them takes the last step's own result."""
    parts = [t0 if sub.t0 else None, sub.ts, t1 if sub.t1 else None]
    ts = jnp.hstack([part for part in parts if part is not None])
    return ts, jnp.arange(ts.size) >= ts.size - sub.t1


def _only(t1: Array) -> tuple[Array, Array]:
    return t1[None], jnp.ones(1, bool)


def _refuse_unsupported(terms: PyTree, event: Any, saveat: diffrax.SaveAt) -> None:
    others = [
        t
        for t in diffrax_internals.plain_terms(terms)
        if not isinstance(t, diffrax.ODETerm)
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
    elif any(sub.steps for sub in diffrax_internals.sub_saves(saveat)):
        what, remedy = "`SaveAt(steps=...)`", "Use `SaveAt(ts=...)`"
    else:
        return
    raise NotImplementedError(f"HessianAdjoint does not support {what}. {remedy}.")


def _is_noise(node: Any) -> bool:
    return isinstance(node, diffrax.AbstractBrownianPath)
