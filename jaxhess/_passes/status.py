"""How a pass can fail, and what the user then sees."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._problem.stepping import Stepping

OK, STEP_CAP, UNDERFLOW, NON_FINITE, DRIFT = range(5)

_MESSAGES = {
    STEP_CAP: "reached the maximum number of steps. Raise `mxstep` or `max_steps`, "
    "loosen the tolerances or, if the system is stiff, use an implicit solver such as "
    "`diffrax.Kvaerno5()`.",
    UNDERFLOW: "could not find a step size that works. The solution may blow up, or "
    "the vector field may not be smooth. Check the model, or shorten the interval.",
    NON_FINITE: "met a NaN or an infinity. Check that the inputs are finite, and that "
    "the vector field and its derivatives are finite along the solution.",
    DRIFT: "drifted away from the forward solution: this system is unstable when "
    'integrated in reverse. Use states="auto" with a method other than "bp2" or '
    '"stacked".',
}

Status = Int[Array, "..."]


def fail_if(status: Status | int, condition: Array, code: Status | int) -> Status:
    """Record a failure, unless an earlier one stands."""
    return jnp.where((status == OK) & condition, code, status).astype(jnp.int32)


def check_finite(status: Status | int, values: PyTree) -> Status:
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(values)]
    return fail_if(status, ~jnp.stack(finite).all(), NON_FINITE)


def check_drift(
    status: Status,
    stepping: Stepping,
    steps: Array,
    *,
    start: PyTree,
    end: PyTree,
    known: PyTree,
) -> Status:
    """Compare a reconstruction, run from `start` to `end`, with the `known` end.

    Each step may err by the tolerance, and the flow may amplify that a hundredfold.
    Fixed steps have no tolerance; for them, and at most, a tenth of the state may go.
    """
    for blocks in zip(*map(jax.tree.leaves, (start, end, known)), strict=True):
        first, last, exact = blocks
        size = jnp.max(jnp.abs(jnp.stack([first, exact])), initial=0)
        allowed = size / 10 + 100 * stepping.atol
        if stepping.adaptive:
            tolerance = stepping.atol + stepping.rtol * size
            allowed = jnp.minimum(allowed, 100 * (steps + 10) * tolerance)
        status = fail_if(status, ~(jnp.abs(last - exact) <= allowed).all(), DRIFT)
    return status


def report(values: PyTree, status: Status, name: str, throw: bool) -> PyTree:
    """Raise if the pass failed or, with `throw=False`, turn its results into NaN.

    The axes of `status`, if any, are the leading axes of the values. A value that was
    summed over one of them is spoilt by any failure along it.
    """
    failed = status != OK
    if throw:
        messages = [f"jaxhess: the {name} {text}" for text in _MESSAGES.values()]
        index = jnp.maximum(jnp.max(status) - 1, 0)
        failed = eqx.branched_error_if(failed, failed.any(), index, messages)

    def blank(x: Array) -> Array:
        summed = [axis for axis in range(failed.ndim) if x.shape[axis] == 1]
        mask = failed.any(summed, keepdims=True)
        return jnp.where(jnp.expand_dims(mask, range(mask.ndim, x.ndim)), jnp.nan, x)

    return jax.tree.map(blank, values)
