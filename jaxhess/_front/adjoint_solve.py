"""The forward solve of `HessianAdjoint`, compiled once for each kind of call."""

import math
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._problem.flatten import conform, shapes_of, widest
from .._problem.own_steps import Start
from .._problem.problem import (
    Problem,
    States,
    make_problem,
)
from .._problem.stepping import (
    forgets,
    make_stepping,
)
from .._problem.tableaus import tableau_of
from .._problem.terms import has_only_odes, is_plain
from .._solve.attempts import Attempt, Run
from .._solve.failures import HALTED, OK, STEP_CAP
from .._solve.tape import Tape, reported, solve
from .._tracing.programs import Program
from . import diffrax_internals
from .caching import is_stock, stage_field, with_few_parameters
from .events import Conditions, Ending, Signals, ending
from .step_log import (
    Log,
    blank_log,
    logged,
)


class Settings(NamedTuple):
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


def solved(
    start: Start, ts: Array, at_ends: Array, settings: Settings
) -> tuple[Problem, Tape, Run, Ending | None]:
    staged = _with_staged_fields(start)
    if is_stock((staged, settings)):
        return _compiled(staged, ts, at_ends, settings)
    return _solve(start, ts, at_ends, settings)


def _solve(
    start: Start, ts: Array, at_ends: Array, settings: Settings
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


_compiled = eqx.filter_jit(_solve)


def _still(x: Any) -> Any:
    return jax.lax.stop_gradient(x) if eqx.is_array(x) else x


def _problem(start: Start, ts: Array, at_ends: Array, settings: Settings) -> Problem:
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
        restarts=settings.logged_steps > 0 and forgets(solver),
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
    terms = jax.tree.map(staged, start.terms, is_leaf=is_plain)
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
