"""The error that comes of states below `atol`, whose own size no controller heeds.

It is harmless until such a state grows again, or a loss magnifies it. So once a step
may have erred by a fair part of a state, a shadow of the solve takes the same steps,
and undoes each one's error. Its distance from the solve is the outputs' `doubt`.
"""

from collections.abc import Callable
from functools import partial

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.problem import Problem
from .._tracing.branches import branches_of
from .._tracing.rows import row, with_row
from .._tracing.sites import STATE
from .attempts import Run
from .failures import warn_if
from .runge_kutta import Trial
from .schemes import Scheme, Span, Step, smooth_scheme
from .tolerances import SUNKEN, fair_part
from .windows import Window

Doubt = Float[Array, "outputs dim"]

# `rtol` accounts for a step's error up to so many times itself.
_HEEDED = 10
# The errors that balance a state's own may be so many times as large.
_BALANCING = 4
# Derivatives commonly err by so many times as much as the states.
_IN_DERIVATIVES = 10
# A loss may err by ten times `atol`, but never by more than this.
_NEGLIGIBLE = 1e-2
_LEANS = (
    "jaxhess: this derivative leans on a state that has sunk to the size of `atol` or "
    "below, where the solve does not control its relative error, so it may be far off. "
    "Set `atol` well below the smallest value that matters, or solve for logarithms. "
    "If the solve may have leapt over a brief input, set `hmax` or `dtmax`."
)
_MAY_LEAN = (
    "jaxhess: a state has sunk to the size of `atol` or below, and forward mode alone "
    "cannot tell whether the result leans on it. Use `jax.grad` or `jaxhess.hessian`, "
    "which can, or set `atol` well below the smallest value that matters."
)


def shadow(
    problem: Problem, window: Window, after: Run, gap: Array, doubt: Doubt
) -> tuple[Float[Array, " dim"], Doubt]:
    """The shadow's gap from the solve after this window, and the doubt within it."""
    if not problem.stepping.adaptive:
        return gap, doubt
    scheme, ts = smooth_scheme(problem), problem.inputs.ts[1:]

    def take_step(i: Array, gaps: Array) -> Array:
        step, gap = row(window.steps, i), row(gaps, i)
        step = step if scheme.resumes else step._replace(memory=None)
        if problem.stepping.implicit:
            gap = _gap_by_estimate(problem, scheme, step, gap)
        else:
            end = window.ends(i, after)[1]
            gap = _gap_by_halves(problem, scheme, step, end, gap)
        # A shadow that strays from the field's domain starts again.
        return with_row(gaps, i + 1, jnp.where(jnp.isfinite(gap), gap, 0))

    def follow() -> tuple[Array, Doubt]:
        gaps = jnp.broadcast_to(gap, window.steps.y.shape)
        last = eqxi.unvmap_max(window.length)
        gaps = jax.lax.fori_loop(0, last, take_step, gaps)
        index = window.locate(problem, ts)
        t0, t1 = window.take(index).span.times.T
        share = ((ts - t0) / (t1 - t0))[:, None]
        between = abs(gaps[index]) * (1 - share) + abs(gaps[index + 1]) * share
        held = window.holds(problem, ts)[:, None] & due
        return jnp.where(due, row(gaps, window.length), 0), jnp.where(
            held, between, doubt
        )

    due = after.sunk
    return jax.lax.cond(eqxi.unvmap_any(due), follow, lambda: (gap, doubt))


def _gap_by_halves(
    problem: Problem, scheme: Scheme, step: Step, end: Array, gap: Array
) -> Float[Array, " dim"]:
    """A step that no error limits grows so long that its estimate is far too small."""
    stepping, (t0, t1) = problem.stepping, step.span.times
    times = jnp.stack([t0, t0 + (t1 - t0) / 2, t1])

    def half(i: Array, state: PyTree) -> PyTree:
        span = step.span._replace(times=jax.lax.dynamic_slice_in_dim(times, i, 2))
        return scheme.step(span, problem.inputs, *state)[0][:2]

    def both_halves(y: Array) -> Array:
        return jax.lax.fori_loop(0, 2, half, (y, step.memory))[0]

    better, moved = jax.vmap(both_halves)(jnp.stack([step.y, step.y + gap]))
    error = better - end
    unheeded = abs(error) > _HEEDED * stepping.rtol * abs(end)
    unheeded &= jnp.minimum(abs(step.y), abs(end)) < SUNKEN * stepping.state_atol
    # A conservation law balances such an error with others of about its size.
    counts = abs(error) <= _BALANCING * abs(error).max(where=unheeded, initial=0)
    sites = branches_of(problem.field).sites
    if any(STATE in x.sources and not x.continuous for x in sites):
        # A jump at zero costs some hundred tolerances, through no fault of `atol`.
        error /= (abs(error) / stepping.state_atol).max(where=unheeded, initial=1)
    return moved - better + jnp.where(counts, error, 0)


