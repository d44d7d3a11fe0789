"""Backpropagation by reverse integration, as a `jax.custom_vjp` that can be stacked.

The rule for a flow over one interval is another flow: that of the doubled system
(y, σ, g), run the other way. That flow has the same rule, which is the second level.
It starts where the first level ended, at a reconstruction of the interval's initial
state. "stacked" uses this as it is. "bp2" puts the exact state in its place.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from ..._problem.flatten import pack, select, shapes_of, size_of, unpack
from ..._problem.problem import Field, Problem
from ..._solve.failures import check_finite, report, report_steepness
from ..._solve.sunken import Doubt, warn_if_leaned_on
from ..._solve.tape import Tape
from ..._solve.tolerances import magnitude
from ..._tracing.kernels import in_kernels
from ..._tracing.kinks import warn_of_kinks
from . import flows
from .flows import Tally
from .reversal import costate_rate


class _Level(NamedTuple):
    depth: int
    """0 for the solve, 1 for its gradient, 2 for the gradient's gradient."""
    restart: bool
    field: Any
    """The solve's own field."""


def attach_by_reversal(
    problem: Problem, tape: Tape, *, restart: bool
) -> Float[Array, "outputs dim"]:
    """Give the tape's outputs their reverse-mode derivatives."""

    def interval(y: Array, data: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        start, end, known = data
        piece = problem.with_inputs(y0=y, ts=jnp.stack([start, end]))
        y = _flow(_Level(0, restart, problem.field), piece, known, dt)
        return y, y

    ts, dt = problem.inputs.ts, flows.mean_step(jax.lax.stop_gradient(problem), tape)
    ys = jax.lax.scan(interval, problem.inputs.y0, (ts[:-1], ts[1:], tape.ys))[1]
    return _watched(ys, jax.lax.stop_gradient(problem), tape.doubt)


@jax.custom_vjp
def _watched(ys: Array, problem: Problem, doubt: Doubt) -> Array:
    return ys


def _watch(residuals: Any, cotangents: Array) -> tuple[Array, None, None]:
    problem, ys, doubt = jax.lax.stop_gradient(residuals)
    warn_if_leaned_on(problem, ys, doubt, jax.lax.stop_gradient(cotangents))
    return cotangents, None, None


_watched.defvjp(lambda ys, p, doubt: (_watched(ys, p, doubt), (p, ys, doubt)), _watch)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _flow(level: _Level, problem: Problem, known: PyTree, dt: Array) -> PyTree:
    """The state at ts[1], given that at ts[0]. Odd levels run backwards in time.

    `known` is the exact end state or, above level 0, its reconstructed first part.
    """
    return known if level.depth == 0 else _integrated(level, problem, known, dt)


@eqx.filter_jit
def _integrated(level: _Level, problem: Problem, known: PyTree, dt: Array) -> PyTree:
    z0, ts = problem.inputs.y0, problem.inputs.ts
    term = diffrax.ODETerm(lambda t, z, _: problem.rate(t, z))
    own = problem.with_field(level.field)
    with jax.default_matmul_precision("highest"):
        start = flows.start(ts[0], z0, dt)
        flow = in_kernels(partial(flows.integrate, own, term, start, ts[1]))
    flow = flow._replace(status=check_finite(flow.status, known))
    status = flows.check_drift(
        flow, problem.stepping, start=z0[0], end=flow.z[0], known=known
    )
    name = "costate pass" if level.depth == 1 else "second-level pass"
    z = report(flow.z, status, flow.t, name, problem, reverses=True)
    return report_steepness(z, problem, level.field.steep, 0)


def _flow_forward(
    level: _Level, problem: Problem, known: PyTree, dt: Array
) -> tuple[PyTree, Any]:
    # Only a tree's structure stays static, so it is what records the perturbed inputs.
    marks = jax.tree.map(lambda x: () if x.perturbed else None, problem.inputs)
    problem, known, dt = jax.tree.map(lambda x: x.value, (problem, known, dt))
    end: Any = _flow(level, problem, known, dt)
    resume = end
    if level.depth == 1 and level.restart:
        # The exact value, with the reconstruction's derivatives.
        resume = (known + (end[0] - jax.lax.stop_gradient(end[0])), *end[1:])
    return end, (problem, resume, marks, dt)


def _flow_backward(
    level: _Level, residuals: Any, cotangent: PyTree
) -> tuple[Any, None, None]:
    problem, z1, marks, dt = residuals
    moved = tuple(mark is not None for mark in marks.params)
    obstacle = '"bp2" and "stacked" do not locate crossings'
    warn_of_kinks(level.field, level.depth + 1, moved, obstacle)
    cotangent = jax.tree.map(_instantiate, cotangent)
    if level.depth > 0 or problem.throw:
        return _pulled_back(level, problem, z1, marks, dt, cotangent), None, None
    # A failed interval that nothing depends on passes no NaN on, at either level.
    masked = jnp.isnan(z1).any() & (cotangent == 0).all()
    moving, fixed = eqx.partition((problem, z1, cotangent), eqx.is_inexact_array)
    moving = select(masked, jax.lax.stop_gradient(moving), moving)
    problem, z1, cotangent = eqx.combine(moving, fixed)
    pulled = _pulled_back(level, problem, z1, marks, dt, cotangent)
    return jax.tree.map(lambda x: jnp.where(masked, 0, x), pulled), None, None


def _pulled_back(
    level: _Level,
    problem: Problem,
    z1: PyTree,
    marks: Any,
    dt: Array,
    cotangent: PyTree,
) -> Problem:
    z0, ts = problem.inputs.y0, problem.inputs.ts
    scale = magnitude(cotangent)
    free = problem.free(marks.params)
    gradient = Tally(jnp.zeros(size_of(free), problem.dtype))
    start = (z1, jax.tree.map(lambda x: x / scale, cotangent), gradient)
    bare = jax.tree.map(lambda _: None, problem.with_inputs(y0=None))
    field = _doubled(jax.tree.structure(bare), marks.params, ts.dtype)
    doubled = problem.with_inputs(y0=start, ts=ts[::-1]).with_field(field)
    end: Any = _flow(
        level._replace(depth=level.depth + 1), doubled, jax.lax.stop_gradient(z0), dt
    )
    sigma, gradient = jax.tree.map(lambda x: x * scale, end[1:])

    in_times = None
    if marks.ts is not None:
        in_times = jnp.stack(
            [-_power(problem, ts[0], z0, sigma), _power(problem, ts[1], z1, cotangent)]
        )
    nothing = jax.tree.map(lambda _: None, problem)
    return nothing.with_inputs(
        y0=sigma, ts=in_times, params=unpack(gradient.total, free)
    )


_flow.defvjp(_flow_forward, _flow_backward, symbolic_zeros=True)


@lru_cache(maxsize=256)
def _doubled(structure: Any, marks: tuple[Any, ...], dtype: Any) -> Field:
    """The field of (z, σ, g), for a problem that is bare of its arrays."""
    bare, no_times = structure.unflatten([]), np.zeros(0, dtype)

    def field(t: Array, state: PyTree, params: tuple[Array, ...]) -> PyTree:
        z, sigma, _ = state
        inner = bare.with_inputs(ts=no_times, params=params)
        rate, adjoint_rates = costate_rate(inner, inner.free(marks), t, z, sigma)
        return rate, *adjoint_rates

    return field


def _power(problem: Problem, t: Array, z: PyTree, sigma: PyTree) -> Float[Array, ""]:
    """σ·F, the sensitivity to moving an end of the interval."""
    return pack(sigma, problem.dtype) @ pack(problem.rate(t, z), problem.dtype)


def _instantiate(x: Any) -> Array:
    return jnp.zeros_like(shapes_of(x)) if isinstance(x, SymbolicZero) else x
