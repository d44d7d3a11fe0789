"""Gauss nodes along a backward sweep, for a block that nothing else depends on.

The block itself, g or h_θθ, stays out of the sweep's state, which ends in a projection
of it instead: the probe. The rule is of higher order than the solver, so a panel may
span many steps. It is redone, shorter, if the rule's integral of the probe differs from
the solver's by more than a quarter of the tolerance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._problem.problem import Problem
from .backward import Position, Sweep
from .history import History
from .lanes import batch_shape, per_lane
from .scales import error_ratio, tolerances
from .status import UNDERFLOW, fail_if
from .stepper import even_length, select


class Integrand(NamedTuple):
    """What one lane's quadrature needs to know."""

    sweep: Sweep
    keep: Callable[[PyTree], PyTree]
    """The sweep's state ↦ the parts of it that the integrand reads."""
    probe_rate: Callable[..., Array]
    """(t, y, *parts) ↦ the probe's rate."""
    probe_weights: Array | int
    scale: Float[Array, ""]
    """What the sweep's cotangents were divided by."""


class Lanes(Protocol):
    """A pytree whose arrays have batch axes, with a method for a single lane."""

    @property
    def problem(self) -> Problem: ...
    def integrand(self) -> Integrand: ...


class Nodes(NamedTuple):
    """Quadrature nodes, and the integrand's arguments at each."""

    weight: Float[Array, "*nodes"]
    t: Float[Array, "*nodes"]
    y: PyTree
    z: PyTree


class Progress(NamedTuple):
    history: History | None
    position: Position
    length: Float[Array, ""]
    """The length of the next panel."""


class _Log(NamedTuple):
    """The nodes of a few panels, one row for each. Unused rows weigh nothing."""

    nodes: Nodes
    rows: Int[Array, ""]
    next_length: Float[Array, ""]


def sum_over_nodes(
    lanes: Lanes,
    rank: int,
    add: Callable[[PyTree, Nodes], PyTree],
    zero: PyTree,
    lot: int,
) -> tuple[Position, PyTree]:
    """Sweep all lanes a few panels at a time, and add up about `lot` nodes at once."""
    per_panel = math.prod(batch_shape(lanes, rank)) * _node_count(lanes.problem)
    panels = -(-lot // per_panel)

    def collect(lane: Lanes, progress: Progress) -> tuple[Progress, Nodes]:
        return _GaussRule(lane).collect(progress, panels)

    def advance(carry: tuple[Progress, PyTree]) -> tuple[Progress, PyTree]:
        progress, nodes = per_lane(collect, rank)(lanes, carry[0])
        return progress, add(carry[1], nodes)

    progress = per_lane(lambda lane: _GaussRule(lane).begin(), rank)(lanes)
    progress, total = jax.lax.while_loop(
        lambda carry: carry[0].position.running.any(), advance, (progress, zero)
    )
    return progress.position, total


def weighted_sum(scalar: Callable[..., Array], nodes: Nodes) -> Float[Array, ""]:
    """Σ w scalar(t, y, *z) over one lane's nodes."""
    return nodes.weight @ jax.vmap(scalar)(nodes.t, nodes.y, *nodes.z)


def _node_count(problem: Problem) -> int:
    """Nodes per panel, enough for the rule's order to exceed the solver's."""
    order = problem.stepping.solver.order(diffrax.ODETerm(lambda t, y, args: y))
    return max((order or 0) // 2 + 1, 3)


class _GaussRule:
    def __init__(self, lane: Lanes) -> None:
        self.problem, self.integrand = lane.problem, lane.integrand()
        self.sweep = self.integrand.sweep
        points, weights = np.polynomial.legendre.leggauss(_node_count(self.problem))
        self.points = jnp.asarray((points + 1) / 2, self.problem.dtype)
        self.weights = jnp.asarray(weights / 2, self.problem.dtype)

    def begin(self) -> Progress:
        stepping = self.problem.stepping
        return Progress(
            *self.sweep.begin(), (4 if stepping.adaptive else 1) * stepping.mean_dt
        )

    def collect(self, progress: Progress, rows: int) -> tuple[Progress, Nodes]:
        """Cross so many panels, and return their nodes."""

        def extend(history: History | None, start: Position, log: _Log) -> Any:
            end, length, panel, accepted = self._try(history, start, log.next_length)
            row = jnp.where(accepted, log.rows, rows)
            nodes = jax.tree.map(
                lambda xs, x: xs.at[row].set(x, mode="drop"), log.nodes, panel
            )
            return end, _Log(nodes, log.rows + accepted, length)

        log = _Log(self._blanks(progress.position, rows), jnp.int32(0), progress.length)
        history, position, log = self.sweep.repeat(
            extend, lambda log: log.rows < rows, *progress[:2], log
        )
        nodes = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), log.nodes)
        nodes = nodes._replace(weight=self.integrand.scale * nodes.weight)
        return Progress(history, position, log.next_length), nodes

    def _try(
        self, history: History | None, start: Position, wanted: Array
    ) -> tuple[Position, Array, Nodes, Array]:
        """The position after one panel, the next length, its nodes and its verdict."""
        t, limit = start.run.t, self.sweep.next_stop(history, start)
        length = even_length(wanted, t - limit)
        stop = jnp.where(length < t - limit, t - length, limit)
        ts = t + (stop - t) * self.points
        end, (ys, zs) = self.sweep.advance(history, start, stop, ts)
        nodes = Nodes((t - stop) * self.weights, ts, ys, self.integrand.keep(zs))
        if not self.problem.stepping.adaptive:
            return end, wanted, nodes, jnp.asarray(True)

        ratio = self._error_ratio(start, end, nodes)
        accepted = (ratio <= 1) | ~end.run.ok
        factor = jnp.nan_to_num(0.9 * ratio ** (-1 / (2 * ts.size + 1)))
        length = length * jnp.clip(factor, 0.2, 5)
        # A panel that a limit cut short says nothing against the longer one.
        length = jnp.maximum(length, jnp.where(accepted & (stop == limit), wanted, 0))
        run, output = select(accepted, end, start)
        stuck = length <= 2 * jnp.finfo(t.dtype).eps * jnp.abs(t)
        run = run._replace(status=fail_if(run.status, stuck, UNDERFLOW))
        return Position(run, output), length, nodes, accepted

    def _error_ratio(self, start: Position, end: Position, nodes: Nodes) -> Array:
        before, after = (self.sweep.state(position)[-1] for position in (start, end))
        gap = after - before + weighted_sum(self.integrand.probe_rate, nodes)
        size = jnp.maximum(abs(before), abs(after))
        stepping, weights = self.problem.stepping, self.integrand.probe_weights
        # The gap is the rule's true error, whereas a solver overestimates its own.
        return 4 * error_ratio(stepping, gap, tolerances(stepping, size, weights, 0))

    def _blanks(self, position: Position, rows: int) -> Nodes:
        """Unused rows are evaluated too, so they hold a point of the solution."""
        t, y = jax.tree.map(lambda x: x[-1], (self.sweep.ts, self.sweep.ys))
        z = self.integrand.keep(
            jax.tree.map(jnp.zeros_like, self.sweep.state(position))
        )
        node, shape = Nodes(jnp.zeros_like(t), t, y, z), (rows, self.points.size)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape), node)
