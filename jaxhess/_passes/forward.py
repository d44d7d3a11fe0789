"""Passes that run forwards: the solution and its tangents."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem.flatten import pack, unpack
from .._problem.problem import Inputs, Problem
from .lanes import while_any_lane
from .scales import magnitude, typical_sizes
from .status import NON_FINITE, OK, STIFF, Status, fail_if, report
from .stepper import Run, Step, Stepper, select
from .stiffness import hopelessly_stiff


def first_step(problem: Problem) -> Float[Array, ""]:
    """diffrax's choice of a first step, from the field's size and its change."""
    (y0, ts, _), stepping = problem.inputs, problem.stepping
    term = diffrax.ODETerm(
        lambda t, y, _: problem.rate(jnp.minimum(ts[0] + t, ts[-1]), y)
    )
    controller = diffrax.PIDController(stepping.rtol, stepping.atol)
    order, zero = stepping.error_order, jnp.zeros_like(ts[0])
    dt, _ = controller.init(term, zero, zero, y0, None, None, diffrax.ODETerm.vf, order)
    return jnp.where(dt > 0, dt, 1e-6).astype(problem.dtype)


class Outputs(NamedTuple):
    """A forward pass's results, stacked over the output times."""

    ys: PyTree
    status: Status
    reached: Float[Array, ""]
    steps: Int[Array, ""]


class _Log(NamedTuple):
    """The flat states at the output times, of which the first `rows` are in."""

    zs: Float[Array, "outputs size"]
    rows: Int[Array, ""]


def march(
    problem: Problem, known: Float[Array, "outputs dim"] | None, weights: PyTree = None
) -> Outputs:
    """Integrate through the output times.

    A derivative pass is given the `known` solution, and stops where that failed. The
    solve itself is given None, and watches for stiffness.
    """
    y0, ts, _ = problem.inputs
    stepper, targets = Stepper(problem, y0, weights=weights), ts[1:]
    # The long steps of an implicit solver outrun the accuracy of its interpolant.
    lands = problem.stepping.implicit and problem.stepping.adaptive
    solved = jnp.isfinite(targets[:, None] if known is None else known).all(1)
    wanted = jnp.min(jnp.arange(targets.size), where=~solved, initial=targets.size)

    def running(run: Run, log: _Log) -> Array:
        return run.ok & (log.rows < wanted)

    def target(log: _Log) -> Array:
        return targets.at[log.rows].get(mode="clip", wrap_negative_indices=False)

    def record(run: Run, step: Step, log: _Log) -> _Log:
        """Interpolate the outputs that the step has passed."""

        def due(log: _Log) -> Array:
            return running(run, log) & (target(log) <= run.t)

        def record_one(log: _Log) -> _Log:
            t, row = target(log), jnp.where(due(log), log.rows, targets.size)
            z = jnp.where(t == run.t, run.z, stepper.scheme.interpolate(*step, t))
            return _Log(log.zs.at[row].set(z, mode="drop"), log.rows + due(log))

        return while_any_lane(due, record_one, log)

    def advance(carry: tuple[Run, _Log, Array]) -> tuple[Run, _Log, Array]:
        before, log, steps = carry
        run, step, accepted = stepper.attempt(
            problem.rate, before, target(log) if lands else ts[-1]
        )
        if known is None:
            stiff = hopelessly_stiff(problem, run.t, run.z, run.dt, steps)
            run = run._replace(status=fail_if(run.status, stiff, STIFF))
        run, steps = select(running(before, log), (run, steps + accepted), carry[::2])
        longer = record(run, step, log)
        attempts = jnp.where(longer.rows > log.rows, 0, run.attempts)
        return run._replace(attempts=attempts), longer, steps

    run = stepper.start(ts[0], y0, problem.stepping.first_dt)
    at_start = jnp.sum(run.ok & (targets == ts[0]) & solved, dtype=jnp.int32)
    log = _Log(jnp.broadcast_to(run.z, (targets.size, run.z.size)), at_start)
    run, log, steps = while_any_lane(
        lambda carry: running(*carry[:2]), advance, (run, log, jnp.int32(0))
    )
    missed = jnp.arange(targets.size) >= log.rows
    status = jnp.where(missed, fail_if(run.status, missed, NON_FINITE), OK)
    return Outputs(unpack(log.zs, stepper.like), status, run.t, steps)


def lift(problem: Problem, directions: Sequence[Inputs]) -> tuple[Problem, Array]:
    """The problem lifted along each direction, scaled to size 1; and the scale.

    After n lifts the state's last leaf is the n-th derivative along the n directions.
    """
    lifted, scale = problem, jnp.ones((), problem.dtype)
    for direction in directions:
        sizes = typical_sizes(problem.marked(direction), problem.dtype)
        size = magnitude(pack(direction, problem.dtype) / sizes)
        lifted, scale = _lift_once(lifted, direction, size), scale * size
    return lifted, scale


def _lift_once(problem: Problem, direction: Inputs, size: Array) -> Problem:
    """The problem for (y, u), with u' = F_y u + F_θ v_θ / size, u(t0) = v_y / size."""

    def scaled(tree: PyTree, factor: Array) -> PyTree:
        return jax.tree.map(lambda x: x * factor, tree)

    # Dividing v_θ instead would copy it for each lane that has a size of its own.
    def field(t: Array, state: PyTree, params: tuple[Array, ...]) -> PyTree:
        moved = problem.with_inputs(params=params)
        rate, change = jax.jvp(
            lambda y, free: moved.rate_at(t, y, free),
            (state[0], moved.free(direction.params)),
            (scaled(state[1], size), direction.params),
        )
        return rate, scaled(change, 1 / size)

    y0 = problem.inputs.y0
    zeros, tree = jax.tree.flatten(jax.tree.map(jnp.zeros_like, y0))
    if direction.y0 is not None:
        zeros[0] = direction.y0 / size
    lifted = problem.with_inputs(y0=(y0, tree.unflatten(zeros)))
    return dataclasses.replace(lifted, field=field)


def tangent(
    problem: Problem, known: Array, directions: Sequence[Inputs]
) -> Float[Array, "outputs dim"]:
    """The derivative along all the directions, at the output times."""
    lifted, scale = lift(problem, directions)
    ys, status, t, _ = march(lifted, known)
    return report(scale * jax.tree.leaves(ys)[-1], status, t, "tangent pass", problem)
