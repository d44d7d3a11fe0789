"""How a pass can fail, and what the user then sees."""

import dataclasses
import logging
import math
import warnings
from functools import partial
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._problem.problem import Problem
from .._tracing.host import on_host, with_named_errors
from .._tracing.kinks import switch_names
from .batches import for_leaf, mesh_of

OK, STEP_CAP, UNDERFLOW, NON_FINITE, DRIFT, STIFF, STEEP, CHATTER = range(8)
HALTED = 8
"""No failure, but the end of a solve that an event has stopped."""

_DO_NOT_REVERSE = (
    'Use states="auto" or "stored", with a method other than "bp2" or "stacked".'
)
_CAUSES = {
    STEP_CAP: "reached the maximum number of solver steps at t = {t}. Raise `mxstep` "
    "or `max_steps`, loosen the tolerances or, if the system is stiff, use an "
    "implicit solver such as `jaxhess.Rodas5P()`.",
    UNDERFLOW: "met step size underflow at t = {t}. The solution may blow up there, or "
    "the vector field may not be smooth. Check the model, or end the solve earlier.",
    NON_FINITE: "met a non-finite value (NaN or infinity) at t = {t}. Check that the "
    "inputs are finite, and the vector field and its derivatives along the solution.",
    DRIFT: "had drifted away from the known states by t = {t}: reverse integration is "
    "unstable for this system. " + _DO_NOT_REVERSE,
    STIFF: "found the system stiff at t = {t}: an explicit solver would need over "
    "100,000 more steps. Use an implicit solver such as `jaxhess.Rodas5P()`, or set "
    "`mxstep` or `max_steps` to go on regardless.",
    STEEP: "is infinite, since it moves a state or parameter that is zero under a root "
    "or a fractional power. Hold that fixed, or start it above zero.",
    CHATTER: "found the solution sliding along the switch in {switch}, or its "
    "crossings piling up, from t = {t}. It has no derivative there. End the solve "
    "before that by a `diffrax.Event`, or smooth the switch, as by `jnp.tanh`.",
}
# A reversal can blow up before it reaches a known state, where its drift would show.
_IN_REVERSE = (
    " But this pass integrates the states in reverse, which is the likelier cause, "
    "since the forward solve got through. " + _DO_NOT_REVERSE
)
_IN_A_DERIVATIVE = (
    " Or a derivative that starts from zero is too large for `atol`, as happens with "
    "extreme units: rescale the states and parameters, or raise `derivative_tol`."
)
_IF_SMALL = " Or `atol` is too large for a small state, which then strays: lower it."
_OR_GO_ON = " With `throw=False`, a failure gives NaN and no error."

Status = Int[Array, "..."]


def fail_if(
    status: Status | int, condition: Array | bool, code: Status | int
) -> Status:
    """Record a failure, unless an earlier one stands."""
    return jnp.where((status == OK) & condition, code, status).astype(jnp.int32)


def check_finite(status: Status | int, values: PyTree, rank: int = 0) -> Status:
    """With `rank` batch axes, a sum is blamed on no lane if one has failed."""
    finite, failed = jnp.asarray(True), jnp.asarray(status != OK)
    for x in jax.tree.leaves(values):
        sound = jnp.isfinite(x).all(range(rank, jnp.ndim(x)))
        summed = [axis for axis in range(rank) if x.shape[axis] == 1]
        finite &= sound | failed.any(summed, keepdims=True) if summed else sound
    return fail_if(status, ~finite, NON_FINITE)


