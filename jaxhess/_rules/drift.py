"""Send each solve's reconstruction drift to the host, for `check`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._passes.scales import magnitude
from .._passes.stepper import Stepper, integrate
from .._problem.problem import Problem

recorded: list[float] = []


def record_drift(problem: Problem, ys: Float[Array, "outputs dim"]) -> None:
    """Integrate back from each output to the one before, and record the worst miss."""
    # A reversal that explodes need not be followed for long.
    problem = problem.with_stepping(max_steps=10**5)
    y0, ts, _ = problem.inputs
    stepper = Stepper(problem, y0, sign=-1)
    states = jnp.vstack([y0, ys])

    def miss(k: Array) -> Array:
        run = stepper.start(ts[k + 1], states[k + 1], problem.stepping.mean_dt)
        run = integrate(stepper, problem.rate, run, ts[k])
        return jnp.where(run.ok, jnp.abs(run.z - states[k]).max(), jnp.inf)

    drift = jax.lax.map(miss, jnp.arange(len(ys))).max() / magnitude(states)
    jax.debug.callback(lambda drift: recorded.append(float(drift)), drift)
