"""The costate pass, which gives gradients: σ' = −σF_y and g' = −σF_θ."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, size_of, unpack
from .._problem.problem import Inputs, Problem
from .backward import Sweep
from .blocks import Tally
from .scales import typical_sizes
from .status import report


def costate_rate(
    problem: Problem, free: tuple[PyTree, ...], t: Array, y: PyTree, sigma: PyTree
) -> tuple[PyTree, tuple[PyTree, Tally]]:
    """y', and (σ', g') for the parameters in `free`."""
    rate, pull = jax.vjp(lambda y, free: problem.rate_at(t, y, free), y, free)
    sigma_rate, gradient_rate = pull(jax.tree.map(jnp.negative, sigma))
    return rate, (sigma_rate, Tally(pack(gradient_rate, problem.dtype)))


def costate(
    problem: Problem, ys: PyTree, cotangents: Float[Array, "outputs dim"], like: Inputs
) -> Inputs:
    """The gradient of Σₖ cₖ·y(tₖ) in the inputs that `like` marks.

    For a lifted problem the cotangents act on the highest derivative.
    """
    free = problem.free(like.params)
    zeros, tree = jax.tree.flatten(jax.tree.map(jnp.zeros_like, ys))
    sweep = Sweep(
        problem,
        ys,
        tree.unflatten([*zeros[:-1], cotangents]),
        lambda t, y, z: costate_rate(problem, free, t, y, z[0]),
        (Tally(jnp.zeros(size_of(free), problem.dtype)),),
        (Tally(typical_sizes(free, problem.dtype)),),
    )
    position = sweep.finish(sweep.begin())
    sigma, gradient = report(
        sweep.state(position),
        position.run.status,
        position.run.t,
        "costate pass",
        problem,
    )
    in_y0 = None if like.y0 is None else jax.tree.leaves(sigma)[0]
    return Inputs(in_y0, None, unpack(gradient.total, free))
