"""The curvature that hinges add where steps run across them.

With a = relu(z), each crossing adds (σ·∂F/∂a) ∇z ∇zᵀ / |dz/dt| to ∇²Ψ. That is the
Hessian of a weight times the hinge's bend, so the bends join the field as further
entries, and their weights join σ.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.problem import Problem
from .._solve.passages import bends
from .._tracing.branches import branches_of


def with_bends(problem: Problem) -> Problem:
    """Its field gives the bends after the rates."""
    if not (kicked := problem.crossings.kicked):
        return problem
    branches = branches_of(problem.field)

    def field(t: Array, y: Array, params: PyTree) -> Array:
        hinges = branches.hinges(kicked, t, y, params)
        return jnp.concatenate([hinges.rate, bends(hinges)])

    return problem.with_field(field)


def bend_count(problem: Problem) -> int:
    return branches_of(problem.field).size(problem.crossings.kicked)


def bend_weights(
    problem: Problem, masses: Array, t: Array, y: Array, sigma: Array
) -> Float[Array, " hinges"]:
    def power(shifts: Array) -> Array:
        kicked, params = problem.crossings.kicked, problem.inputs.params
        return (
            sigma @ branches_of(problem.field).hinges(kicked, t, y, params, shifts).rate
        )

    return masses * jax.grad(power)(jnp.zeros_like(masses))
