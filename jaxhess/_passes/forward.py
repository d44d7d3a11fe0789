"""Passes that run forwards: the solution and its tangents."""

import dataclasses
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem.problem import Inputs, Problem
from .status import NON_FINITE, STIFF, Status, fail_if, report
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
    reached: Float[Array, " outputs"]
    steps: Int[Array, ""]


def march(
    problem: Problem, known: Float[Array, "outputs dim"] | None, weights: PyTree = None
) -> Outputs:
    """Integrate through the output times.

    A derivative pass is given the `known` solution, and stops where that failed. The
    solve itself is given None, and watches for stiffness.
    """
    y0, ts, _ = problem.inputs
    stepper = Stepper(problem, y0, weights=weights)
    # The long steps of an implicit solver outrun the accuracy of its interpolant.
    lands = problem.stepping.implicit and problem.stepping.adaptive

    def advance(
        target: Array, carry: tuple[Run, Step, Array]
    ) -> tuple[Run, Step, Array]:
        run, _, steps = carry
        run, step, accepted = stepper.attempt(
            problem.rate, run, target if lands else ts[-1]
        )
        if known is None:
            stiff = hopelessly_stiff(problem, run.t, run.z, run.dt, steps)
            run = run._replace(status=fail_if(run.status, stiff, STIFF))
        return run, step, steps + accepted

    def reach(carry: tuple[Run, Step, Array], output: PyTree) -> tuple[PyTree, PyTree]:
        (run, step, steps), (target, solved) = carry, output
        run = run._replace(status=fail_if(run.status, ~solved, NON_FINITE))
        run, step, steps = jax.lax.while_loop(
            lambda carry: carry[0].ok & (carry[0].t < target),
            partial(advance, target),
            (run, step, steps),
        )
        y = select(
            run.t == target, stepper.state(run), stepper.interpolate(step, target)
        )
        return (run._replace(attempts=jnp.int32(0)), step, steps), (
            y,
            run.status,
            run.t,
        )

    run = stepper.start(ts[0], y0, problem.stepping.first_dt)
    carry = (run, stepper.blank_step(run), jnp.int32(0))
    solved = (
        jnp.ones(ts.size - 1, bool) if known is None else jnp.isfinite(known).all(1)
    )
    (_, _, steps), (ys, status, reached) = jax.lax.scan(reach, carry, (ts[1:], solved))
    return Outputs(ys, status, reached, steps)


def lift(problem: Problem, direction: Inputs) -> Problem:
    """The problem for (y, u), where u' = F_y u + F_θ v_θ and u(t0) = v_y.

    After n lifts the state's last leaf is the n-th derivative along the n directions.
    """

    def field(t: Array, state: PyTree, params: tuple[Array, ...]) -> PyTree:
        moved = problem.with_inputs(params=params)
        return jax.jvp(
            lambda y, free: moved.rate_at(t, y, free),
            (state[0], moved.free(direction.params)),
            (state[1], direction.params),
        )

    y0 = problem.inputs.y0
    zeros, tree = jax.tree.flatten(jax.tree.map(jnp.zeros_like, y0))
    u0 = tree.unflatten(zeros if direction.y0 is None else [direction.y0, *zeros[1:]])
    return dataclasses.replace(problem.with_inputs(y0=(y0, u0)), field=field)


def tangent(lifted: Problem, known: Array) -> Float[Array, "outputs dim"]:
    """The highest derivative that a lifted problem carries, at the output times."""
    ys, status, t, _ = march(lifted, known)
    return report(jax.tree.leaves(ys)[-1], status, t, "tangent pass", lifted)