def _gap_by_estimate(
    problem: Problem, scheme: Scheme, step: Step, gap: Array
) -> Float[Array, " dim"]:
    """For an implicit step, whose halves would each need a factorisation."""

    def taken(span: Span, y: Array) -> Trial:
        return Trial(*scheme.step(span, problem.inputs, y, step.memory)[0])

    if step.span.solved is None:
        both = jax.vmap(partial(taken, step.span))(jnp.stack([step.y, step.y + gap]))
        (end, moved), error = both.y, both.error[0]
    else:
        end, _, error, _ = taken(step.span, step.y)
        moved = taken(step.span._replace(solved=None), step.y + gap).y
    unheeded = abs(error) > _HEEDED * problem.stepping.rtol * abs(end)
    # A part of the error would break a network's conservation laws, and so last.
    return moved - end + jnp.where(unheeded.any(), error, 0)


def warn_if_leaned_on(
    problem: Problem, ys: Array, doubt: Doubt, cotangents: Array | None
) -> None:
    """Without cotangents, each state counts by itself. Leading axes are lanes."""
    stepping = problem.stepping

    def judge() -> Array:
        atol, negligible, unheeded = stepping.atol[..., None], _NEGLIGIBLE, False
        if cotangents is None:
            atol = _state_atols(problem)
            error, size = doubt.max(-2), abs(ys).max(-2, where=doubt > 0, initial=0)
            # Where every state is always small, the loss cannot but magnify one.
            peak = jnp.nanmax(abs(ys), (-2, -1), initial=0)
            peak = jnp.maximum(peak, abs(problem.inputs.y0).max(-1, initial=0))
            negligible *= jnp.minimum(peak, 1)[..., None]
            unheeded = (peak < stepping.atol) & (error.max(-1) > 1e-3 * peak)
        else:
            terms = (abs(cotangents * x) for x in (doubt, ys))
            error, size = (jnp.nansum(x, (-2, -1))[..., None] for x in terms)
            # An estimate mostly overstates, but a measured error leaves no such margin.
            size /= 1 if stepping.implicit else _IN_DERIVATIVES
        matters = error > fair_part(stepping)[..., None] * size
        matters &= error > jnp.minimum(10 * atol, negligible)
        return matters.any(-1) | unheeded

    _warn_if(judge, _LEANS, problem, doubt)


def warn_if_sunken(problem: Problem, ys: Array, doubt: Doubt, order: int) -> None:
    """For forward mode alone, in which no cotangent will ever come.

    Many models have a species that runs out. So at first order, where forward mode is
    in common use, an output counts only if all its states have sunk.
    """

    def judge() -> Array:
        fair = jnp.maximum(fair_part(problem.stepping), _NEGLIGIBLE)[..., None, None]
        if order > 1:
            return doubt > fair * abs(ys)
        atol = _state_atols(problem)[..., None, :]
        error, size = ((abs(x) / atol).max(-1, initial=0) for x in (doubt, ys))
        return (size < SUNKEN) & (error > fair[..., 0] * size)

    _warn_if(judge, _MAY_LEAN, problem, doubt)


def _state_atols(problem: Problem) -> Float[Array, "*lanes #dim"]:
    atol = problem.stepping.state_atol
    return atol if atol.ndim > problem.stepping.atol.ndim else atol[..., None]


def _warn_if(
    judge: Callable[[], Array], message: str, problem: Problem, doubt: Doubt
) -> None:
    def report() -> None:
        warn_if(judge(), message)

    if problem.stepping.adaptive:
        jax.lax.cond(eqxi.unvmap_any((doubt > 0).any()), report, lambda: None)
