"""Choose the passes that evaluate a form.

Few directions get a pass each. Many share one dense pass: the sensitivities at first
order, and the whole Hessian at second. A small problem needs no backward pass at all.
"""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._derivatives.costate import costate
from .._derivatives.directions import Request
from .._derivatives.implicit_hessian import implicit_hessian
from .._derivatives.paper.hessian_ode import hessian_ode_products
from .._derivatives.paper.reversal import reverse_costate
from .._derivatives.second_order import hessian_products
from .._derivatives.sensitivities import tangents
from .._derivatives.shared_columns import shared_columns
from .._problem.flatten import shapes_of, size_of
from .._problem.problem import Inputs
from .._solve.batches import (
    batch_shape,
    fit,
    in_chunks,
    per_lane,
    resized,
    unbatched,
)
from .form import Form, widest_axis
from .matrices import by_jacobian, by_matrix, by_second_sensitivities, by_units
from .separation import block_size, in_rows, row_by_row
from .sites import with_crossings

# The most entries that one array of a pass's own making should have.
_BUDGET = 2**21
# With so few derivatives in a lane, and in all lanes, a step is mostly overhead.
_FEW, _FEW_IN_ALL = 96, 2048
# A Hessian has the sensitivities anyway, so its gradient takes so many times more.
_IN_A_HESSIAN = 32
# From here on, the loss's curvature takes less memory in the steps than S would.
_FOLDS_FROM = 1


def evaluate(form: Form) -> PyTree:
    if not form.options.flow_curvature and (
        form.order > 2 or form.problem.stepping.implicit
    ):
        raise NotImplementedError(
            "flow_curvature=False needs an explicit solver, and its Hessian cannot be "
            "differentiated again. Use flow_curvature=True."
        )
    if block_size(form, widest_axis(form)[1]) < form.tape.ys.shape[-1]:
        return row_by_row(evaluate, form)
    form = with_crossings(form)
    crossings = form.problem.crossings
    if form.order == 1 and (_forward_pays(form) or _jacobian_pays(form)):
        return by_jacobian(form)
    if form.order == 2 and form.open != 0:
        axis, count = widest_axis(form, form.slots[0])
        request = Request(form.directions[0], form.like, form.rank, axis)
        arguments = form.problem, form.tape, form.slots[0], request
        if _forward_pays(form):
            return by_matrix(by_second_sensitivities, *arguments)
        if _shares_steps(form) and form.inputs <= count:
            own = form.problem.tableau is None or crossings.alter_steps
            return by_matrix(by_units if own else implicit_hessian, *arguments)
        if _dense_pays(form, count) and not (
            form.problem.stepping.implicit or form.timed or crossings.located
        ):
            if _hessian_ode_pays(form, request) and not crossings.blended:
                return hessian_ode_products(*arguments, form.options.flow_curvature)
            if form.problem.explicit_tableau:
                return hessian_products(*arguments)
    return _by_direction(form)


def has_own_sweep(form: Form) -> bool:
    """Whether a second-order form is one costate pass for each solve."""
    return (
        not form.timed
        and widest_axis(form)[0] is None
        and not (_forward_pays(form) or _dense_pays(form, 1))
    )


def evaluate_with_gradient(form: Form, cotangents: Array) -> PyTree:
    """Such a form plus the gradient for other cotangents, which joins its pass."""
    return _costate(with_crossings(form), [cotangents, form.slots[0]], form.like)


def takes_curvature(form: Form, directions: int, block: int) -> bool:
    """Whether such a form is instead a Hessian pass that the loss's curvature can join.

    A step then has a block for each pair of stages, in place of an output's S.
    """
    tableau, dim = form.problem.tableau, form.tape.ys.shape[-1]
    if tableau is None or tableau.gamma or form.problem.states == "reverse":
        return False
    if block < dim:
        shapes = eqx.filter_eval_shape(in_rows, shapes_of(form))
        return takes_curvature(shapes, directions, block)
    pairs = (tableau.b.size + 1) ** 2
    parameters = size_of(unbatched(form.like.params, form.rank))
    pays = parameters >= _FOLDS_FROM * pairs * dim and _dense_pays(form, directions)
    return pays and not with_crossings(form).problem.crossings.located


def evaluate_with_curvature(form: Form, curvature: Array) -> PyTree:
    """Such a form plus SᵀL S v, for the blocks of L."""
    if curvature.shape[-1] < form.tape.ys.shape[-1]:
        return row_by_row(evaluate_with_curvature, form, curvature)
    form, axis = with_crossings(form), widest_axis(form, form.slots[0], curvature)[0]
    request = Request(form.directions[0], form.like, form.rank, axis)
    return hessian_products(form.problem, form.tape, form.slots[0], request, curvature)


def _costate(form: Form, cotangents: list[Array], like: Inputs) -> Inputs:
    sweep = reverse_costate if form.problem.states == "reverse" else costate
    return sweep(form.problem, form.tape, cotangents, form.directions, like, form.rank)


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
    inputs = form.inputs
    carried = form.tape.ys.shape[-1] * math.comb(inputs + form.order - 1, form.order)
    few = min(_FEW, _FEW_IN_ALL / max(_solves(form), 1))
    if (
        (form.order, form.open) == (1, 1)
        and form.differentiated
        and _shares_steps(form)
    ):
        few = _FEW * _IN_A_HESSIAN
    return carried <= few and _outputs(form) * inputs**form.order <= _BUDGET


def _shares_steps(form: Form) -> bool:
    """Whether directions are better stacked, so that they share a step's inverses."""
    problem = form.problem
    own = form.options.method in ("auto", "dp") and problem.states != "reverse"
    return problem.stepping.implicit and own and not form.timed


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


def _by_direction(form: Form) -> PyTree:
    axis, size = widest_axis(form)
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
    axis, _ = widest_axis(whole, form.slots[0])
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