@dataclasses.dataclass(frozen=True)
class _Messages:
    """Equinox picks a message by one integer, which so carries time and cause."""

    name: str
    reverses: bool = False
    switch: str = ""

    @staticmethod
    def index(status: Status, t: Array) -> Int[Array, ""]:
        bits = jax.lax.bitcast_convert_type(t.astype(jnp.float32), jnp.uint32)
        index = (bits >> 4 << 3).astype(jnp.int32) | status
        return jnp.max(jnp.where(status == OK, 0, index), initial=0)

    def __getitem__(self, index: int) -> str:
        t = np.uint32(index >> 3 << 4).view(np.float32) + 0.0
        cause = _CAUSES[index & 7].format(t=f"{t:.5g}", switch=self.switch)
        if self.reverses and index & 7 != DRIFT:
            cause += _IN_REVERSE
        elif self.name == "forward solve":
            cause += _IF_SMALL if index & 7 in (UNDERFLOW, NON_FINITE, STIFF) else ""
        elif index & 7 in (UNDERFLOW, STEP_CAP):
            cause += _IN_A_DERIVATIVE
        return f"jaxhess: the {self.name} {cause}{_OR_GO_ON}"


def report(
    values: PyTree,
    status: Status,
    t: Array,
    name: str,
    problem: Problem,
    reverses: bool = False,
) -> PyTree:
    """Raise if the pass failed at time `t` or, with `throw=False`, give NaN results.

    The axes of `status`, if any, are the leading axes of the values. A value that was
    summed over one of them is spoilt by any failure along it.
    """
    failed = status != OK
    if problem.throw:
        index = _Messages.index(status, problem.stepping.direction * t)
        messages = _Messages(name, reverses, switch_names(problem.field))
        failed &= raise_if(failed.any(), index, messages, (values, problem))
    return jax.tree.map(
        lambda x: jnp.where(for_leaf(jnp.any, failed, x), jnp.nan, x), values
    )


def as_if_infinite(steep: float) -> float:
    """How large a value is once the stand-in for an infinite slope has entered it."""
    return steep**0.8


def report_steepness(
    values: PyTree, problem: Problem, steep: float, rank: int
) -> PyTree:
    """Fail where the stand-in for a power's infinite slope has entered the values."""
    if steep == math.inf:
        return values
    sizes = jax.tree.map(lambda x: abs(x).astype(float), values)
    capped = jax.tree.map(
        lambda x: jnp.where(x > as_if_infinite(steep), jnp.inf, 0), sizes
    )
    sound = jnp.full((1,) * rank, OK, jnp.int32)
    status = fail_if(sound, check_finite(sound, capped, rank) != OK, STEEP)
    return report(values, status, jnp.zeros((), problem.dtype), "derivative", problem)


def warn_if(condition: Array, message: str, kind: type[Warning] = UserWarning) -> None:
    """Warn when the program runs, if the condition holds in any lane."""
    holds = eqxi.unvmap_any(condition.any())
    warn = partial(_warn, message, kind)
    jax.lax.cond(holds, lambda: on_host(warn, holds), lambda: None)


def _warn(message: str, kind: type[Warning], holds: np.ndarray) -> None:
    if holds:
        warnings.warn(message, kind, stacklevel=1)


def raise_if(
    condition: Bool[Array, ""], index: Array | int, messages: Any, inputs: PyTree
) -> Bool[Array, ""]:
    """Raise `messages[index]`, or return a flag that the results must depend on.

    If the inputs are on a mesh it is only logged, since a device that raised would
    leave the others waiting. The flag then says whether it was.
    """
    # One flag for the whole batch, since devices gather whatever is checked.
    alarm, index = eqxi.unvmap_any(condition), eqxi.unvmap_max(jnp.int32(index))
    if mesh_of(inputs) is None:
        return with_named_errors(eqx.branched_error_if, alarm, alarm, index, messages)

    def log(index: np.ndarray) -> np.bool:
        logging.getLogger("jaxhess").error(
            "%s The results are NaN.", messages[int(index)].removesuffix(_OR_GO_ON)
        )
        return np.True_

    flag = jax.ShapeDtypeStruct((), bool)
    return jax.lax.cond(
        alarm, lambda: jax.pure_callback(log, flag, index), lambda: alarm
    )
