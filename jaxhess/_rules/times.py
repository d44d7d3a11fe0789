"""Derivatives in the start time and the output times.

Moving a time by δ composes the solve with the flow over an interval of length δ. The
derivatives are taken at δ = 0, where a Taylor polynomial of the form's order is exact.
So no pass needs to know about them.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._passes.lanes import fit, per_lane, unbatched
from .._problem.problem import Inputs, Problem
from .form import Form
from .options import Options

Attach = Callable[[Problem, Array, Options], Array]


def evaluate_with_times(form: Form, attach: Attach) -> PyTree:
    """Evaluate a form through the solve at fixed times that `attach` gives."""
    like = unbatched(form.like, form.rank)

    def one_lane(form: Form) -> PyTree:
        inputs = form.problem.inputs
        derivative = partial(_retimed, form, attach)
        for direction in form.directions:
            derivative = partial(_along, derivative, direction)
        if form.open == 0:
            return derivative(inputs)
        _, pull = jax.vjp(
            lambda x: derivative(eqx.combine(x, inputs)), _pick(inputs, like)
        )
        return pull(form.slots[0])[0]

    return fit(per_lane(one_lane, form.rank)(form.arrays()), form.like)


def _along(fn: Callable[[Inputs], Array], direction: Inputs, inputs: Inputs) -> Array:
    free = _pick(inputs, direction)
    return jax.jvp(lambda x: fn(eqx.combine(x, inputs)), (free,), (direction,))[1]


def _pick(inputs: Inputs, like: Inputs) -> Inputs:
    return jax.tree.map(lambda x, mark: None if mark is None else x, inputs, like)


def _retimed(form: Form, attach: Attach, inputs: Inputs) -> Float[Array, "outputs dim"]:
    fixed, moved = form.problem.inputs.ts, inputs.ts
    problem = form.problem.with_inputs(params=inputs.params)
    flow = partial(_taylor_flow, problem, form.order)
    y0 = flow(inputs.y0, moved[0], fixed[0])
    ys = attach(problem.with_inputs(y0=y0), form.ys, form.options)
    return jax.vmap(flow)(ys, fixed[1:], moved[1:])


def _taylor_flow(problem: Problem, order: int, y: Array, t: Array, end: Array) -> Array:
    """Σⱼ (end − t)ʲ/j! · dʲy/dtʲ, up to j = order."""

    def time_derivative(
        fn: Callable[[Array, Array], Array], t: Array, y: Array
    ) -> Array:
        return jax.jvp(fn, (t, y), (jnp.ones_like(t), problem.rate(t, y)))[1]

    total, coefficient, derivative = y, 1, problem.rate
    for power in range(1, order + 1):
        coefficient = coefficient * (end - t) / power
        total = total + coefficient * derivative(t, y)
        derivative = partial(time_derivative, derivative)
    return total
