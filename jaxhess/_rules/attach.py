"""Give a solve's outputs the derivative rules that the current options ask for."""

import jax
from jaxtyping import Array, Float

from .._problem.problem import Problem
from . import options
from .primitive import attach
from .reversal import attach_by_reversal


def differentiable(
    problem: Problem, ys: Float[Array, "outputs dim"]
) -> Float[Array, "outputs dim"]:
    chosen, ys = options.current.value, jax.lax.stop_gradient(ys)
    if chosen.method in ("bp2", "stacked"):
        return attach_by_reversal(problem, ys, restart=chosen.method == "bp2")
    return attach(problem, ys, chosen)
