"""Choose the passes that evaluate a form.

Few directions get a pass each. Many share one dense pass: the sensitivities at first
order, and the Hessian ODE at second. A small problem needs no backward pass at all.
"""

import math
from functools import partial

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._passes.costate import costate
from .._passes.forward import tangent
from .._passes.hessian_ode import contract
from .._passes.lanes import batch_shape, fit, in_chunks, per_lane, resized, unbatched
from .._passes.products import forward_products, hessian_products
from .._passes.request import Request
from .._passes.sensitivities import sensitivities
from .._problem.flatten import shapes_of, size_of
from .._problem.problem import Inputs, Problem
from .form import Form

# The most entries that one array of a pass's own making should have.
_BUDGET = 2**21
# With so few derivatives in a lane, and in all lanes, a step is mostly overhead.
_FEW, _FEW_IN_ALL = 96, 2048
# An implicit backward pass is dearer: it resolves a transient after every output.
_FEW_IF_IMPLICIT = 8192


def evaluate(form: Form) -> PyTree:
    if form.order == 0:
        return fit(form.ys, form.like)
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
        cotangents = form.slots[0]
        axis, count = _widest_axis(form, cotangents)
        request = Request(form.directions[0], form.like, form.rank, axis)
        if _forward_pays(form):
            return forward_products(form.problem, form.ys, cotangents, request)
        if _dense_pays(form, count) and not form.problem.stepping.implicit:
            curved = form.options.flow_curvature
            return hessian_products(form.problem, form.ys, cotangents, request, curved)
    return _by_direction(form)


def has_own_sweep(form: Form) -> bool:
    """Whether a second-order form is one costate pass for each solve."""
    return (
        all(slot.ts is None for slot in form.slots[1:])
        and _widest_axis(form)[0] is None
        and not (_forward_pays(form) or _dense_pays(form, 1))
    )


def evaluate_with_gradient(form: Form, cotangents: Array) -> PyTree:
    """Such a form plus the gradient for other cotangents, which joins its pass."""
    pairs = [cotangents, form.slots[0]]
    return costate(form.problem, form.ys, pairs, form.directions, form.like, form.rank)


def _widest_axis(form: Form, *fixed: PyTree) -> tuple[int | None, int]:
    """The longest batch axis that the solve and `fixed` share and no result sums."""
    shared = batch_shape((form.problem, form.ys, fixed), form.rank)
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
    return directions >= max(form.ys.shape[-1], 2)


def _forward_pays(form: Form) -> bool:
    """Whether all the derivatives of the form's order are few enough to carry along."""
    if form.options.method != "auto" or form.problem.states != "auto":
        return False
    inputs = size_of(eqx.combine(*unbatched(form.slots[1:], form.rank)))
    stored = _solves(form) * size_of(unbatched(form.ys, form.rank)) * inputs**form.order
    carried = form.ys.shape[-1] * math.comb(inputs + form.order - 1, form.order)
    if form.problem.stepping.implicit:
        return stored <= _BUDGET and carried <= _FEW_IF_IMPLICIT
    return stored <= _BUDGET and carried <= min(
        _FEW, _FEW_IN_ALL / max(_solves(form), 1)
    )


def _solves(form: Form) -> int:
    return math.prod(batch_shape((form.problem, form.ys), form.rank))


def _jacobian_pays(form: Form) -> bool:
    solves = _solves(form)
    directions = math.prod(batch_shape(form, form.rank)) // max(solves, 1)
    columns = size_of(unbatched(form.slots[1], form.rank))
    entries = solves * size_of(unbatched(form.ys, form.rank)) * columns
    fits = entries <= _BUDGET or columns <= 4 * directions
    return fits and directions > 1 and _dense_pays(form, directions)


@eqx.filter_jit
def _jacobians(problem: Problem, ys: Array, marks: Inputs, rank: int) -> Inputs:
    """Jitted so that a tangent and a costate trace it once, and XLA runs it once."""
    return per_lane(partial(sensitivities, like=marks), rank)(problem, ys)


def _by_jacobian(form: Form) -> PyTree:
    cotangent, direction = form.slots
    jacobians = _jacobians(
        form.problem, form.ys, jax.tree.map(lambda _: True, direction), form.rank
    )

    def push(direction: Inputs) -> Array:
        outputs = per_lane(contract, form.rank)(jacobians, direction)
        return fit(outputs, shapes_of(cotangent))

    if form.open == 0:
        return push(direction)
    return jax.linear_transpose(push, direction)(cotangent)[0]


def _by_direction(form: Form) -> PyTree:
    axis, size = _widest_axis(form)
    if axis is None or batch_shape(form.arrays(), form.rank)[axis] == 1:
        return _lifted_pass(form.arrays(), form.like)

    def evaluate_chunk(arrays: Form) -> PyTree:
        length = batch_shape(arrays, form.rank)[axis]
        return _lifted_pass(arrays, resized(form.like, axis, length))

    state = 2**form.order * form.ys.shape[-1] + size_of(unbatched(form.like, form.rank))
    lanes = math.prod(batch_shape(form, form.rank)) // size
    chunk = max(_BUDGET // max(16 * state * lanes, 1), 1)
    return in_chunks(evaluate_chunk, form.arrays(), axis, size, chunk)


def _lifted_pass(form: Form, like: PyTree) -> PyTree:
    """One pass in each lane, on the problem lifted along the lane's directions."""
    problem, ys, directions = form.problem, form.ys, form.directions
    if form.open == 0:
        return fit(per_lane(tangent, form.rank)(problem, ys, directions), like)
    return costate(problem, ys, [form.slots[0]], directions, like, form.rank)
