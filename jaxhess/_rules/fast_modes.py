"""What a fast mode, of rate λ, does to an n-th derivative in a time.

At the start it gives terms of size λⁿ, which then decay or cancel, so the passes need
a finer tolerance. At an output it magnifies the solve's own error by λⁿ, which no pass
can mend.
"""

import dataclasses
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.problem import Problem
from .._solve.batches import batch_shape, per_lane
from .._solve.failures import warn_if
from .._solve.tape import Tape
from .._solve.tolerances import fair_part
from .form import Form
from .outputs import inside, map_outputs

Rate = Callable[[Array, Array], Array]

# The start's terms may cost a result so many tolerances.
_COST = 10
# The finest tolerance, in rounding units, that steps can meet in a stiff field.
_FINEST = 30
# A fast mode within so many tolerances of zero is the solve's error.
_NOISE = 30
# A mode is fast if so many of its lifetimes have passed.
_FAST = 10
_AT_THE_START = (
    "jaxhess: the system is too stiff for this derivative in its start time, which may "
    "be far off: the fast transient gives terms that cancel beyond the precision of "
    "the steps. Use float64 and a solver of high order, or start after the transient."
)
_AT_AN_OUTPUT = (
    "jaxhess: the system is too stiff for this derivative in an output time, which may "
    "be far off: the fast rates magnify the solve's error there. Tighten the "
    "tolerances, in float64, or solve over a fixed span with time rescaled."
)


def heeding_fast_modes(form: Form) -> Form:
    """With the tolerance that its start needs. It warns where that is not enough."""
    if not form.problem.stepping.adaptive:
        return form
    order = sum(slot.timed for slot in form.slots[1:])
    judge = per_lane(partial(_judged, order), form.rank)
    rtol, at_start, at_outputs = judge(form.problem, form.tape, _moved(form))
    # Reverse mode alone does not show whether anything moves the start.
    if any(direction.timed for direction in form.directions):
        warn_if(at_start, _AT_THE_START)
    warn_if(at_outputs, _AT_AN_OUTPUT)
    return dataclasses.replace(form, problem=form.problem.with_stepping(rtol=rtol))


def _moved(form: Form) -> Bool[Array, "*lanes times"]:
    """The times that matter. Directions must still share their solve's tolerance."""
    solves = batch_shape((form.problem, form.tape), form.rank)
    shared = [axis for axis, size in enumerate(solves) if size == 1]
    masks = [v.ts != 0 for v in form.directions if v.ts is not None]
    if form.open != 0:
        read = (form.slots[0] != 0).any(-1)
        masks.append(jnp.concatenate([read.any(-1, keepdims=True), read], -1))
    return reduce(jnp.logical_and, (x.any(shared, keepdims=True) for x in masks))


def _judged(
    order: int, problem: Problem, tape: Tape, moved: Array
) -> tuple[Float[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    stepping, ts = problem.stepping, problem.inputs.ts
    ys = jnp.vstack([problem.inputs.y0, tape.ys])
    measure, blank = (
        partial(_size_and_error, problem, order),
        jnp.zeros((len(ts), 2), ts.dtype),
    )
    sizes, errors = map_outputs(
        measure, moved | (ts > ts[0]), blank, inside(problem), ys
    ).T
    # Errors count beside the sound derivatives, or else those of a slow change.
    later, span = ts > ts[0], jnp.minimum(ts[-1], tape.reached) - ts[0]
    sound = jnp.max(sizes - 2 * errors, where=later, initial=0)
    scale = jnp.maximum(_peak(ys) / span**order, sound)
    gain = jnp.where(moved[0] & (scale > 0), sizes[0] / scale, 0)

    # Steps may shrink tenfold.
    finest = stepping.rtol / 10**stepping.error_order
    finest = jnp.maximum(finest, _FINEST * stepping.epsilon)
    rtol = jnp.minimum(jnp.maximum(stepping.rtol * _COST / gain, finest), stepping.rtol)
    if stepping.derivative_tol is not None:
        rtol = stepping.rtol
    held = jnp.maximum(*problem.with_stepping(rtol=rtol).stepping.derivative_tolerances)
    fair = fair_part(stepping)
    return rtol, held * gain > fair, (moved & later & (errors > fair * scale)).any()


def _size_and_error(
    problem: Problem, order: int, t: Array, y: Array
) -> Float[Array, "2"]:
    """Of dⁿy/dtⁿ. A fast mode that spoils it shows in the next derivative."""
    derivative = reduce(
        lambda fn, _: _along_flow(problem, fn), range(order - 1), problem.rate
    )
    value, following = jax.jvp(
        derivative, (t, y), (jnp.ones_like(t), problem.rate(t, y))
    )
    # Two products with F_y bring out the fastest mode.
    _, slope = jax.linearize(partial(problem.rate, t), y)
    once = slope(following)
    rate = _peak(slope(once / _peak(once)))
    error = once / rate / rate
    tolerance = problem.stepping.state_atol + problem.stepping.rtol * abs(y)
    is_noise = jnp.mean((error / rate**order / tolerance) ** 2) < _NOISE**2
    is_noise &= rate * (t - problem.inputs.ts[0]) > _FAST
    return jnp.stack([_peak(value), jnp.where(is_noise, _peak(error), 0)])


def _along_flow(problem: Problem, fn: Rate) -> Rate:
    return lambda t, y: jax.jvp(fn, (t, y), (jnp.ones_like(t), problem.rate(t, y)))[1]


def _peak(x: Array) -> Float[Array, ""]:
    return jnp.max(abs(x), where=jnp.isfinite(x), initial=0)
