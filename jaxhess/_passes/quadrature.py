"""Gauss nodes for h_θθ, collected from the steps of the Hessian ODE."""

from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.flatten import unpack
from .._problem.problem import Problem
from .backward import Observer, Sampler
from .hessian_ode import Curvature, potential, probe_rate
from .stepper import Step


class Nodes(NamedTuple):
    """Quadrature nodes, and the arguments of `potential` at each."""

    weight: Float[Array, "*nodes"]
    t: Float[Array, "*nodes"]
    y: Float[Array, "*nodes dim"]
    sigma: Float[Array, "*nodes dim"]
    h_ytheta: PyTree


class Log(NamedTuple):
    """The nodes of the last few steps, one row for each. Unused rows weigh nothing."""

    nodes: Nodes
    rows: Int[Array, ""]


def node_count(problem: Problem) -> int:
    """Nodes per step, enough for the rule to have at least the solver's order."""
    order = problem.stepping.solver.order(diffrax.ODETerm(lambda t, y, args: y))
    return ((order or 5) + 1) // 2


class GaussRule(Observer):
    """Logs each accepted step's nodes, and rejects steps that they integrate badly."""

    def __init__(self, problem: Problem, free: PyTree, rows: int) -> None:
        self.problem, self.free, self.rows = problem, free, rows
        points, weights = np.polynomial.legendre.leggauss(node_count(problem))
        self.points = jnp.asarray((points + 1) / 2, problem.dtype)
        self.weights = jnp.asarray(weights / 2, problem.dtype)

    def empty_log(self, t: Array, y: Array) -> Log:
        """Unused rows are evaluated too, so they need a point (t, y) on the orbit."""
        h_ytheta = jax.tree.map(
            lambda x: jnp.zeros((y.size, *x.shape), x.dtype), self.free
        )
        node = Nodes(jnp.zeros_like(t), t, y, jnp.zeros_like(y), h_ytheta)
        shape = (self.rows, self.points.size)
        nodes = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape), node)
        return Log(nodes, jnp.int32(0))

    def has_room(self, log: Log) -> Bool[Array, ""]:
        return log.rows < self.rows

    def sample(self, step: Step, at: Sampler) -> Nodes:
        ts = step.t0 + (step.t1 - step.t0) * self.points
        ys, (sigma, _, h_ytheta, _) = jax.vmap(at)(ts)
        weights = (step.t0 - step.t1) * self.weights
        return Nodes(weights, ts, ys, sigma, unpack(h_ytheta, self.free))

    def error(self, sample: Nodes, before: PyTree, after: PyTree) -> PyTree:
        """The gap between the rule's and the solver's integrals of the probe."""
        rates = jax.vmap(partial(probe_rate, self.problem, self.free))(*sample[1:])
        change = Curvature(*after).probe - Curvature(*before).probe
        return *super().error(sample, before, after)[
            :-1
        ], change + sample.weight @ rates

    def keep(self, log: Log, sample: Nodes, accepted: Array) -> Log:
        row = jnp.where(accepted, log.rows, self.rows)
        nodes = jax.tree.map(
            lambda xs, x: xs.at[row].set(x, mode="drop"), log.nodes, sample
        )
        return Log(nodes, log.rows + accepted)


def weighted_potential(
    problem: Problem, nodes: Nodes, shift: PyTree
) -> Float[Array, ""]:
    """The sum over the nodes. Its Hessian in the shift is their share of h_θθ(t0)."""
    nodes = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), nodes)
    return nodes.weight @ jax.vmap(partial(potential, problem, shift))(*nodes[1:])
