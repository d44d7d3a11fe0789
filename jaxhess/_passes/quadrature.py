"""Gauss nodes for h_θθ, on panels of their own along the Hessian ODE's sweep.

A node costs more than a step, and the rule is of higher order than the solver, so a
panel may span many steps. It is redone, shorter, if the rule's integral of the probe
differs from the solver's by more than a quarter of the tolerance.
"""

from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._problem.flatten import size_of
from .._problem.problem import Problem
from .backward import Position, Sweep
from .hessian_ode import Curvature, potential, probe_rate
from .scales import error_ratio, tolerances, typical_sizes
from .status import UNDERFLOW, fail_if
from .stepper import even_length, select


class Nodes(NamedTuple):
    """Quadrature nodes, and the arguments of `potential` at each."""

    weight: Float[Array, "*nodes"]
    t: Float[Array, "*nodes"]
    y: Float[Array, "*nodes dim"]
    sigma: Float[Array, "*nodes dim"]
    h_ytheta: Float[Array, "*nodes dim free"]


class Progress(NamedTuple):
    position: Position
    length: Float[Array, ""]
    """The length of the next panel."""


class _Log(NamedTuple):
    """The nodes of a few panels, one row for each. Unused rows weigh nothing."""

    nodes: Nodes
    rows: Int[Array, ""]


def node_count(problem: Problem) -> int:
    """Nodes per panel, enough for the rule's order to exceed the solver's."""
    order = problem.stepping.solver.order(diffrax.ODETerm(lambda t, y, args: y))
    return max((order or 0) // 2 + 1, 3)


class GaussRule:
    def __init__(self, problem: Problem, free: PyTree, sweep: Sweep) -> None:
        self.problem, self.free, self.sweep = problem, free, sweep
        points, weights = np.polynomial.legendre.leggauss(node_count(problem))
        self.points = jnp.asarray((points + 1) / 2, problem.dtype)
        self.weights = jnp.asarray(weights / 2, problem.dtype)

    def begin(self) -> Progress:
        stepping = self.problem.stepping
        return Progress(
            self.sweep.begin(), (4 if stepping.adaptive else 1) * stepping.mean_dt
        )

    def collect(self, progress: Progress, rows: int) -> tuple[Progress, Nodes]:
        """Cross so many panels, and return their nodes."""

        def extend(carry: tuple[Progress, _Log]) -> tuple[Progress, _Log]:
            progress, log = carry
            progress, panel, accepted = self._attempt(progress)
            row = jnp.where(accepted, log.rows, rows)
            nodes = jax.tree.map(
                lambda xs, x: xs.at[row].set(x, mode="drop"), log.nodes, panel
            )
            return progress, _Log(nodes, log.rows + accepted)

        progress, log = jax.lax.while_loop(
            lambda carry: carry[0].position.running & (carry[1].rows < rows),
            extend,
            (progress, self._empty_log(rows)),
        )
        return progress, log.nodes

    def _attempt(self, progress: Progress) -> tuple[Progress, Nodes, Array]:
        start, wanted = progress
        t, limit = start.run.t, self.sweep.smooth_until(start)
        length = even_length(wanted, t - limit)
        stop = jnp.where(length < t - limit, t - length, limit)
        ts = t + (stop - t) * self.points
        end, (ys, (sigma, _, h_ytheta, _)) = self.sweep.advance(start, stop, ts)
        nodes = Nodes((t - stop) * self.weights, ts, ys, sigma, h_ytheta)
        if not self.problem.stepping.adaptive:
            return Progress(end, wanted), nodes, jnp.asarray(True)

        ratio = self._error_ratio(start, end, nodes)
        accepted = (ratio <= 1) | ~end.run.ok
        factor = jnp.nan_to_num(0.9 * ratio ** (-1 / (2 * ts.size + 1)))
        length = length * jnp.clip(factor, 0.2, 5)
        # A panel that a limit cut short says nothing against the longer one.
        length = jnp.maximum(length, jnp.where(accepted & (stop == limit), wanted, 0))
        run, output = select(accepted, end[:2], start[:2])
        stuck = length <= 2 * jnp.finfo(t.dtype).eps * jnp.abs(t)
        run = run._replace(status=fail_if(run.status, stuck, UNDERFLOW))
        return Progress(Position(run, output, end.history), length), nodes, accepted

    def _error_ratio(self, start: Position, end: Position, nodes: Nodes) -> Array:
        before, after = (Curvature(*self.sweep.state(p)).probe for p in (start, end))
        rates = jax.vmap(partial(probe_rate, self.problem, self.free))(*nodes[1:])
        gap = after - before + nodes.weight @ rates
        size = jnp.maximum(abs(before), abs(after))
        weights = typical_sizes(self.free, gap.dtype)
        # The gap is the rule's true error, whereas a solver overestimates its own.
        return 4 * error_ratio(gap, tolerances(self.problem.stepping, size, weights, 0))

    def _empty_log(self, rows: int) -> _Log:
        """Unused rows are evaluated too, so they hold a point of the solution."""
        t, y = self.sweep.ts[-1], self.sweep.ys[-1]
        h_ytheta = jnp.zeros((y.size, size_of(self.free)), y.dtype)
        node = Nodes(jnp.zeros_like(t), t, y, jnp.zeros_like(y), h_ytheta)
        shape = (rows, self.points.size)
        nodes = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape), node)
        return _Log(nodes, jnp.int32(0))


def weighted_potential(
    problem: Problem, nodes: Nodes, shift: PyTree
) -> Float[Array, ""]:
    """The sum over the nodes. Its Hessian in the shift is their share of h_θθ(t0)."""
    nodes = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), nodes)
    return nodes.weight @ jax.vmap(partial(potential, problem, shift))(*nodes[1:])
