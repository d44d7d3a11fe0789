"""Forward passes that carry the derivatives in all inputs at once."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import Field, pack, size_of, unpack
from .._problem.problem import Inputs, Problem
from .blocks import Tangents
from .contractions import matmul
from .forward import Outputs, march
from .jacobian import jacobian
from .scales import typical_sizes
from .status import report


def sensitivities(problem: Problem, ys: Array, like: Inputs) -> Inputs:
    """S = ∂y/∂x at the output times, for each input x that `like` marks.

    S' = F_y S + [0, F_θ]. Each leaf has the shape (outputs, dim, *input).
    """
    x = problem.marked(like)

    def field(t: Array, state: PyTree, _: Any) -> PyTree:
        y, (s,) = state
        rate, f_y = jacobian(lambda y: problem.rate(t, y), y)
        _, pull = jax.vjp(lambda x: problem.rate_at(t, y, x.params), x)
        identity = jnp.eye(y.size, dtype=y.dtype)
        source = jax.vmap(lambda row: pack(pull(row), y.dtype))(identity)
        return rate, Tangents(matmul(f_y.T, s) + source)

    (_, (s,)), status, t, _ = _carry(problem, ys, x, field)
    return unpack(report(s, status, t, "sensitivity pass", problem), x)


def second_sensitivities(
    problem: Problem, ys: Array, like: Inputs
) -> Float[Array, "outputs dim inputs inputs"]:
    """T = ∂²y/∂x², from T' = F_y T + ∇²F[Z, Z] with Z = ∂(y, θ)/∂x.

    It has a column for each pair of inputs, so it suits only a few.
    """
    x = problem.marked(like)
    units = jnp.eye(size_of(x), dtype=problem.dtype)
    left, right = np.triu_indices(len(units))

    def field(t: Array, state: PyTree, _: Any) -> PyTree:
        y, (s,), (curvature,) = state

        def rate(y: Array, free: PyTree) -> Array:
            return problem.rate_at(t, y, free)

        def slope(y: Array, free: PyTree, u: Array, unit: Array) -> Array:
            return jax.jvp(rate, (y, free), (u, unpack(unit, x).params))[1]

        def bend(u: Array, unit: Array, v: Array, other: Array, w: Array) -> Array:
            change = v, unpack(other, x).params, w
            return jax.jvp(partial(slope, unit=unit), (y, x.params, u), change)[1]

        slopes = jax.vmap(slope, (None, None, 1, 1), 1)(y, x.params, s, units)
        pairs = s[:, left], units[:, left], s[:, right], units[:, right], curvature
        return (
            rate(y, x.params),
            Tangents(slopes),
            Tangents(jax.vmap(bend, 1, 1)(*pairs)),
        )

    sizes = typical_sizes(x, problem.dtype)
    (*_, (upper,)), status, t, _ = _carry(
        problem, ys, x, field, sizes[left] * sizes[right]
    )
    column = np.zeros(units.shape, int)
    column[left, right] = column[right, left] = np.arange(left.size)
    return report(upper, status, t, "Hessian pass", problem)[..., column]


def _carry(
    problem: Problem, ys: Array, x: Inputs, field: Field, *weights: Array
) -> Outputs:
    """March y, S from [I, 0], and from zero one more block for each of the weights."""
    y0 = problem.inputs.y0
    s0 = jnp.eye(y0.size, size_of(x), dtype=y0.dtype) * (x.y0 is not None)
    rest = [jnp.zeros((y0.size, w.size), y0.dtype) for w in weights]
    start = (y0, *map(Tangents, [s0, *rest]))
    extended = dataclasses.replace(problem.with_inputs(y0=start), field=field)
    return march(extended, ys, (1, typical_sizes(x, y0.dtype), *weights))
