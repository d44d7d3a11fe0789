"""Choose the passes that evaluate a form.

Few directions get a pass each. Many share one dense pass: the sensitivities at first
order, and the whole Hessian at second. A small problem needs no backward pass at all.
"""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._derivatives.costate import costate
from .._derivatives.directions import Request, contract, times
from .._derivatives.implicit_hessian import implicit_hessian
from .._derivatives.paper.hessian_ode import hessian_ode_products
from .._derivatives.paper.reversal import reverse_costate
from .._derivatives.second_order import hessian_products
from .._derivatives.sensitivities import second_sensitivities, sensitivities, tangents
from .._derivatives.shared_columns import shared_columns
from .._problem.flatten import add, pack, shapes_of, size_of, unpack
from .._problem.problem import Inputs, Problem
from .._solve.batches import (
    batch_shape,
    fit,
    in_chunks,
    in_turn,
    per_lane,
    per_solve,
    resized,
    unbatched,
)
from .._solve.lifting import units
from .._solve.tape import Tape
from .form import Form

# The most entries that one array of a pass's own making should have.
_BUDGET = 2**21
# With so few derivatives in a lane, and in all lanes, a step is mostly overhead.
_FEW, _FEW_IN_ALL = 96, 2048
# A Hessian has the sensitivities anyway, so its gradient takes so many times more.
_IN_A_HESSIAN = 32


def evaluate(form: Form) -> PyTree:
    if not form.options.flow_curvature and (
        form.order > 2 or form.problem.stepping.implicit
    ):
        raise NotImplementedError(
            "flow_curvature=False needs an explicit solver, and its Hessian cannot be "
            "differentiated again. Use flow_curvature=True."
        )
    if form.order == 1 and (_forward_pays(form) or _jacobian_pays(form)):
        return _by_jacobian(form)
    if form.order == 2 and form.open != 0:
        axis, count = _widest_axis(form, form.slots[0])
        request = Request(form.directions[0], form.like, form.rank, axis)
        arguments = form.problem, form.tape, form.slots[0], request
        if _forward_pays(form):
            return _by_matrix(_forwards, *arguments)
        if _shares_steps(form) and _inputs(form) <= count:
            own = form.problem.tableau is None
            return _by_matrix(_by_units if own else implicit_hessian, *arguments)
        if _dense_pays(form, count) and not (
            form.problem.stepping.implicit or form.timed
        ):
            if _hessian_ode_pays(form, request):
                return hessian_ode_products(*arguments, form.options.flow_curvature)
            if form.problem.explicit_tableau:
                return hessian_products(*arguments)
    return _by_direction(form)


def has_own_sweep(form: Form) -> bool:
    """Whether a second-order form is one costate pass for each solve."""
    return (
        not form.timed
        and _widest_axis(form)[0] is None
        and not (_forward_pays(form) or _dense_pays(form, 1))
    )


def evaluate_with_gradient(form: Form, cotangents: Array) -> PyTree:
    """Such a form plus the gradient for other cotangents, which joins its pass."""
    return _costate(form, [cotangents, form.slots[0]], form.like)


def _costate(form: Form, cotangents: list[Array], like: Inputs) -> Inputs:
    sweep = reverse_costate if form.problem.states == "reverse" else costate
    return sweep(form.problem, form.tape, cotangents, form.directions, like, form.rank)


def _widest_axis(form: Form, *fixed: PyTree) -> tuple[int | None, int]:
    """The longest batch axis that the solve and `fixed` share and no result sums."""
    shared = batch_shape((form.problem, form.tape, fixed), form.rank)
    results = jax.tree.leaves(form.like)
    sizes = [
        min(x.shape[axis] for x in results) if shared[axis] == 1 else 1
        for axis in range(form.rank)
    ]
    size = max(sizes, default=1)
    return (sizes.index(size), size) if size > 1 else (None, 1)


def _dense_pays(form: Form, directions: int) -> bool:
    """A dense pass evaluates about as many derivatives as D directions do."""
    if form.options.method != "auto":
        return form.options.method == "dp"
    return directions >= max(form.tape.ys.shape[-1], 2)


def _hessian_ode_pays(form: Form, request: Request) -> bool:
    """It needs no replay to control its error, but stops at every output.

    It has no part in fixed steps, and with parameters the sums over stages dominate.
    """
    problem, outputs = form.problem, form.tape.ys.shape[-2]
    if form.options.method == "dp" or problem.states == "reverse":
        return True
    follows = problem.explicit_tableau and problem.stepping.refines
    return follows and outputs <= 2 and not size_of(problem.free(request.marks))


def _forward_pays(form: Form) -> bool:
    """Whether all the derivatives of the form's order are few enough to carry along."""
    if form.options.method != "auto" or form.problem.states != "auto":
        return False
    inputs = _inputs(form)
    carried = form.tape.ys.shape[-1] * math.comb(inputs + form.order - 1, form.order)
    few = min(_FEW, _FEW_IN_ALL / max(_solves(form), 1))
    if form.order == 1 and form.differentiated and _shares_steps(form):
        few = _FEW * _IN_A_HESSIAN
    return carried <= few and _outputs(form) * inputs**form.order <= _BUDGET


