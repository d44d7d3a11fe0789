"""The Hessian of Ψ = Σₖ cₖ·y(tₖ), from the stages of an implicit tableau.

With the stages' equations R = 0, their multipliers μ, and Z = ∂(y, k, θ)/∂x,

    ∇²Ψ = Σ Zᵀ ∇²(μ·R) Z.

A replay gives Z for all the inputs x at once, and μ takes one costate.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, select, size_of, unpack
from .._problem.problem import Inputs, Problem
from .._solve.bands import Banded
from .._solve.failures import check_finite, report
from .._solve.implicit import increments, residuals, substitutions
from .._solve.lifting import probe
from .._solve.replay import Path, backwards
from .._solve.runge_kutta import Trial, mix, stage_states
from .._solve.schemes import Scheme, Span
from .._solve.tape import Tape
from .._solve.windows import Window
from .._tracing.once import once
from .._tracing.slopes import with_slopes
from .costate import in_lanes
from .implicit_sensitivities import in_parameters, point_of, sensitivity_scheme
from .seeds import stage_seeds
from .stages import outer

Ahead = tuple[Float[Array, " dim"], Float[Array, "inputs inputs"]]
"""σ, and half the sum over the steps that lie ahead."""

# Inverses with more entries would crowd steps out of a window, to be replayed twice.
# Nor is a band's kept, which is soon found again.
_MOST_KEPT = 64**2


def implicit_hessian(
    problem: Problem, tape: Tape, cotangents: Array, marks: Inputs, rank: int
) -> Float[Array, "*lanes inputs inputs"]:
    base = partial(_probed_sensitivities, marks=marks)
    path = Path(problem, tape, [], False, (marks,), stacked=True, base=base)
    each = partial(in_lanes, path, cotangents, rank)
    (_, half), status, t = backwards(path, rank, partial(each, _cross), each(_zero))
    matrix = half + half.mT
    return report(
        matrix, check_finite(status, matrix, rank), t, "Hessian pass", problem
    )


def _probed_sensitivities(problem: Problem, marks: Inputs) -> Scheme:
    """With one second derivative, along two probes, for which the steps must do too."""
    scheme, tableau = sensitivity_scheme(problem, marks), problem.tableau
    if tableau is None or not problem.stepping.refines:
        return scheme
    free, probes = (
        problem.free(marks.params),
        [probe(problem, marks, i) for i in (0, 1)],
    )

    def start(times: Array, inputs: Inputs) -> Any:
        (state, memory), flags = scheme.start(times, inputs)
        return ((state, 0 * inputs.y0), (memory, None)), flags

    def step(span: Span, inputs: Inputs, state: PyTree, memory: PyTree) -> Any:
        (y, s), second = state
        trial, fixed = scheme.step(span, inputs, (y, s), memory[0])
        point, (ks, k_x) = point_of(problem, span, y), Trial(*trial).dense

        def equations(free: PyTree, y: Array, ks: Array) -> Array:
            moved = point._replace(y=y, params=eqx.combine(free, point.params))
            return residuals(tableau, problem.field, moved, ks)

        u, v = (
            (unpack(p[p.size - size_of(free) :], free), once(s @ p), once(k_x @ p))
            for p in probes
        )
        w = jax.tree.map(jnp.zeros_like, free), second, jnp.zeros_like(ks)
        slope = partial(jax.jvp, equations)
        source = jax.jvp(slope, ((free, y, ks), u), (v, w))[1][1]
        k = substitutions(tableau, problem.field, point, fixed[2])[0](source)
        error = fixed[2].gain * mix(tableau.error, k)
        more = Trial(second + mix(tableau.b, k), None, error, k)
        inverse = fixed[2].inverse
        kept = size_of(inverse) <= _MOST_KEPT and not isinstance(inverse, Banded)
        solved = fixed[2] if kept else fixed[2]._replace(inverse=None)
        return tuple(zip(trial, more, strict=True)), (*fixed[:2], solved)

    return scheme._replace(
        start=start,
        step=step,
        scales=(scheme.scales, 1),
        probes=1,
        upright=lambda state: (scheme.upright(state[0]), state[1]),
    )


def _zero(path: Path, cotangents: Array) -> Ahead:
    inputs = path.problem.inputs
    size = size_of(inputs.pick(path.probes[0]))
    return jnp.zeros_like(inputs.y0), jnp.zeros((size, size), inputs.y0.dtype)


def _cross(path: Path, cotangents: Array, window: Window, ahead: Ahead) -> Ahead:
    seeds = stage_seeds(path, cotangents, window)

    def step_back(done: Array, ahead: Ahead) -> Ahead:
        index = window.length - 1 - done
        return _step_back(path, window.take(index), seeds.of(index), *ahead)

    crossed = jax.lax.fori_loop(0, window.length, step_back, ahead)
    return select(window.length > 0, crossed, ahead)


def _step_back(
    path: Path, step: PyTree, seeds: Array, sigma: Array, total: Array
) -> Ahead:
    problem, tableau = path.problem, path.problem.tableau
    assert tableau is not None
    span, (y, s), _, (ks, k_x) = step
    params, dtype = problem.inputs.params, y.dtype
    point = point_of(problem, span, y)
    _, solve_back = substitutions(tableau, problem.field, point, span.solved)
    mu = solve_back(outer(tableau.b.astype(dtype), sigma) + seeds[:-1])

    def power(x: Array) -> Array:
        free, y, ys, ks = unpack(x, variables)
        moved = point._replace(y=y, params=eqx.combine(free, params))
        return jnp.sum(mu * increments(tableau, problem.field, moved, ys, ks))

    free = problem.free(path.probes[0].params)
    variables = free, y, once(stage_states(tableau, y, ks)), ks
    s_ys = s[None] + jnp.tensordot(tableau.a_with_diagonal.astype(dtype), k_x, 1)
    z = jnp.concatenate(
        [in_parameters(free, s), s, *(jax.lax.collapse(x, 0, 2) for x in (s_ys, k_x))]
    )
    gradient, half = with_slopes(
        jax.grad(power), pack(variables, dtype), columns=len(total), half=True
    )
    _, in_y, in_ys, _ = unpack(gradient, variables)
    # Left to itself, XLA folds the transpose into a product that is far slower.
    total += jax.lax.optimization_barrier(z.T) @ half(z)
    return sigma + seeds[-1] + in_y + in_ys.sum(0), total
