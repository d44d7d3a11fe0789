"""A solver as three differentiable functions: to start, to step and to interpolate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.own_steps import OwnSteps
from .._problem.problem import Field, Inputs, Problem
from .._tracing.blending import Blend, Clock
from .._tracing.contractions import without_transposes
from .._tracing.rows import row
from .implicit import Point, Solved, implicit_step
from .newton import newton_stages
from .passages import Passage, passed
from .rosenbrock import rosenbrock_stages
from .runge_kutta import Trial, explicit_step, mix, stage_times


class Span(NamedTuple):
    """All of a step that is not differentiated."""

    times: Float[Array, "2"]
    jumped: Bool[Array, ""] | None
    flags: PyTree
    solved: Solved | None = None
    """For an implicit step that has been taken before."""
    passage: Passage | None = None
    """What the field's sites do at the step's start."""
    blend: Blend | None = None


class Step(NamedTuple):
    """What is recorded of an accepted step."""

    span: Span
    y: PyTree
    memory: PyTree
    dense: PyTree


class Scheme(NamedTuple):
    """Each function maps (fixed, inputs, *states) to (states, more that is fixed)."""

    start: Callable[..., Any]
    """(times, inputs) ↦ ((y, memory), flags)."""
    step: Callable[..., Any]
    """(span, inputs, y, memory) ↦ (a `Trial`'s fields, (flags, result, solved))."""
    read: Callable[..., Any]
    """((times, k, t), inputs, y, dense) ↦ ((y(t),), None), for output k or for None."""
    scales: PyTree
    """A tree like y, with the size of the directions that each block is taken along."""
    resumes: bool
    """Whether a step is reproduced only from its memory and flags."""
    probes: int = 0
    """How many of the outermost lifts only measure errors, and are not recorded."""
    upright: Callable[[PyTree], PyTree] = lambda state: state
    """Turns the blocks of a state so that y's axis is their last, as in `scales`."""


def on_interpolant(
    problem: Problem, scheme: Scheme, step: Step, t: Array
) -> Float[Array, " dim"]:
    """y(t), even where the step's end is an output."""
    where = step.span.times, None, t
    return jax.tree.leaves(scheme.read(where, problem.inputs, step.y, step.dense)[0])[0]


def solve_scheme(problem: Problem) -> Scheme:
    """The scheme of the solve itself."""
    if problem.own_steps is None:
        return tableau_scheme(problem, problem.field)
    return _own_scheme(problem, problem.own_steps)


def smooth_scheme(problem: Problem) -> Scheme:
    """The same steps, by the tableau if there is one."""
    own = problem.tableau is None
    return (
        solve_scheme(problem) if own else tableau_scheme(problem, problem.stage_field)
    )


def derivative_scheme(problem: Problem, timed: bool) -> Scheme:
    """With their crossings. If `timed`, they follow the inputs' times and knots."""
    scheme = smooth_scheme(problem)
    if problem.crossings.order:
        scheme = _across_sites(problem, scheme)
    return _timed(scheme) if timed else scheme


def times_of_stages(problem: Problem, times: Array) -> Float[Array, " stages"]:
    assert problem.tableau is not None
    ts = stage_times(problem.tableau, times[0], times[1])
    overshoots = problem.stepping.odeint and problem.tableau.c.max() > 1
    return jnp.minimum(ts, problem.stepping.end) if overshoots else ts


def clocks_of_stages(problem: Problem, span: Span) -> Clock | Float[Array, " stages"]:
    ts = times_of_stages(problem, span.times)
    return ts if span.blend is None else Clock(ts, span.blend)


def tableau_scheme(problem: Problem, field: Field) -> Scheme:
    """Only an explicit tableau may have a field of pytrees, or not the problem's."""
    tableau, field = problem.tableau, without_transposes(field)
    assert tableau is not None

    def start(times: Array, inputs: Inputs) -> Any:
        memory = jax.tree.map(lambda y: 0 * y if tableau.fsal else None, inputs.y0)
        return (inputs.y0, memory), jnp.asarray(True)

    def step(span: Span, inputs: Inputs, y: PyTree, memory: PyTree) -> Any:
        ts: Any = clocks_of_stages(problem, span)
        h = span.times[1] - span.times[0]
        first = (memory, span.flags | span.jumped) if jax.tree.leaves(memory) else None

        def rate(i: Array, y: PyTree) -> PyTree:
            return field(row(ts, i), y, inputs.params)

        result, fresh = diffrax.RESULTS.successful, jnp.asarray(False)
        if not tableau.gamma:
            return explicit_step(tableau, rate, y, h, first), (fresh, result, None)
        point, solved = Point(ts, h, y, first, inputs.params), span.solved
        if solved is None:
            solved, result = _solved(*jax.lax.stop_gradient((problem, point)))
        return implicit_step(tableau, field, point, solved), (fresh, result, solved)

    def read(where: Any, inputs: Inputs, y: PyTree, ks: PyTree) -> Any:
        (t0, t1), _, t = where
        weights = tableau.weights((t - t0) / (t1 - t0))
        # At a step's end, stiff stages would magnify the interpolant's rounding.
        rounding = jnp.where(t == t1, tableau.b.astype(t.dtype) - weights, 0)
        weights += jax.lax.stop_gradient(rounding)
        return (jax.tree.map(jnp.add, y, mix(weights, ks)),), None

    return Scheme(start, step, read, 1, resumes=False)


@eqx.filter_jit
def _solved(problem: Problem, point: Point) -> tuple[Solved, Any]:
    """Under `jit`, so that all passes share one trace."""
    (ts, h, y, first, params), tableau = point, problem.tableau
    field = without_transposes(problem.field)
    results: Any = diffrax.RESULTS
    assert tableau is not None
    if tableau.coupling is not None:
        found = rosenbrock_stages(tableau, lambda t, y: field(t, y, params), ts, h, y)
        return Solved(*found), results.successful
    ks, converged = newton_stages(
        tableau,
        lambda i, y: field(row(ts, i), y, params),
        y,
        h,
        first,
        problem.stepping,
    )
    result = results.where(converged, results.successful, results.nonlinear_divergence)
    return Solved(ks, None, jnp.where(converged, 1, jnp.inf).astype(y.dtype)), result


def _own_scheme(problem: Problem, own: OwnSteps) -> Scheme:
    def start(times: Array, inputs: Inputs) -> Any:
        memory, flags = own.start(*times, inputs.y0, inputs.params)
        return (inputs.y0, memory), flags

    def step(span: Span, inputs: Inputs, y: Array, memory: Array) -> Any:
        trial, more = own.step(*span.times, *span[1:3], y, memory, inputs.params)
        return Trial(*trial), (*more, None)

    def read(where: Any, inputs: Inputs, y: Array, dense: Array) -> Any:
        (t0, t1), k, t = where
        between = own.read(t0, t1, t, dense, inputs.params)
        at_end = k is not None and problem.at_step_ends[k] & (t == t1)
        return (jnp.where(at_end, dense[: y.size], between),), None

    return Scheme(start, step, read, 1, resumes=True)


def _across_sites(problem: Problem, scheme: Scheme) -> Scheme:
    def step(span: Span, inputs: Inputs, y: Array, memory: PyTree) -> Any:
        assert span.passage is not None
        y = passed(problem, span.passage, span.times[0], y, inputs.params)
        trial, more = scheme.step(span, inputs, y, memory)
        return Trial(*trial)._replace(dense=(y, trial[3])), more

    def read(where: Any, inputs: Inputs, _: Array, dense: PyTree) -> Any:
        return scheme.read(where, inputs, *dense)

    return scheme._replace(step=step, read=read)


def moved_with_knots(times: Array, inputs: Inputs) -> Array:
    """The times of fixed steps, with their derivatives."""
    knots = jax.lax.stop_gradient(inputs.knots)
    shifts = inputs.knots - knots
    share = (times - knots[0]) / (knots[-1] - knots[0])
    between = shifts[0] + share * (shifts[-1] - shifts[0])
    # Of equal knots the last counts, as the end cuts a first step short.
    last = jnp.searchsorted(knots, times, "right", method="compare_all") - 1
    return times + jnp.where(knots[last] == times, shifts[last], between)


def _timed(scheme: Scheme) -> Scheme:
    moved = moved_with_knots

    def start(times: Array, inputs: Inputs) -> Any:
        return scheme.start(moved(times, inputs), inputs)

    def step(span: Span, inputs: Inputs, *states: PyTree) -> Any:
        return scheme.step(
            span._replace(times=moved(span.times, inputs)), inputs, *states
        )

    def read(where: Any, inputs: Inputs, *states: PyTree) -> Any:
        times, k, t = where
        t += inputs.ts[k + 1] - jax.lax.stop_gradient(inputs.ts[k + 1])
        return scheme.read((moved(times, inputs), k, t), inputs, *states)

    return scheme._replace(start=start, step=step, read=read)
