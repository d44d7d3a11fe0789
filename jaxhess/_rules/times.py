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
from .._tracing.branches import branches_of
from .form import Form
from .options import Options

Attach = Callable[[Problem, Tape, Options], Array]

# More outputs than this, as from `SaveAt(steps=...)`, are moved in batches.
_AT_ONCE = 1024


def evaluate_with_times(form: Form, attach: Attach) -> PyTree:
    """Evaluate a form through the solve at fixed times that `attach` gives."""
    like = unbatched(form.like, form.rank)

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
    movers = sum(jnp.int32(v.ts != 0) for v in form.directions if v.ts is not None)
    twice = jnp.broadcast_to(movers + int(form.open != 0) >= 2, fixed.shape)

    # Where the field jumps at one of these times, the solve has felt only one side.
    inwards = jnp.where(fixed > fixed[0], -1, 1) * problem.stepping.instant(fixed)
    inside = fixed + inwards if branches_of(problem.field).sites else fixed

    def flow(twice: Array, y: Array, t: Array, length: Array) -> Array:
        return glide(partial(_rate, problem, twice), form.order, t, y, length)

    shifts = moved - fixed
    y0 = flow(twice[0], inputs.y0, inside[0] + shifts[0], -shifts[0])
    ys = attach(problem.with_inputs(y0=y0), form.tape, form.options)
    rows = twice[1:], ys, inside[1:], shifts[1:]
    if len(ys) <= _AT_ONCE:
        return jax.vmap(flow)(*rows)
    one = jax.checkpoint(lambda row: flow(*row))  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.map(one, rows, batch_size=_AT_ONCE // 8)


def _rate(problem: Problem, twice: Array, t: Array, y: Array) -> Array:
    """F, with derivatives in t only at a time that moves twice.

    Elsewhere they are multiplied by zero, but may be infinite, as that of √t is at 0.
    """
    still, ts = jax.lax.stop_gradient, problem.inputs.ts
    safe = jnp.where(twice, t, (ts[0] + ts[-1]) / 2)
    change = problem.rate(safe, y) - problem.rate(still(safe), y)
    return problem.rate(still(t), y) + jnp.where(twice, change, 0)
