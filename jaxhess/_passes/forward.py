"""Passes that run forwards: the solution, its tangents and its whole Jacobian."""

import dataclasses
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem.flatten import pack, size_of, unpack
from .._problem.problem import Inputs, Problem
from .jacobian import jacobian
from .scales import typical_sizes
from .status import STIFF, Status, fail_if, report
from .stepper import Run, Step, Stepper, select
from .stiffness import hopelessly_stiff


def first_step(problem: Problem) -> Float[Array, ""]:
    """diffrax's choice of a first step, from the field's size and its change."""
    (y0, ts, _), stepping = problem.inputs, problem.stepping
    term = diffrax.ODETerm(
        lambda t, y, _: problem.rate(jnp.minimum(ts[0] + t, ts[-1]), y)
    )
    controller = diffrax.PIDController(stepping.rtol, stepping.atol)
    order, zero = stepping.solver.error_order(term), jnp.zeros_like(ts[0])
    dt, _ = controller.init(term, zero, zero, y0, None, None, diffrax.ODETerm.vf, order)
    return jnp.where(dt > 0, dt, 1e-6).astype(problem.dtype)


class Outputs(NamedTuple):
    """A forward pass's results, stacked over the output times."""

    ys: PyTree
    status: Status
    reached: Float[Array, " outputs"]
    steps: Int[Array, ""]


def march(problem: Problem, weights: PyTree = None, *, watch: bool = False) -> Outputs:
    """Integrate through the output times. With `watch`, give up on a stiff system."""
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
        if watch:
            stiff = hopelessly_stiff(problem, run.t, run.z, run.dt, steps)
            run = run._replace(status=fail_if(run.status, stiff, STIFF))
        return run, step, steps + accepted

    def reach(carry: tuple[Run, Step, Array], target: Array) -> tuple[PyTree, PyTree]:
        run, step, steps = jax.lax.while_loop(
            lambda carry: carry[0].ok & (carry[0].t < target),
            partial(advance, target),
            carry,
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
    (_, _, steps), (ys, status, reached) = jax.lax.scan(reach, carry, ts[1:])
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


def tangent(lifted: Problem) -> Float[Array, "outputs dim"]:
    """The highest derivative that a lifted problem carries, at the output times."""
    ys, status, t, _ = march(lifted)
    return report(jax.tree.leaves(ys)[-1], status, t, "tangent pass", lifted)


def sensitivities(problem: Problem, like: Inputs) -> Inputs:
    """S = ∂y/∂x at the output times, for each input x that `like` marks.

    S' = F_y S + [0, F_θ]. Each leaf has the shape (outputs, dim, *input).
    """
    y0, free = problem.inputs.y0, problem.free(like.params)
    identity = jnp.eye(y0.size, dtype=y0.dtype)

    def field(t: Array, state: PyTree, _: tuple[Array, ...]) -> PyTree:
        y, s_y, s_theta = state
        rate, f_y = jacobian(lambda y: problem.rate(t, y), y)
        _, pull = jax.vjp(lambda free: problem.rate_at(t, y, free), free)
        f_theta = jax.vmap(lambda row: pack(pull(row), y.dtype))(identity)
        return rate, None if s_y is None else f_y.T @ s_y, f_y.T @ s_theta + f_theta

    s_theta = jnp.zeros((y0.size, size_of(free)), y0.dtype)
    start = (y0, None if like.y0 is None else identity, s_theta)
    extended = dataclasses.replace(problem.with_inputs(y0=start), field=field)
    of_y0, of_theta = (typical_sizes(x, y0.dtype) for x in (y0, free))
    weights = (1, None if like.y0 is None else of_y0, of_theta)
    (_, *blocks), status, t, _ = march(extended, weights)
    s_y, s_theta = report(blocks, status, t, "sensitivity pass", problem)
    return Inputs(s_y, None, unpack(s_theta, free))
