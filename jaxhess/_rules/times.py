"""Derivatives of an adaptive solve in its start time and its output times.

Moving a time by δ composes the solve with the flow over an interval of length δ. The
derivatives are taken at δ = 0, where a glide of the form's order is exact. So no pass
needs to know about them.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.problem import Inputs, Problem
from .._solve.batches import fit, per_lane, unbatched
from .._solve.failures import OK, check_finite, report
from .._solve.glides import glide
from .._solve.tape import Tape
from .fast_modes import heeding_fast_modes
from .form import Form
from .options import Options
from .outputs import inside, map_outputs

Attach = Callable[[Problem, Tape, Options, bool], Array]


def evaluate_with_times(form: Form, attach: Attach) -> PyTree:
    """Evaluate a form through the solve at fixed times that `attach` gives."""
    form, like = heeding_fast_modes(form), unbatched(form.like, form.rank)

    def one_lane(form: Form) -> PyTree:
        inputs = form.problem.inputs
        derivative = partial(_retimed, form, attach)
        for direction in form.directions:
            derivative = partial(_along, derivative, direction)
        if form.open == 0:
            result = derivative(inputs)
        else:
            free = inputs.pick(like)
            _, pull = jax.vjp(lambda x: derivative(eqx.combine(x, inputs)), free)
            result = pull(form.slots[0])[0]
        status = check_finite(OK, result)
        return report(result, status, inputs.ts[0], "time derivative", form.problem)

    return fit(per_lane(one_lane, form.rank)(form.arrays()), form.like)


def _along(fn: Callable[[Inputs], Array], direction: Inputs, inputs: Inputs) -> Array:
    free = inputs.pick(direction)
    return jax.jvp(lambda x: fn(eqx.combine(x, inputs)), (free,), (direction,))[1]


def _retimed(form: Form, attach: Attach, inputs: Inputs) -> Float[Array, "outputs dim"]:
    fixed, moved = form.problem.inputs.ts, inputs.ts
    problem = form.problem.with_inputs(params=inputs.params)
    moves = (jnp.int32(v.ts != 0) for v in form.directions if v.ts is not None)
    movers = sum(moves, jnp.zeros(fixed.shape, jnp.int32))
    twice = movers + int(form.open != 0) >= 2

    def flow(twice: Array, y: Array, t: Array, length: Array) -> Array:
        return glide(partial(_rate, problem, twice), form.order, t, y, length)

    ts, shifts = inside(form.problem), moved - fixed
    y0 = flow(twice[0], inputs.y0, ts[0] + shifts[0], -shifts[0])
    # A first derivative within a higher one must resolve kinks, as a gradient need not.
    higher = form.differentiated or form.order > 1
    ys = attach(problem.with_inputs(y0=y0), form.tape, form.options, higher)
    felt = movers[1:] > 0 if form.open == 0 else (form.slots[0] != 0).any(-1)
    return map_outputs(flow, felt, ys, twice[1:], ys, ts[1:], shifts[1:])


def _rate(problem: Problem, twice: Array, t: Array, y: Array) -> Array:
    """F, with derivatives in t only at a time that moves twice.

    Elsewhere they are multiplied by zero, but may be infinite, as that of √t is at 0.
    """
    still, ts = jax.lax.stop_gradient, problem.inputs.ts
    safe = jnp.where(twice, t, (ts[0] + ts[-1]) / 2)
    change = problem.rate(safe, y) - problem.rate(still(safe), y)
    return problem.rate(still(t), y) + jnp.where(twice, change, 0)
