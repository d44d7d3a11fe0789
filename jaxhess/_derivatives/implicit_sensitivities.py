"""The steps of an implicit tableau, for y and for S = ∂y/∂x together.

Differentiating the stages' equations R = 0 gives K = ∂k/∂x stage by stage:

    Wᵢ Kᵢ = h F_y(Yᵢ)(S + Σⱼ aᵢⱼKⱼ) + Σⱼ cᵢⱼKⱼ + ∂Rᵢ/∂(y, θ) at fixed Y.

The columns are the last axis, so a sparse Jacobian acts on whole rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, size_of, unpack
from .._problem.problem import Inputs, Problem
from .._solve.implicit import Point, Solved, increment, stage_inverses, time_shares
from .._solve.runge_kutta import Trial, mix, stage_states
from .._solve.schemes import Scheme, Span, tableau_scheme, times_of_stages
from .._solve.tolerances import typical_sizes
from .._tracing.contractions import matmul
from .._tracing.once import once
from .._tracing.rows import row, with_row
from .._tracing.slopes import Slopes, with_slopes

Matrix = Float[Array, "dim inputs"]


def sensitivity_scheme(problem: Problem, marks: Inputs) -> Scheme:
    """For the marked inputs x, those of y0 first."""
    plain, tableau = tableau_scheme(problem, problem.field), problem.tableau
    free = problem.inputs.pick(marks)
    sizes = typical_sizes(free, problem.dtype)
    assert tableau is not None

    def start(times: Array, inputs: Inputs) -> Any:
        (y, memory), flags = plain.start(times, inputs)
        s = jnp.eye(y.size, sizes.size, dtype=y.dtype) * int(marks.y0 is not None)
        return ((y, s), (memory, None)), flags

    def step(span: Span, inputs: Inputs, state: PyTree, memory: PyTree) -> Any:
        y, s = state
        trial, fixed = plain.step(span, inputs, y, memory[0])
        ks = _stages(problem, free.params, point_of(problem, span, y), fixed[2], s)
        error = jnp.reshape(fixed[2].gain, (-1, 1)) * mix(tableau.error, ks)
        more = Trial(s + mix(tableau.b, ks), None, error, ks)
        return tuple(zip(trial, more, strict=True)), fixed

    scales = 1, 1 / sizes[:, None]
    return plain._replace(start=start, step=step, scales=scales, upright=upright)


def point_of(problem: Problem, span: Span, y: Array) -> Point:
    ts, h = times_of_stages(problem, span.times), span.times[1] - span.times[0]
    return Point(ts, h, y, None, problem.inputs.params)


def upright(state: tuple[Array, Matrix]) -> tuple[Array, Array]:
    return state[0], state[1].T


def in_parameters(free: PyTree, s: Matrix) -> Float[Array, "free inputs"]:
    """∂θ/∂x."""
    size, inputs = size_of(free), s.shape[1]
    return jnp.eye(size, inputs, inputs - size, s.dtype)


@eqx.filter_jit
def _stages(
    problem: Problem, free: PyTree, point: Point, solved: Solved, s: Matrix
) -> Float[Array, "stages dim inputs"]:
    """Under `jit`, so that all passes share one trace."""
    (ts, h, y, _, params), tableau, field = point, problem.tableau, problem.field
    assert tableau is not None
    ys = once(stage_states(tableau, y, solved.ks))

    def at_fixed_stage(x: Array, *stage: Array) -> Array:
        moved, start = unpack(x, (free, y))
        at = point._replace(y=start, params=eqx.combine(moved, params))
        return increment(tableau, field, at, *stage)

    def slopes(fn: Callable[..., Array], *point: Array) -> Slopes:
        return with_slopes(fn, *point, columns=s.shape[1])[1]

    def source(*stage: Any) -> Array:
        direct = slopes(at_fixed_stage, pack((free, y), y.dtype), *stage)
        return direct(jnp.concatenate([in_parameters(free, s), s])).ravel()

    sources = jax.vmap(source)(ts, time_shares(tableau, point), ys, solved.ks)
    f_y = jax.vmap(partial(slopes, lambda y, t: h * field(t, y, params)))(ys, ts)
    inverses = stage_inverses(tableau, field, point, solved)
    coupling = 0 * tableau.a if tableau.coupling is None else tableau.coupling
    following = jnp.asarray(np.stack([tableau.a, coupling], 1)[1:], y.dtype)

    # The next stage's sums are carried, and flat, so that each is one long loop.
    def stage(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        ks, (z, source) = carry[0], (x.reshape(s.shape) for x in carry[1:])
        k = matmul(row(inverses, i), once(row(f_y, i)(z) + source))
        ks, (a, c) = with_row(ks, i, once(k).ravel()), row(following, i)
        return ks, s.ravel() + mix(a, ks), row(sources, i + 1) + mix(c, ks)

    start = jnp.zeros_like(sources), s.ravel(), sources[0]
    return jax.lax.fori_loop(0, len(ts), stage, start)[0].reshape(len(ts), *s.shape)
