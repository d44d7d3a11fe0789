"""`HessianAdjoint`, for `diffrax.diffeqsolve`."""

import math
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._problem.flatten import conform, shapes_of, widest
from .._problem.own_steps import Start
from .._problem.problem import (
    Problem,
    States,
    check_choice,
    make_problem,
)
from .._problem.stepping import (
    check_derivative_tol,
    forgets,
    has_only_odes,
    make_stepping,
    warn_if_out_of_reach,
)
from .._problem.tableaus import tableau_of
from .._rules import options
from .._rules.attach import differentiable
from .._solve.attempts import Attempt, Run
from .._solve.batches import mesh_of
from .._solve.failures import HALTED, OK, STEP_CAP
from .._solve.glides import change_in
from .._solve.tape import Tape, reported, solve
from .._tracing.programs import Program, Retracer
from . import diffrax_internals
from .caching import is_stock, stage_field, with_few_parameters
from .events import Conditions, Ending, Signals, conditions_of, ending
from .open_ends import Outputs, open_outputs
from .overrides import overridden_cap, overridden_controller, overridden_tolerance
from .saves import Rows, merged, saved, saved_times
from .step_log import (
    Log,
    blank_log,
    bounds,
    logged,
    retaken,
    too_long,
    warn_if_differentiated,
)

# With no step cap, a multistep solver's state has derivatives for so many steps.
_LONGEST_MEMORY = 4096
# Shorter steps along a control path solve another equation, so only gross errors count.
_ALONG_A_PATH = 0.01


