"""Passes that run forwards: derivatives along given directions, or in all inputs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import add, pack, size_of, unpack
from .._problem.problem import Field, Inputs, Problem
from .._solve.failures import report
from .._solve.lifting import units
from .._solve.replay import Path
from .._solve.schemes import Scheme, tableau_scheme
from .._solve.tape import Tape, retrace
from .._solve.tolerances import typical_sizes
from .._tracing.contractions import matmul
from .._tracing.interpret import operations
from .._tracing.jacobian import jacobian
from .._tracing.sites import LAYERS
from .implicit_sensitivities import sensitivity_scheme, upright
from .layer_blocks import places_in_triangle

# A window of sensitivities has about so many entries for each stage.
_WINDOW = 2**12


def tangents(
    problem: Problem, tape: Tape, directions: Sequence[Inputs], stacked: bool = False
) -> PyTree:
    """The lifted outputs. The last leaf is the derivative along all the directions."""
    scheme = _lifted(problem, tape, list(directions), stacked)
    return _outputs(problem, scheme, tape, "tangent pass")


def sensitivities(
    problem: Problem, tape: Tape, marks: Inputs
) -> Float[Array, "outputs dim inputs"]:
    """S = ∂y/∂x for the marked inputs x."""
    free, dim = problem.inputs.pick(marks), problem.inputs.y0.size
    plain = _is_plain(problem, marks)
    if problem.tableau is not None and problem.tableau.gamma and plain:
        scheme = sensitivity_scheme(problem, marks)
    elif problem.explicit_tableau and plain and size_of(free) >= max(dim, 8):
        scheme = _by_matrices(problem, free)
    else:
        scheme = _lifted(problem, tape, [units(problem, marks)], True)
        return _outputs(problem, scheme, tape, "sensitivity pass")[1].mT
    return _outputs(problem, scheme, tape, "sensitivity pass")[1]


def second_sensitivities(
    problem: Problem, tape: Tape, marks: Inputs
) -> Float[Array, "outputs dim inputs inputs"]:
    """T = ∂²y/∂x². It has a column for each pair of inputs, so it suits only a few."""
    if (
        problem.explicit_tableau
        and _is_plain(problem, marks)
        and _is_entrywise(problem)
    ):
        free = problem.inputs.pick(marks)
        pairs = _outputs(problem, _by_pairs(problem, free), tape, "Hessian pass")[2]
        return pairs[..., places_in_triangle(size_of(free))]
    scheme = _lifted(problem, tape, [units(problem, marks)] * 2, True)
    return jnp.moveaxis(_outputs(problem, scheme, tape, "Hessian pass")[1][1], -1, 1)


def parameter_slopes(problem: Problem, free: PyTree, t: Array, y: Array) -> Array:
    """F_θ, a row at a time."""
    _, pull = jax.vjp(lambda free: problem.rate_at(t, y, free), free)
    return jax.vmap(lambda unit: pack(pull(unit), y.dtype))(
        jnp.eye(y.size, dtype=y.dtype)
    )


def _is_plain(problem: Problem, marks: Inputs) -> bool:
    """Whether the derivatives obey an ODE that the same steps solve."""
    return not (marks.timed or problem.crossings.order)


def _is_entrywise(problem: Problem) -> bool:
    """Over pairs, a matrix product becomes a batch of them, which is slow."""
    field: Any = problem.field
    return all(x.primitive.name not in LAYERS for x in operations(field.jaxpr))


def _lifted(
    problem: Problem, tape: Tape, directions: list[Inputs], stacked: bool
) -> Scheme:
    timed = any(direction.timed for direction in directions)
    return Path(problem, tape, directions, timed, (), stacked).scheme()


def _by_matrices(problem: Problem, free: Inputs) -> Scheme:
    """S' = F_y S + [0, F_θ], from D derivatives of the field however wide S is."""
    own = size_of(free.y0)

    def field(t: Array, state: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
        rate, f_y = jacobian(lambda y: problem.rate(t, y), state[0])
        source = None
        if size_of(free.params):
            source = jnp.pad(
                parameter_slopes(problem, free.params, t, state[0]), ((0, 0), (own, 0))
            )
        return rate, add(matmul(f_y.T, state[1]), source)

    return _carrying(problem, free, field)


def _by_pairs(problem: Problem, free: Inputs) -> Scheme:
    """Tᵢⱼ' = F_y Tᵢⱼ + ∇²F[Zᵢ, Zⱼ] for j ≤ i, where Z = ∂(y, θ)/∂x.

    The pairs' axis is the last, since it is the longest, and XLA vectorises only that.
    """
    eye, (i, j) = (
        np.eye(size_of(free), dtype=problem.dtype),
        np.tril_indices(size_of(free)),
    )
    e, e_i, e_j = (unpack(jnp.asarray(x), free).params for x in (eye, eye[i], eye[j]))

    def field(t: Array, state: tuple[Array, Array, Array], _: Any) -> PyTree:
        (y, s, pairs), rate, theta = state, partial(problem.rate_at, t), free.params

        def slope(e: PyTree, s: Array, y: Array = y, theta: PyTree = theta) -> Array:
            return jax.jvp(rate, (y, theta), (s, e))[1]

        def bend(
            e_i: PyTree, e_j: PyTree, s_i: Array, s_j: Array, pair: Array
        ) -> Array:
            return jax.jvp(partial(slope, e_i), (s_i, y, theta), (pair, s_j, e_j))[1]

        slopes = jax.vmap(slope, (0, 1), 1)(e, s)
        bends = jax.vmap(bend, (0, 0, 1, 1, 1), 1)(e_i, e_j, s[:, i], s[:, j], pairs)
        return rate(y, theta), slopes, bends

    def as_two_lifts(state: tuple[Array, Array, Array]) -> PyTree:
        return state[0], state[1].T, state[1].T, state[2].T

    zero = jnp.zeros((problem.inputs.y0.size, i.size), problem.dtype)
    scheme = _carrying(problem, free, field, zero)
    scale = scheme.scales[1]
    scales = 1, scale, scale, scale[i] * scale[j]
    return scheme._replace(scales=scales, upright=as_two_lifts)


def _carrying(problem: Problem, free: Inputs, field: Field, *more: Array) -> Scheme:
    """The solve's steps for a state that starts as (y, S, *more)."""
    y0, sizes = problem.inputs.y0, typical_sizes(free, problem.dtype)

    def start(times: Array, inputs: Inputs) -> Any:
        s0 = jnp.eye(y0.size, sizes.size, dtype=y0.dtype) * min(size_of(free.y0), 1)
        return scheme.start(times, inputs._replace(y0=(y0, s0, *more)))

    scheme = tableau_scheme(problem, field)
    return scheme._replace(start=start, scales=(1, 1 / sizes[:, None]), upright=upright)


def _outputs(problem: Problem, scheme: Scheme, tape: Tape, name: str) -> PyTree:
    (y, _), _ = jax.eval_shape(scheme.start, problem.inputs.ts[:2], problem.inputs)
    ys, status, t = retrace(
        problem, scheme, tape, min(max(_WINDOW // size_of(y), 1), 64)
    )
    return report(ys, status, t, name, problem)
