"""Passes that run forwards: derivatives along given directions, or in all inputs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import add, pack, places_in_triangle, size_of, unpack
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
from .._tracing.safe_rules import has_users_rule
from .._tracing.sites import LAYERS
from .implicit_sensitivities import sensitivity_scheme, upright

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
    if _is_plain(problem, marks) and _suits_pairs(problem):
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


def _suits_pairs(problem: Problem) -> bool:
    """Over pairs, a matrix product becomes a batch of them, which is slow.

    And a surrogate rule gives two triangles that differ, so both are needed.
    """
    field: Any = problem.field
    return problem.explicit_tableau and not any(
        x.primitive.name in LAYERS or has_users_rule(x) for x in operations(field.jaxpr)
    )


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
    i, j = np.tril_indices(size_of(free))
    eye = np.eye(size_of(free), dtype=problem.dtype)
    e, e_i, e_j = (unpack(jnp.asarray(x), free).params for x in (eye, eye[i], eye[j]))

    def field(t: Array, state: tuple[Array, Array, Array], _: Any) -> PyTree:
        y, s, pairs = state
        rate, point = partial(problem.rate_at, t), (y, free.params)

        def slope(point: PyTree, z: PyTree) -> Array:
            return jax.jvp(rate, point, z)[1]

        def bend(pair: Array, z_i: PyTree, z_j: PyTree) -> Array:
            def along_i(point: PyTree, s_i: Array) -> Array:
                return slope(point, (s_i, z_i[1]))

            return jax.jvp(along_i, (point, z_i[0]), (z_j, pair))[1]

        slopes = jax.vmap(slope, (None, (1, 0)), 1)(point, (s, e))
        z_i, z_j = (s[:, i], e_i), (s[:, j], e_j)
        bends = jax.vmap(bend, (1, (1, 0), (1, 0)), 1)(pairs, z_i, z_j)
        return rate(*point), slopes, bends

    def as_two_lifts(state: tuple[Array, Array, Array]) -> PyTree:
        """Error control expects the blocks y, along i, along j and along both."""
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