def _shares_steps(form: Form) -> bool:
    """Whether directions are better stacked, so that they share a step's inverses."""
    problem = form.problem
    own = form.options.method in ("auto", "dp") and problem.states != "reverse"
    return problem.stepping.implicit and own and not form.timed


def _inputs(form: Form) -> int:
    return size_of(eqx.combine(*unbatched(form.slots[1:], form.rank)))


def _outputs(form: Form) -> int:
    return _solves(form) * size_of(unbatched(form.tape.ys, form.rank))


def _solves(form: Form) -> int:
    return math.prod(batch_shape((form.problem, form.tape), form.rank))


def _jacobian_pays(form: Form) -> bool:
    directions = math.prod(batch_shape(form, form.rank)) // max(_solves(form), 1)
    columns = size_of(unbatched(form.slots[1], form.rank))
    fits = _outputs(form) * columns <= _BUDGET or columns <= 4 * directions
    if _shares_steps(form):
        return fits and directions > 1 and columns <= 2 * directions
    return fits and directions > 1 and _dense_pays(form, directions)


def _jacobians(form: Form, marks: Inputs) -> Array:
    in_marks = partial(_sensitivities, marks)
    return per_solve(in_marks, form.problem, form.tape, form.rank)


@eqx.filter_jit
def _sensitivities(marks: Inputs, problem: Problem, tape: Tape, rank: int) -> Array:
    each = per_lane(partial(sensitivities, marks=marks), rank)
    return _lanes(each, marks, rank, problem, tape)


def _lanes(
    fn: Callable[..., Array], marks: Inputs, rank: int, problem: Problem, *more: PyTree
) -> Array:
    """Together or, where one lane's matrices fill a cache, each with its own steps."""
    lane = unbatched(problem.inputs, rank)
    entries = size_of(lane.y0) * size_of(lane.pick(marks))
    if problem.stepping.implicit and entries > _FEW:
        return in_turn(lambda arguments: fn(*arguments), (problem, *more), rank)
    return fn(problem, *more)


def _by_jacobian(form: Form) -> PyTree:
    (cotangent, direction), rank, axis = form.slots, form.rank, _widest_axis(form)[0]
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


def _by_matrix(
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


def _forwards(
    problem: Problem, tape: Tape, cotangents: Array, marks: Inputs, rank: int
) -> Array:
    tensors = per_lane(partial(second_sensitivities, marks=marks), rank)(problem, tape)
    return per_lane(jnp.tensordot, rank)(cotangents, tensors)


def _by_units(
    problem: Problem, tape: Tape, cotangents: Array, marks: Inputs, rank: int
) -> Array:
    directions = per_lane(partial(units, marks=marks), rank)(problem)
    columns = shared_columns(problem, tape, cotangents, directions, marks, rank)
    return per_lane(partial(pack, dtype=problem.dtype), rank + 1)(columns)


def _by_direction(form: Form) -> PyTree:
    axis, size = _widest_axis(form)
    if axis is None or batch_shape(form.arrays(), form.rank)[axis] == 1:
        return _lifted_pass(form.arrays(), form.like)

    def evaluate_chunk(arrays: Form) -> PyTree:
        length = batch_shape(arrays, form.rank)[axis]
        return _lifted_pass(arrays, resized(form.like, axis, length))

    state = 2**form.order * form.tape.ys.shape[-1] + size_of(
        unbatched(form.like, form.rank)
    )
    lanes = math.prod(batch_shape(form, form.rank)) // size
    chunk = max(_BUDGET // max(16 * state * lanes, 1), 1)
    return in_chunks(evaluate_chunk, form.arrays(), axis, size, chunk)


def _lifted_pass(form: Form, like: PyTree) -> PyTree:
    """One pass in each lane, on the problem lifted along the lane's directions."""
    whole = form.with_slot(form.open, like)
    axis, _ = _widest_axis(whole, form.slots[0])
    if axis is not None and len(form.directions) == 1 and _shares_steps(whole):
        return fit(_stacked_pass(form, like, axis), like)
    if form.open != 0:
        return _costate(form, [form.slots[0]], like)
    outputs = per_lane(tangents, form.rank)(form.problem, form.tape, form.directions)
    return fit(jax.tree.leaves(outputs)[-1], like)


def _stacked_pass(form: Form, like: PyTree, axis: int) -> PyTree:
    """One pass for all the directions along this axis."""
    problem, tape, rank, [given] = form.problem, form.tape, form.rank, form.directions
    given = fit(given, resized(given, axis, batch_shape(like, rank)[axis]))
    stack = jax.tree.map(lambda x: jnp.expand_dims(x, rank).swapaxes(axis, rank), given)
    if form.open == 0:
        along = per_lane(partial(tangents, stacked=True), rank)
        results = along(problem, tape, [stack])[1].swapaxes(rank, rank + 1)
    else:
        marks = jax.tree.map(lambda _: True, like)
        results = shared_columns(problem, tape, form.slots[0], stack, marks, rank)
    return jax.tree.map(lambda x: x.swapaxes(axis, rank).squeeze(rank), results)
