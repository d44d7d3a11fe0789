"""`HessianAdjoint`, for `diffrax.diffeqsolve`."""

import math
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import conform, shapes_of, unpack, widest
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
from .._solve.tape import Tape, reported, solve
from .._tracing.programs import Program, Retracer
from . import diffrax_internals
from .caching import is_stock, stage_field, with_few_parameters
from .overrides import overridden_cap, overridden_controller, overridden_tolerance
from .padding import blank_padding, without_padding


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

    # `diffeqsolve` is jitted, and would not see that a global of the field has changed.
    _retracer: Retracer = eqx.field(default_factory=Retracer, init=False, repr=False)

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
        settings = _Settings(
            overridden_controller(call["stepsize_controller"]),
            (state.tnext, state.controller_state, state.made_jump),
            call["t1"],
            overridden_cap(call["max_steps"]),
            overridden_tolerance(self.derivative_tol),
            self.states,
            call["throw"] and options.current.value.may_throw,
            saveat.solver_state,
            call["progress_meter"],
            state.progress_meter_state,
        )
        warn_if_out_of_reach(getattr(settings.controller, "rtol", None), state.y)
        staged = _with_staged_fields(start)
        solved = _solved if is_stock((staged, settings)) else _solve
        problem, tape, run = solved(
            staged if solved is _solved else start, ts[order], at_ends[order], settings
        )
        ys = differentiable(problem, tape)
        ys = ys[jnp.argsort(order)] if len(subs) > 1 else ys
        parts = jnp.split(ys, np.cumsum([len(ts) for ts, _ in saves], dtype=int)[:-1])
        saved = [
            _saved(sub, ts, unpack(ys, state.y), args)
            for sub, (ts, _), ys in zip(subs, saves, parts, strict=False)
        ]
        final = diffrax_internals.final_state(state, saveat, start, run, saved)
        # Where jaxhess gives NaN in place of an error, diffrax must not raise either.
        if call["throw"] and (not problem.throw or mesh_of(problem) is not None):
            final = diffrax_internals.as_success(final)
        return final, {}


class _Settings(NamedTuple):
    controller: diffrax.AbstractStepSizeController
    started: tuple[Array, PyTree, Any]
    end: Array
    max_steps: int | None
    derivative_tol: float | None
    states: States
    throw: bool
    saves_solver_state: bool
    meter: diffrax.AbstractProgressMeter
    meter_state: PyTree


def _solve(
    start: Start, ts: Array, at_ends: Array, settings: _Settings
) -> tuple[Problem, Tape, Run]:
    problem = _problem(_with_narrow_fields(start), ts, at_ends, settings)
    fixed = jax.lax.stop_gradient(problem)

    def watch(run: Run, state: PyTree) -> PyTree:
        t0, t1 = fixed.inputs.ts[0], fixed.stepping.end
        return settings.meter.step(state, (run.t - t0) / (t1 - t0))

    tape, run = solve(fixed, watch, settings.meter_state)
    return problem, reported(problem, tape), run


_solved = eqx.filter_jit(_solve)


def _problem(start: Start, ts: Array, at_ends: Array, settings: _Settings) -> Problem:
    (solver, terms, args, t0, y0, resumed), controller = start, settings.controller
    stepping = make_stepping(
        start,
        controller,
        widest((y0, t0)),
        started=settings.started,
        end=settings.end,
        direction=diffrax_internals.direction(terms),
        max_steps=math.inf if settings.max_steps is None else settings.max_steps,
        derivative_tol=settings.derivative_tol,
        odeint=False,
    )
    tableau = tableau_of(solver, one_field=False) if resumed is None else None
    iterates = tableau is None or tableau.predictor is not None
    problem = make_problem(
        diffrax_internals.ode_rate(terms, solver, args),
        start,
        jnp.append(t0, ts),
        stepping,
        tableau=tableau,
        # Only the solver's own step has its root finder, and gives its state.
        own_steps=iterates or settings.saves_solver_state,
        at_step_ends=at_ends,
        states=settings.states,
        throw=settings.throw,
    )
    if stepping.adaptive:
        return problem
    given = isinstance(controller, diffrax.StepTo)
    knots = controller.ts[1:] if given else [settings.started[0], settings.end]
    return problem.with_inputs(
        knots=jnp.hstack([t0, jnp.asarray(knots)]).astype(problem.dtype)
    )


def _with_staged_fields(start: Start) -> Start:
    """The same, with each `ODETerm`'s function and the `args` traced into a program."""

    def rates(term: diffrax.ODETerm, t: Array, y: PyTree) -> PyTree:
        # diffrax spreads a rate of any shape over the state. Only a plain number may.
        rate = jax.tree.map(_spread_number, term.vector_field(t, y, start.args), y)
        return jax.tree.structure(y).unflatten(conform(rate, y))

    def staged(term: Any) -> Any:
        if not isinstance(term, diffrax.ODETerm):
            return term
        field = stage_field(partial(rates, term), *shapes_of((start.t0, start.y0)))
        return eqx.tree_at(lambda x: x.vector_field, term, field)

    if not isinstance(start.terms, diffrax.AbstractTerm):
        return start
    terms = jax.tree.map(staged, start.terms, is_leaf=diffrax_internals.is_plain)
    return start._replace(terms=terms, args=None)


def _with_narrow_fields(start: Start) -> Start:
    def narrow(field: Any) -> Any:
        if not isinstance(field, Program):
            return field
        few = with_few_parameters(field, start.t0, start.y0)
        return field if few is field else lambda t, y, _: few(t, y)

    terms = jax.tree.map(narrow, start.terms, is_leaf=lambda x: isinstance(x, Program))
    return start._replace(terms=terms)


def _spread_number(rate: Any, state: Array) -> Any:
    plain = isinstance(rate, int | float | complex)
    return jnp.broadcast_to(rate, state.shape) if plain else rate


def _saved_times(
    sub: diffrax.SubSaveAt, t0: Array, t1: Array
) -> tuple[Float[Array, " outputs"], Array]:
    """Its times, and which of them takes the last step's own result."""
    given = None if sub.ts is None else without_padding(jnp.append(t0, sub.ts))[1:]
    parts = [t0 if sub.t0 else None, given, t1 if sub.t1 else None]
    ts = jnp.hstack([part for part in parts if part is not None])
    return ts, jnp.arange(ts.size) >= ts.size - sub.t1


def _saved(
    sub: diffrax.SubSaveAt, ts: Array, ys: PyTree, args: PyTree
) -> tuple[Float[Array, " outputs"], PyTree]:
    """Its times and values, which are NaN where its times are padding."""
    values = jax.vmap(lambda t, y: sub.fn(t, y, args))(ts, ys)
    if sub.ts is None:
        return ts, values
    given = jnp.pad(sub.ts, (int(sub.t0), int(sub.t1)))
    return blank_padding((ts, values), given)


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
