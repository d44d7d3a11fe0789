"""Send each solve's reconstruction drift to the host, for `check`."""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._problem.problem import Problem
from ..._solve.tape import Tape
from ..._solve.tolerances import magnitude
from . import flows

recorded: list[float] = []


def record_drift(problem: Problem, tape: Tape) -> None:
    """Integrate back from each output to the one before, and record the worst miss."""
    # A reversal that explodes need not be followed for long.
    problem = problem.with_stepping(max_steps=10**5)
    ts, states = problem.inputs.ts, jnp.vstack([problem.inputs.y0, tape.ys])
    term = diffrax.ODETerm(lambda t, y, _: problem.rate(t, y))

    def miss(k: Array) -> Array:
        flow = flows.start(ts[k + 1], states[k + 1], flows.mean_step(problem, tape))
        flow = flows.integrate(problem, term, flow, ts[k])
        return jnp.where(flow.ok, jnp.abs(flow.z - states[k]).max(), jnp.inf)

    drift = jax.lax.map(miss, jnp.arange(len(tape.ys))).max() / magnitude(states)
    jax.debug.callback(lambda drift: recorded.append(float(drift)), drift)
