"""A gradient first tries the solve's own steps, and measures its error on them.

Its pass carries a second costate, for Σₙ σₙ₊₁·eₙ, where eₙ is a step's error estimate.
That gives the gradient's own error. Only if it is too large is the pass done again, on
subdivided steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._problem.problem import Inputs
from .._solve.batches import batch_shape, fit, for_leaf
from .._solve.failures import OK, Status
from .._solve.replay import Path
from .._solve.tolerances import tolerances_in_all
from .._tracing.kinks import looks_up_by_time


class Swept(NamedTuple):
    gradients: list[Inputs]
    """The gradient and, unless `refined` is None, its error."""
    status: Status
    t: Array
    peak: Inputs | None = None
    """The largest that each entry's sum has been on the way, if that is known."""


Sweep = Callable[..., Swept]
"""A function of (path, cotangents, like, rank, refined)."""


def checked(
    sweep: Sweep, path: Path, cotangents: PyTree, like: Inputs, rank: int
) -> tuple[Inputs, Status, Array]:
    stepping = path.problem.stepping
    plain = path.is_recorded and path.problem.tableau is not None
    if not (plain and stepping.refines and stepping.derivative_tol is None):
        [gradient], status, t, _ = sweep(path, cotangents, like, rank, None)
        return gradient, status, t

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        refined = carry[0] > 0
        swept = sweep(path, cotangents, like, rank, refined)
        done = refined | ~_too_coarse(path, cotangents, swept, rank)
        return jnp.where(done, 2, 1), swept.gradients[0], swept.status, swept.t

    t = jnp.zeros(batch_shape(path, rank), path.problem.dtype)
    blank = jax.tree.map(jnp.zeros_like, like), t.astype(jnp.int32), t
    return jax.lax.while_loop(lambda carry: carry[0] < 2, attempt, (0, *blank))[1:]


def _too_coarse(
    path: Path, cotangents: Array, swept: Swept, rank: int
) -> Bool[Array, ""]:
    """Whether an array errs by more than the steps' tolerances add up to.

    As for a state, its entries' root mean square counts. But where each acts at a time
    of its own, so does each entry.
    """
    one_at_a_time = looks_up_by_time(path.problem.field, path.probes[0].params)
    rtol, atol = path.problem.stepping.derivative_tolerances
    steps = tolerances_in_all(path.problem, path.tape.mesh.steps, path.tape.reached)
    (gradient, error), status, _, peak = swept
    floor = steps * atol * abs(cotangents).sum((-2, -1))

    def exceeds(error: Array, gradient: Array, x: Array) -> Array:
        def summed(of_lanes: Array) -> Array:
            total = fit(of_lanes, jax.ShapeDtypeStruct(error.shape[:rank], error.dtype))
            return jnp.expand_dims(total, range(rank, error.ndim))

        allowed = summed(floor) / jnp.maximum(abs(fit(x, error)), 1)
        relative = for_leaf(jnp.max, steps * rtol, error)
        allowed += relative.astype(error.dtype) * abs(gradient)
        squares = jnp.where(error == 0, 0, (error / allowed) ** 2)
        if not one_at_a_time:
            entries = max(math.prod(error.shape[rank:]), 1)
            squares = squares.sum(range(rank, error.ndim), keepdims=True) / entries
        return ((summed(status != OK) == 0) & ~(squares <= 1)).any()

    inputs = path.problem.inputs.pick(gradient)
    verdicts = jax.tree.map(exceeds, error, peak or gradient, inputs)
    return jnp.stack(jax.tree.leaves(verdicts)).any()
