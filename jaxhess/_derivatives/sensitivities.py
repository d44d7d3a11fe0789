"""Passes that run forwards: derivatives along given directions, or in all inputs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import add, pack, size_of
from .._problem.problem import Inputs, Problem
from .._solve.failures import report
from .._solve.lifting import units
from .._solve.replay import Path
from .._solve.schemes import Scheme, tableau_scheme
from .._solve.tape import Tape, retrace
from .._solve.tolerances import typical_sizes
from .._tracing.contractions import matmul
from .._tracing.jacobian import jacobian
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
    plain = not (marks.timed or problem.crossings.order)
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
    scheme = _lifted(problem, tape, [units(problem, marks)] * 2, True)
    return jnp.moveaxis(_outputs(problem, scheme, tape, "Hessian pass")[1][1], -1, 1)


def parameter_slopes(problem: Problem, free: PyTree, t: Array, y: Array) -> Array:
    """F_θ, a row at a time."""
    _, pull = jax.vjp(lambda free: problem.rate_at(t, y, free), free)
    return jax.vmap(lambda unit: pack(pull(unit), y.dtype))(
        jnp.eye(y.size, dtype=y.dtype)
    )


def _lifted(
    problem: Problem, tape: Tape, directions: list[Inputs], stacked: bool
) -> Scheme:
    timed = any(direction.timed for direction in directions)
    return Path(problem, tape, directions, timed, (), stacked).scheme()


def _by_matrices(problem: Problem, free: Inputs) -> Scheme:
    """S' = F_y S + [0, F_θ], from D derivatives of the field however wide S is."""
    y0, sizes = problem.inputs.y0, typical_sizes(free, problem.dtype)
    own = size_of(free.y0)

    def field(t: Array, state: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
        rate, f_y = jacobian(lambda y: problem.rate(t, y), state[0])
        source = None
        if size_of(free.params):
            source = jnp.pad(
                parameter_slopes(problem, free.params, t, state[0]), ((0, 0), (own, 0))
            )
        return rate, add(matmul(f_y.T, state[1]), source)

    def start(times: Array, inputs: Inputs) -> Any:
        s0 = jnp.eye(y0.size, sizes.size, dtype=y0.dtype) * min(own, 1)
        return scheme.start(times, inputs._replace(y0=(y0, s0)))

    scheme = tableau_scheme(problem, field)
    return scheme._replace(start=start, scales=(1, 1 / sizes[:, None]), upright=upright)


def _outputs(problem: Problem, scheme: Scheme, tape: Tape, name: str) -> PyTree:
    (y, _), _ = jax.eval_shape(scheme.start, problem.inputs.ts[:2], problem.inputs)
    ys, status, t = retrace(
        problem, scheme, tape, min(max(_WINDOW // size_of(y), 1), 64)
    )
    return report(ys, status, t, name, problem)
