"""Give a solve's outputs the derivative rules that the current options ask for."""

import jax
from jaxtyping import Array, Float

from .._derivatives.paper.backprop_twice import attach_by_reversal
from .._derivatives.paper.drift import record_drift
from .._problem.problem import Problem
from .._solve.failures import report
from .._solve.tape import Tape
from . import options
from .primitive import attach


def differentiable(problem: Problem, tape: Tape) -> Float[Array, "outputs dim"]:
    """The tape's outputs. Those that a failed solve did not reach raise, or are NaN."""
    chosen, fixed = options.current.value, jax.lax.stop_gradient(problem)
    ys = report(
        tape.ys, tape.output_status(fixed), tape.reached, "forward solve", fixed
    )
    tape = tape._replace(ys=ys)
    if chosen.measure_drift:
        record_drift(fixed, tape)
    if chosen.method in ("bp2", "stacked"):
        return attach_by_reversal(problem, tape, restart=chosen.method == "bp2")
    if problem.states == "reverse" or not chosen.flow_curvature:
        # These are the ODE's derivatives, in which steps have no part.
        problem = problem.with_inputs(knots=None)
    return attach(problem, tape, chosen)
