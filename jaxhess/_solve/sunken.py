"""The error that comes of states below `atol`, whose own size no controller heeds.

It is harmless until such a state grows again, or a loss magnifies it. So once a step
has erred by a fair part of a state, a shadow of the solve takes the same steps, and
adds each one's error estimate. Its distance from the solve is the outputs' `doubt`.
"""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.problem import Problem
from .._tracing.rows import row, with_row
from .attempts import Run
from .failures import warn_if
from .runge_kutta import Trial
from .schemes import smooth_scheme
from .tolerances import fair_part
from .windows import Window

Doubt = Float[Array, "outputs dim"]

# A loss may err by ten times `atol`, but never by more than this.
_NEGLIGIBLE = 1e-2
_LEANS = (
    "jaxhess: this derivative leans on a state that has sunk to the size of `atol` or "
    "below, where the solve does not control its relative error, so it may be far off. "
    "Set `atol` well below the smallest value that matters, or solve for logarithms."
)
_MAY_LEAN = (
    "jaxhess: a state has sunk to the size of `atol` or below, and forward mode alone "
    "cannot tell whether the result leans on it. Use `jaxhess.hessian`, which can, or "
    "set `atol` well below the smallest value that matters."
)


def shadow(
    problem: Problem, window: Window, after: Run, gap: Array, doubt: Doubt
) -> tuple[Float[Array, " dim"], Doubt]:
    """The shadow's gap from the solve after this window, and the doubt within it."""
    if not problem.stepping.adaptive:
        return gap, doubt
    scheme, ts = smooth_scheme(problem), problem.inputs.ts[1:]

    def take_step(i: Array, gaps: Array) -> Array:
        span, y, memory, _ = row(window.steps, i)
        memory, near = memory if scheme.resumes else None, y + row(gaps, i)

        def step(y: Array, solved: Any = None) -> Trial:
            at = span._replace(solved=solved)
            return Trial(*scheme.step(at, problem.inputs, y, memory)[0])

        if span.solved is None:
            both = jax.vmap(step)(jnp.stack([y, near]))
        else:
            pair = step(y, span.solved), step(near)
            both = jax.tree.map(lambda *x: jnp.stack(x), *pair)
        gap = _next_gap(problem, y, row(gaps, i), both)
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


def _next_gap(
    problem: Problem, y: Array, gap: Array, both: Trial
) -> Float[Array, " dim"]:
    """`both` holds the solve's step, and the shadow's."""
    (end, moved), (error, shadowed) = both.y, both.error
    carried = moved - end
    unheeded = abs(error) > 10 * problem.stepping.rtol * abs(end)
    if problem.stepping.implicit:
        # A part of the error would break a network's conservation laws, and so last.
        return carried + jnp.where(unheeded.any(), error, 0)
    new = jnp.where(unheeded, error, 0)
    # Where stability limits the steps, each estimate shows the same error again, and
    # the controller keeps that from outgrowing the state.
    again = abs(shadowed - error) > abs(gap) / 2
    most = abs(gap) * jnp.fmax(abs(end / y), 1)
    held = jnp.clip(carried, -most, most)
    larger = jnp.where(abs(held) > abs(new), held, new)
    return jnp.where(again, larger, carried + new)


def warn_if_leaned_on(
    problem: Problem, ys: Array, doubt: Doubt, cotangents: Array | None
) -> None:
    """Without cotangents, each state counts by itself. Leading axes are lanes."""
    stepping = problem.stepping

    def judge() -> Array:
        negligible, unheeded = _NEGLIGIBLE, False
        if cotangents is None:
            error, size = doubt.max(-2), abs(ys).max(-2, where=doubt > 0, initial=0)
            # Where every state is always small, the loss cannot but magnify one.
            peak = jnp.nanmax(abs(ys), (-2, -1), initial=0)
            peak = jnp.maximum(peak, abs(problem.inputs.y0).max(-1, initial=0))
            negligible *= jnp.minimum(peak, 1)
            unheeded = (peak < stepping.atol) & (error.max(-1) > 1e-3 * peak)
        else:
            terms = (abs(cotangents * x) for x in (doubt, ys))
            error, size = (jnp.nansum(x, (-2, -1))[..., None] for x in terms)
        matters = error > fair_part(stepping)[..., None] * size
        matters &= error > jnp.minimum(10 * stepping.atol, negligible)[..., None]
        return matters.any(-1) | unheeded

    _warn_if(judge, _LEANS, problem, doubt)


def warn_if_sunken(problem: Problem, ys: Array, doubt: Doubt) -> None:
    """For a Hessian by forward mode alone, in which no cotangent will ever come."""

    def judge() -> Array:
        fair = fair_part(problem.stepping)[..., None, None]
        return doubt > jnp.maximum(fair, _NEGLIGIBLE) * abs(ys)

    _warn_if(judge, _MAY_LEAN, problem, doubt)


def _warn_if(
    judge: Callable[[], Array], message: str, problem: Problem, doubt: Doubt
) -> None:
    def report() -> None:
        warn_if(judge(), message)

    if problem.stepping.adaptive:
        jax.lax.cond(eqxi.unvmap_any((doubt > 0).any()), report, lambda: None)
