"""Give a solve's outputs the derivative rules that the current options ask for."""

import warnings

import jax
from jaxtyping import Array, Float

from .._derivatives.paper.backprop_twice import attach_by_reversal
from .._derivatives.paper.drift import record_drift
from .._problem.problem import Problem
from .._solve.tape import Tape
from .._solve.tolerances import with_atol_cap
from .._tracing.branches import branches_of
from .._tracing.kinks import forget_warnings
from .._tracing.sites import STATE
from . import options
from .primitive import attach

# The solve's error there changes so fast with the inputs that differences show it.
_UNDECLARED = (
    'jaxhess: method="fd" may be far off, since the vector field switches in time and '
    "the adaptive steps are not told where. Use the default method, or `jump_ts`."
)


def differentiable(problem: Problem, tape: Tape) -> Float[Array, "outputs dim"]:
    """The tape's outputs. It is not jitted, so that every call may warn of kinks."""
    chosen = options.current.value._replace(dial=None)
    forget_warnings(problem.field)
    problem = with_atol_cap(problem, tape.ys)
    if chosen.measure_drift:
        record_drift(jax.lax.stop_gradient(problem), tape)
    unaware = problem.stepping.adaptive and not problem.stepping.breaks.size
    sites = branches_of(problem.field).sites
    unstopped = any(STATE not in x.sources and not x.is_stop for x in sites)
    if chosen.method == "fd" and unaware and unstopped:
        warnings.warn(_UNDECLARED, stacklevel=1)
    if chosen.method in ("bp2", "stacked"):
        return attach_by_reversal(problem, tape, restart=chosen.method == "bp2")
    if problem.states == "reverse" or not chosen.flow_curvature:
        # These are the ODE's derivatives, in which steps have no part.
        problem = problem.with_inputs(knots=None)
    return attach(problem, tape, chosen)