class HessianAdjoint(diffrax.AbstractAdjoint):
    """Makes `diffrax.diffeqsolve` differentiable to any order and in any mode.

    The solve takes diffrax's steps, and the derivatives are those of these steps.
    Events and dense output work too. SDEs are refused.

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
        state, saveat, terms = call["init_state"], call["saveat"], call["terms"]
        _refuse_noise(terms)
        resumed = state.solver_state if call["passed_solver_state"] else None
        start = Start(call["solver"], terms, call["args"], call["t0"], state.y, resumed)
        settings = self._settings(call)
        warn_if_out_of_reach(getattr(settings.controller, "rtol", None), state.y)

        subs = diffrax_internals.sub_saves(saveat)
        open_ended = bool(settings.conditions or settings.logged_steps)
        t1 = jnp.minimum(call["t1"], jnp.finfo(call["t1"].dtype).max)
        saves = [
            saved_times(sub, call["t0"], None if open_ended else t1) for sub in subs
        ]
        last = [(t1[None], jnp.ones(1, bool))] * (open_ended or not subs)
        ts, at_ends = map(jnp.hstack, zip(*saves, *last, strict=True))
        order: Any = jnp.argsort(ts) if len(subs) > 1 else slice(None)
        staged = _with_staged_fields(start)
        solved = _solved if is_stock((staged, settings)) else _solve
        problem, tape, run, end = solved(
            staged if solved is _solved else start, ts[order], at_ends[order], settings
        )

        def by_sub(x: Array) -> list[Array]:
            x = x[jnp.argsort(order)[: len(x)]] if len(subs) > 1 else x
            return jnp.split(x, np.cumsum([len(ts) for ts, _ in saves], dtype=int))[:-1]

        if open_ended:
            log = jax.tree.map(lambda x: x[:-1], run.watched.log)
            outputs = open_outputs(problem, tape, run, settings.conditions, end, log)
            given = list(map(Rows, *map(by_sub, outputs.given)))
            final = _open_state(call, start, problem, run, outputs, given, end)
        else:
            pairs = zip(subs, saves, by_sub(differentiable(problem, tape)), strict=True)
            values = [saved(sub, start, ts, ys) for sub, (ts, _), ys in pairs]
            final = diffrax_internals.final_state(state, saveat, start, run, values)
        # Where jaxhess gives NaN in place of an error, diffrax must not raise either.
        if call["throw"] and (not problem.throw or mesh_of(problem) is not None):
            final = diffrax_internals.as_success(final)
        return final, {}

    def _settings(self, call: dict[str, Any]) -> "_Settings":
        state, saveat = call["init_state"], call["saveat"]
        tolerance = overridden_tolerance(self.derivative_tol)
        return _Settings(
            overridden_controller(call["stepsize_controller"]),
            (state.tnext, state.controller_state, state.made_jump),
            call["t1"],
            overridden_cap(call["max_steps"]),
            tolerance or (None if has_only_odes(call["terms"]) else _ALONG_A_PATH),
            self.states,
            call["throw"] and options.current.value.may_throw,
            saveat.solver_state or saveat.dense,
            _steps_to_log(call),
            conditions_of(call),
            call["progress_meter"],
            state.progress_meter_state,
        )


class _Settings(NamedTuple):
    controller: diffrax.AbstractStepSizeController
    started: tuple[Array, PyTree, Any]
    end: Array
    max_steps: int | None
    derivative_tol: float | None
    states: States
    throw: bool
    needs_own_steps: bool
    logged_steps: int
    conditions: Conditions | None
    meter: diffrax.AbstractProgressMeter
    meter_state: PyTree


class _Watched(NamedTuple):
    meter: PyTree
    signals: Signals | None
    log: Log | None


def _steps_to_log(call: dict[str, Any]) -> int:
    saveat, cap = call["saveat"], call["max_steps"]
    if saveat.dense or any(sub.steps for sub in diffrax_internals.sub_saves(saveat)):
        return cap
    state = call["init_state"].solver_state if saveat.solver_state else None
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(state))):
        return 0
    return 1 if forgets(call["solver"]) else cap or _LONGEST_MEMORY


def _solve(
    start: Start, ts: Array, at_ends: Array, settings: _Settings
) -> tuple[Problem, Tape, Run, Ending | None]:
    problem = _problem(_with_narrow_fields(start), ts, at_ends, settings)
    fixed, conditions = jax.tree.map(_still, (problem, settings.conditions))

    def watch(before: Run, attempt: Attempt) -> Run:
        (run, step, accepted), (meter, signals, log) = attempt, before.watched
        t0, t1 = fixed.inputs.ts[0], fixed.stepping.end
        meter = settings.meter.step(meter, (run.t - t0) / (t1 - t0))
        if conditions is not None:
            signals = conditions.signals(signals, run.t, run.y)
            halts = signals.fired.any() & (
                (run.status == OK) | (run.status == STEP_CAP)
            )
            run = run._replace(status=jnp.where(halts, HALTED, run.status))
        log = log and logged(log, before, step, accepted)
        return run._replace(watched=_Watched(meter, signals, log))

    log = blank_log(fixed, settings.logged_steps) if settings.logged_steps else None
    watched = _Watched(settings.meter_state, conditions and conditions.first, log)
    if conditions is None:
        tape, run = solve(fixed, watch, watched)
        return problem, reported(problem, tape), run, None
    levels = conditions.levels if conditions.has_roots else None
    tape, run = solve(fixed, watch, watched, conditions.first.fired.any(), levels)
    fired = run.watched.signals.fired & (run.status == OK)
    end = ending(
        conditions, fixed, fired, tape.window.take(tape.window.length - 1), run
    )
    return problem, reported(problem, tape), run, end


_solved = eqx.filter_jit(_solve)


def _still(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if eqx.is_array(x) else x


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
    plain = resumed is None and has_only_odes(terms)
    tableau = tableau_of(solver, one_field=False) if plain else None
    iterates = tableau is None or tableau.predictor is not None
    problem = make_problem(
        diffrax_internals.ode_rate(terms, solver, args),
        start,
        jnp.append(t0, ts),
        stepping,
        tableau=tableau,
        # Only the solver's own step has its root finder, and gives its state.
        own_steps=iterates or settings.needs_own_steps,
        restarts=settings.logged_steps == 1,
        at_step_ends=at_ends,
        states=settings.states,
        throw=settings.throw,
    )
    if stepping.adaptive:
        return problem
    first, end = settings.started[0], settings.end
    if settings.conditions is not None:
        # With no end, every step is as long as the first.
        end = jnp.where(end < jnp.inf, end, t0 + 2.0**31 * (first - t0))
    knots = (
        controller.ts[1:] if isinstance(controller, diffrax.StepTo) else [first, end]
    )
    return problem.with_inputs(
        knots=jnp.hstack([t0, jnp.asarray(knots)]).astype(problem.dtype)
    )


def _open_state(
    call: dict[str, Any],
    start: Start,
    problem: Problem,
    run: Run,
    outputs: Outputs,
    given: list[Rows],
    end: Ending | None,
) -> Any:
    """The loop's last state, where it holds an event or a log of the steps."""
    state, saveat, log, steps = call["init_state"], call["saveat"], outputs.log, None
    if log is not None:
        taken = jnp.arange(len(log.ys), dtype=jnp.int32) < run.steps
        steps = Rows(log.times[1:, 0], log.ys[1:], taken[1:])
    subs, buffers = (
        diffrax_internals.sub_saves(saveat),
        diffrax_internals.buffers(state),
    )
    values = [
        merged(sub, start, buffer, rows, steps, outputs.last, run.steps)
        for sub, buffer, rows in zip(subs, buffers, given, strict=True)
    ]
    if log is not None and (saveat.dense or saveat.solver_state):
        memory, dense = retaken(problem, log, run.steps)
        run = run._replace(memory=run.memory + change_in(memory))
        if saveat.dense:
            dense = warn_if_differentiated(dense, too_long(problem, log, run.steps))
            state = diffrax_internals.with_dense(
                state, bounds(log, run), dense, run.steps
            )
    final = diffrax_internals.final_state(state, saveat, start, run, values)
    return final if end is None else diffrax_internals.with_event(final, end.fired)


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

    if not (
        isinstance(start.terms, diffrax.AbstractTerm) and has_only_odes(start.terms)
    ):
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


def _refuse_noise(terms: PyTree) -> None:
    def is_noise(node: Any) -> bool:
        return isinstance(node, diffrax.AbstractBrownianPath)

    if any(map(is_noise, jax.tree.leaves(terms, is_leaf=is_noise))):
        raise NotImplementedError(
            "HessianAdjoint does not support SDEs, and these terms hold a Brownian "
            "path. Use `diffrax.DirectAdjoint()`."
        )
