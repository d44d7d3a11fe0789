"""Evaluate a form through each solve's whole Jacobian, or its whole Hessian."""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._derivatives.directions import Request, contract, times
from .._derivatives.sensitivities import second_sensitivities, sensitivities
from .._derivatives.shared_columns import shared_columns
from .._problem.flatten import add, pack, shapes_of, size_of, unpack
from .._problem.problem import Inputs, Problem
from .._solve.batches import (
    fit,
    in_turn,
    per_lane,
    per_solve,
    unbatched,
)
from .._solve.lifting import units
from .._solve.tape import Tape
from .._tracing.kernels import in_kernels
from .form import Form, widest_axis

# Implicit solves with more sensitivities than this gain nothing from vmap.
_MOST_TOGETHER = 96


def _jacobians(form: Form, marks: Inputs) -> Array:
    in_marks = partial(_sensitivities, marks)
    return per_solve(in_marks, form.problem, form.tape, form.rank)


@eqx.filter_jit
def _sensitivities(marks: Inputs, problem: Problem, tape: Tape, rank: int) -> Array:
    each = per_lane(partial(sensitivities, marks=marks), rank)
    return in_kernels(partial(_lanes, each, marks, rank, problem, tape), apart=True)


def _lanes(
    fn: Callable[..., Array], marks: Inputs, rank: int, problem: Problem, *more: PyTree
) -> Array:
    """All together, or each in turn, which spares it the others' steps."""
    lane = unbatched(problem.inputs, rank)
    entries = size_of(lane.y0) * size_of(lane.pick(marks))
    if problem.stepping.implicit and entries > _MOST_TOGETHER:
        return in_turn(lambda arguments: fn(*arguments), (problem, *more), rank)
    return fn(problem, *more)


def by_jacobian(form: Form) -> PyTree:
    (cotangent, direction), rank, axis = form.slots, form.rank, widest_axis(form)[0]
    marks, like = jax.tree.map(lambda _: True, direction), unbatched(direction, rank)
    jacobians = _jacobians(form, marks)
    batches = {x.shape[:rank] for x in jax.tree.leaves(direction)}
    shared = axis is not None and all(math.prod(x) == x[axis] > 1 for x in batches)

    def push(direction: Inputs) -> Array:
        if axis is None or not shared:
            outputs = per_lane(contract, rank)(unpack(jacobians, like), direction)
            return fit(outputs, shapes_of(cotangent))
        # All solves meet the same directions, in one product.
        rows = per_lane(partial(pack, dtype=jacobians.dtype), rank)(direction)
        multiply = times if form.open == 0 else jnp.matmul
        outputs = multiply(rows, jax.lax.collapse(jacobians, 0, -1).T)
        outputs = outputs.reshape(-1, *jacobians.shape[:-1]).swapaxes(0, axis + 1)[0]
        return fit(outputs, shapes_of(cotangent))

    if form.open == 0:
        return push(direction)
    return jax.linear_transpose(push, direction)(cotangent)[0]


def by_matrix(
    hessian: Callable[..., Array],
    problem: Problem,
    tape: Tape,
    cotangents: Array,
    request: Request,
) -> Inputs:
    """Through each solve's whole ∇²Ψ, which has a column only for what enters it."""
    marks = add(*jax.tree.map(lambda _: True, (request.directions, request.like)))
    each = partial(hessian, marks=marks, rank=request.rank)
    matrices = _lanes(each, marks, request.rank, problem, tape, cotangents)

    def quadratic_form(matrix: Array, shift: Inputs) -> Array:
        vector = pack(shift, matrix.dtype)
        return vector @ matrix @ vector / 2

    return request.multiply(quadratic_form, matrices)


def by_second_sensitivities(
    problem: Problem, tape: Tape, cotangents: Array, marks: Inputs, rank: int
) -> Array:
    tensors = per_lane(partial(second_sensitivities, marks=marks), rank)(problem, tape)
    return per_lane(jnp.tensordot, rank)(cotangents, tensors)


def by_units(
    problem: Problem, tape: Tape, cotangents: Array, marks: Inputs, rank: int
) -> Array:
    directions = per_lane(partial(units, marks=marks), rank)(problem)
    columns = shared_columns(problem, tape, cotangents, directions, marks, rank)
    return per_lane(partial(pack, dtype=problem.dtype), rank + 1)(columns)
