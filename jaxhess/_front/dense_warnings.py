"""Warnings for the derivatives of dense output, which are only the interpolant's."""

from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.flatten import unpack
from .._problem.problem import Problem
from .._solve.failures import warn_if
from .._solve.tolerances import fair_part, probe_direction
from .._tracing.branches import branches_of
from .._tracing.closures import Traced
from .._tracing.kinks import KinkWarning, crosses
from .._tracing.lasting import with_lasting_rule
from .._tracing.rows import row
from .._tracing.sites import Site
from .step_log import Log, warn_if_differentiated

# In a smaller share of the solve's span, a reading is unlikely to fall.
_SLIGHT = 1e-3
_TOO_LONG = (
    "jaxhess: the solve's steps are too long for the derivatives of its dense output, "
    "as happens near an equilibrium. Use `SaveAt(ts=...)`, or limit them by `dtmax`."
)
_IN_TIME = (
    "jaxhess: a second derivative of dense output in a time has only the accuracy of "
    "the interpolant's curvature, which the tolerances do not control. Use "
    "`SaveAt(ts=...)`, whose derivatives in all times are the solution's."
)
_CROSSES = (
    "jaxhess: this derivative of dense output is wrong at times within a step that "
    "crosses {}. Use `SaveAt(ts=...)`."
)


def with_warnings(
    problem: Problem, log: Log, count: Array, ts: Array, dense: Array
) -> tuple[Float[Array, " steps+1"], Float[Array, "steps size"]]:
    """For adaptive steps' bounds and dense output, whose rows start with their ends."""
    dense = warn_if_differentiated(_TOO_LONG, dense, _too_long(problem, log, count))
    if branches_of(problem.field).sites:
        ys = jnp.stack([log.ys, dense[:, : log.ys.shape[1]]], axis=1)
        steps, params = jax.lax.stop_gradient((log.times, ys)), problem.inputs.params
        watch = partial(_uncrossed, problem.field, 1, (False,) * len(params))
        dense = with_lasting_rule(watch, dense, params, steps, count)
    # The bounds slide past the times that are read.
    return with_lasting_rule(_unmoved, ts), dense


def _too_long(problem: Problem, log: Log, count: Array) -> Bool[Array, ""]:
    problem, log = jax.lax.stop_gradient((problem, log))
    if problem.own_steps is None or not problem.stepping.refines:
        return jnp.asarray(False)

    def look(index: Array, found: Array) -> Array:
        return found | _errs_at_rest(problem, *row(log, index)[:2])

    return jax.lax.fori_loop(0, count, look, jnp.asarray(False))


def _errs_at_rest(problem: Problem, times: Array, y: Array) -> Bool[Array, ""]:
    """Whether a step errs by a fair part of a derivative along a probe."""
    own, stepping = problem.own_steps, problem.stepping
    assert own is not None
    # The others are the solver's, such as its tableau.
    moves = cast(Traced, problem.field).reads
    params, fixed = eqx.partition(problem.inputs.params, moves)

    def take(y: Array, params: PyTree) -> tuple[Array, Array]:
        params = eqx.combine(params, fixed)
        memory, flags = own.start(*times, y, params)
        return own.step(*times, jnp.asarray(True), flags, y, memory, params)[0][::2]

    probe = unpack(probe_direction((y, params), y.dtype, 0), (y, params))
    (_, own_error), (change, error) = jax.jvp(take, (y, params), probe)
    # Where stability limits the steps, a probe errs too, but no real derivative does.
    rests = (
        abs(own_error) <= 1e-4 * (stepping.state_atol + stepping.rtol * abs(y))
    ).all()
    size = jnp.maximum(abs(change).max(), abs(probe[0]).max())
    return rests & (abs(error).max() > 10 * fair_part(stepping) * size)


@jax.custom_jvp
def _unmoved(ts: Array) -> Array:
    return ts


@_unmoved.defjvp
def _moved_once(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return warn_if_differentiated(_IN_TIME, primals[0], jnp.asarray(True)), tangents[0]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _uncrossed(
    field: Any, order: int, marks: tuple[bool, ...], dense: Array, *_: PyTree
) -> Array:
    """Its derivative is the `order`-th. The earlier ones move the marked parameters."""
    return dense


@partial(_uncrossed.defjvp, symbolic_zeros=True)
def _warn_of_crossings(
    field: Any, order: int, marks: tuple[bool, ...], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    pairs = zip(marks, tangents[1], strict=True)
    marks = tuple(mark or not isinstance(x, SymbolicZero) for mark, x in pairs)

    def counts(site: Site) -> bool:
        is_missed = site.locatable and not site.is_stop and order > site.continuous
        return is_missed and site.moves(marks)

    if names := {f"`{x.name}`" for x in branches_of(field).sites if counts(x)}:
        matters = _crosses_for_long(field, counts, *jax.lax.stop_gradient(primals[1:]))
        warn_if(matters, _CROSSES.format(" or ".join(sorted(names))), KinkWarning)
    if order == 2:
        return primals[0], tangents[0]
    watch = partial(_uncrossed, field, 2, marks)
    return with_lasting_rule(watch, *primals), tangents[0]


def _crosses_for_long(
    field: Any, counts: Any, params: PyTree, steps: tuple[Array, Array], count: Array
) -> Bool[Array, ""]:
    def add(index: Array, total: Array) -> Array:
        ts, ys = row(steps, index)
        return total + jnp.where(
            crosses(field, counts, ts, ys, params), ts[1] - ts[0], 0
        )

    span = row(steps[0], count - 1)[1] - steps[0][0, 0]
    return jax.lax.fori_loop(0, count, add, jnp.zeros_like(span)) > _SLIGHT * abs(span)
