"""Give a solve's outputs the derivative rules that the current options ask for."""

import dataclasses

import jax
from jaxtyping import Array, Float

from .._problem.problem import Problem
from . import options
from .drift import record_drift
from .kinks import switches_in_time
from .primitive import attach
from .reversal import attach_by_reversal


def differentiable(
    problem: Problem, ys: Float[Array, "outputs dim"], mean_dt: Array
) -> Float[Array, "outputs dim"]:
    chosen, ys = options.current.value, jax.lax.stop_gradient(ys)
    mean_dt = jax.lax.stop_gradient(mean_dt).astype(problem.dtype)
    problem = dataclasses.replace(
        problem, stepping=problem.stepping.for_derivatives(mean_dt)
    )
    problem = problem.with_stepping(entrywise=switches_in_time(problem.field))
    if chosen.measure_drift:
        record_drift(jax.lax.stop_gradient(problem), ys)
    if chosen.method in ("bp2", "stacked"):
        return attach_by_reversal(problem, ys, restart=chosen.method == "bp2")
    return attach(problem, ys, chosen)
