"""The costate pass, which gives gradients: σ' = −σF_y and g' = −σF_θ.

A short g is part of the solver's state. A long one is left to `quadrature`, which sums
it over nodes and trajectories in a few matrix products.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, size_of, unpack
from .._problem.problem import Inputs, Problem
from .backward import BackwardRate, Position, Sweep
from .blocks import Tally
from .forward import lift, march
from .lanes import fit, per_lane, unbatched
from .quadrature import Integrand, Nodes, sum_over_nodes, weighted_sum
from .request import add
from .scales import magnitude, probe_direction, typical_sizes
from .status import report
from .stepper import Run

_LONG = 512
# Enough nodes for the matrix products to run at full speed.
_LOT = 96


def costate_rate(
    problem: Problem, free: tuple[PyTree, ...], t: Array, y: PyTree, sigma: PyTree
) -> tuple[PyTree, tuple[PyTree, Tally]]:
    """y', and (σ', g') for the parameters in `free`."""
    rate, pull = jax.vjp(lambda y, free: problem.rate_at(t, y, free), y, free)
    sigma_rate, gradient_rate = pull(jax.tree.map(jnp.negative, sigma))
    return rate, (sigma_rate, Tally(pack(gradient_rate, problem.dtype)))


def costate(
    problem: Problem,
    ys: Array,
    cotangents: list[Array],
    directions: list[Inputs],
    like: Inputs,
    rank: int,
) -> Inputs:
    """The gradient of Σₖ cₖ·y(tₖ), or of its derivative along the directions.

    With one direction, two arrays of cotangents give the sum of both. The arrays have
    `rank` batch axes, and the result has the shapes of `like`.
    """
    outputs = per_lane(_lifted_outputs, rank)(problem, ys, directions)
    marks = jax.tree.map(lambda _: True, like.params)
    lanes = _Lane(problem, outputs, cotangents, directions, marks)
    short = size_of(unbatched(like.params, rank)) < _LONG
    if short or problem.stepping.implicit or problem.stepping.entrywise:
        run, sigma, gradient = per_lane(_Lane.solve, rank)(lanes)
    else:
        run, sigma, gradient = _by_quadrature(lanes, like.params, rank)
    total = fit(Inputs(None if like.y0 is None else sigma, None, gradient), like)
    return report(total, run.status, run.t, "costate pass", problem)


def _lifted_outputs(problem: Problem, ys: Array, directions: list[Inputs]) -> PyTree:
    lifted, _ = lift(problem, directions)
    if directions and problem.states == "reverse":
        return march(lifted, ys).ys
    # A replay needs the outputs only to see that the forward solve succeeded.
    return jax.tree.map(lambda _: ys, lifted.inputs.y0)


class _Lane(eqx.Module):
    """One trajectory's pass. The last cotangents act on the highest derivative."""

    problem: Problem
    ys: PyTree
    cotangents: list[Float[Array, "outputs dim"]]
    directions: list[Inputs]
    marks: PyTree = eqx.field(static=True)

    def solve(self) -> tuple[Run, Array, PyTree]:
        """The finished run, σ(t0) and g(t0), with g in the state."""
        lifted, free, jumps, scale = self._lifted()
        sweep = self._sweep(
            lifted,
            jumps,
            lambda t, y, z: costate_rate(lifted, free, t, y, z[0]),
            Tally(jnp.zeros(size_of(free), lifted.dtype)),
            Tally(typical_sizes(free, lifted.dtype)),
        )
        position = sweep.solve()
        sigma, (gradient,) = jax.tree.map(lambda x: scale * x, sweep.state(position))
        return position.run, jax.tree.leaves(sigma)[0], unpack(gradient, free)

    def integrand(self) -> Integrand:
        """The state is σ and the probe, which is g times one fixed direction."""
        lifted, free, jumps, scale = self._lifted()
        probe = unpack(probe_direction(free, lifted.dtype), free)

        def probe_rate(t: Array, y: PyTree, sigma: PyTree) -> Array:
            power = partial(_power, lifted, t=t, y=y, sigma=sigma)
            return -jax.jvp(power, (free,), (probe,))[1]

        def rate(t: Array, y: PyTree, z: PyTree) -> tuple[PyTree, PyTree]:
            y_rate, pull = jax.vjp(partial(lifted.rate, t), y)
            (sigma_rate,) = pull(jax.tree.map(jnp.negative, z[0]))
            return y_rate, (sigma_rate, probe_rate(t, y, z[0]))

        sweep = self._sweep(lifted, jumps, rate, jnp.zeros((), lifted.dtype), 1)
        return Integrand(sweep, lambda z: z[:1], probe_rate, 1, scale)

    def initial_costate(self, position: Position) -> Float[Array, " dim"]:
        sweep, *_, scale = self.integrand()
        return scale * jax.tree.leaves(sweep.state(position))[0]

    def potential(self, nodes: Nodes, shift: PyTree) -> Float[Array, ""]:
        """Σ w σ·F, whose gradient in the shift is the nodes' share of g(t0)."""
        lifted, free, *_ = self._lifted()
        return weighted_sum(partial(_power, lifted, add(free, shift)), nodes)

    def _lifted(self) -> tuple[Problem, PyTree, list[Array], Array]:
        """The lifted problem, its free parameters, and its cotangents over a scale."""
        lifted, size = lift(self.problem, self.directions)
        *lower, highest = self.cotangents
        jumps = [*lower, highest * size]
        scale = magnitude(jumps)
        return lifted, lifted.free(self.marks), [x / scale for x in jumps], scale

    def _sweep(
        self,
        lifted: Problem,
        jumps: list[Array],
        rate: BackwardRate,
        start: PyTree,
        weights: PyTree,
    ) -> Sweep:
        zeros, tree = jax.tree.flatten(jax.tree.map(jnp.zeros_like, self.ys))
        cotangents = tree.unflatten(zeros[: -len(jumps)] + jumps)
        return Sweep(lifted, self.ys, cotangents, rate, (start,), (weights,))


def _by_quadrature(lanes: _Lane, like: PyTree, rank: int) -> tuple[Run, Array, PyTree]:
    zero, potential = (
        jax.tree.map(jnp.zeros_like, like),
        per_lane(_Lane.potential, rank),
    )

    def add_nodes(total: PyTree, nodes: Nodes) -> PyTree:
        return add(total, jax.grad(lambda x: potential(lanes, nodes, x).sum())(zero))

    positions, gradient = sum_over_nodes(lanes, rank, add_nodes, zero, _LOT)
    sigma = per_lane(_Lane.initial_costate, rank)(lanes, positions)
    return positions.run, sigma, gradient


def _power(problem: Problem, free: PyTree, t: Array, y: PyTree, sigma: PyTree) -> Array:
    """σ·F."""
    rate = problem.rate_at(t, y, free)
    return pack(sigma, problem.dtype) @ pack(rate, problem.dtype)
