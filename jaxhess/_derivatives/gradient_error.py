"""A gradient first tries the solve's own steps, and measures its error on them.

Its pass carries a second costate, for Σₙ σₙ₊₁·eₙ, where eₙ is a step's error estimate.
That gives the gradient's own error. Only if it is too large is the pass done again, on
subdivided steps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._problem.problem import Inputs
from .._solve.batches import batch_shape, fit
from .._solve.failures import OK, Status
from .._solve.replay import Path
from .._solve.tolerances import slack

Sweep = Callable[..., tuple[list[Inputs], Status, Array]]
"""(path, cotangents, like, rank, refined) ↦ the gradient, and its error unless
`refined` is None."""

# So many tolerances for each step may a gradient err by, before the pass is done again.
_SLACK = 3


def checked(
    sweep: Sweep, path: Path, cotangents: PyTree, like: Inputs, rank: int
) -> tuple[Inputs, Status, Array]:
    stepping = path.problem.stepping
    plain = path.is_recorded and path.problem.tableau is not None
    if not (plain and stepping.refines and stepping.derivative_tol is None):
        [gradient], status, t = sweep(path, cotangents, like, rank, None)
        return gradient, status, t

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        refined = carry[0] > 0
        (gradient, error), status, t = sweep(path, cotangents, like, rank, refined)
        done = refined | ~_too_coarse(path, cotangents, gradient, error, status, rank)
        return jnp.where(done, 2, 1), gradient, status, t

    t = jnp.zeros(batch_shape(path, rank), path.problem.dtype)
    blank = jax.tree.map(jnp.zeros_like, like), t.astype(jnp.int32), t
    return jax.lax.while_loop(lambda carry: carry[0] < 2, attempt, (0, *blank))[1:]


def _too_coarse(
    path: Path,
    cotangents: Array,
    gradient: Inputs,
    error: Inputs,
    status: Status,
    rank: int,
) -> Bool[Array, ""]:
    """Whether any entry errs by more than the steps' tolerances add up to."""
    rtol, atol = path.problem.stepping.derivative_tolerances
    steps = path.tape.mesh.steps.astype(path.problem.dtype)
    steps *= jnp.maximum(_SLACK, slack(path.problem))
    floor = steps * atol * abs(cotangents).sum((-2, -1))

    def exceeds(error: Array, gradient: Array, x: Array) -> Array:
        def summed(of_lanes: Array) -> Array:
            total = fit(of_lanes, jax.ShapeDtypeStruct(error.shape[:rank], error.dtype))
            return jnp.expand_dims(total, range(rank, error.ndim))

        allowed = summed(floor) / jnp.maximum(abs(fit(x, error)), 1)
        allowed += jnp.max(steps * rtol).astype(error.dtype) * abs(gradient)
        return ((summed(status != OK) == 0) & ~(abs(error) <= allowed)).any()

    inputs = path.problem.inputs.pick(gradient)
    verdicts = jax.tree.map(exceeds, error, gradient, inputs)
    return jnp.stack(jax.tree.leaves(verdicts)).any()
