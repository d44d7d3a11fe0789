"""The costate pass, which gives gradients: the recorded steps, transposed."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._problem.flatten import add, select
from .._problem.problem import Inputs, Problem
from .._solve.batches import batch_shape, fit, per_lane, spread
from .._solve.failures import Status, check_finite, report
from .._solve.replay import Path, backwards
from .._solve.tape import Tape
from .._solve.windows import Window
from .._tracing.rows import row
from .seeds import like_state, seeds, unstepped
from .stage_costate import through_stages


def costate(
    problem: Problem,
    tape: Tape,
    cotangents: list[Array],
    directions: list[Inputs],
    like: Inputs,
    rank: int,
) -> Inputs:
    """The gradient of Σₖ cₖ·y(tₖ), or of its derivative along the directions.

    With one direction, two arrays of cotangents give the sum of both. The arrays have
    `rank` batch axes, and the result has the shapes of `like`.
    """
    timed = any(x.timed for x in (*directions, like))
    marks = jax.tree.map(lambda _: True, like)
    path = Path(problem, tape, directions, timed, (marks,))
    cotangents = per_lane(like_state, rank)(path, cotangents)
    sweep = through_stages if problem.explicit_tableau and not timed else _through_steps
    gradient, status, t = sweep(path, cotangents, like, rank)
    status = check_finite(status, gradient, rank)
    return report(gradient, status, t, "costate pass", problem)


def _through_steps(
    path: Path, cotangents: PyTree, like: Inputs, rank: int
) -> tuple[Inputs, Status, Array]:
    """For any scheme, by the reverse-mode derivative of its step."""

    def in_lanes(fn: PyTree, *args: PyTree) -> PyTree:
        result = per_lane(fn, rank)(path, cotangents, *args)
        return spread(result, batch_shape((path, cotangents), rank))

    carry, status, t = backwards(
        path, rank, partial(in_lanes, _cross), in_lanes(_begin)
    )
    return fit(in_lanes(_finish, carry), like), status, t


def _begin(path: Path, cotangents: PyTree) -> tuple[PyTree, Inputs]:
    """The costates of y and of the solver's memory, and the gradient."""
    scheme, inputs = path.scheme(), path.problem.inputs
    (_, memory), _ = jax.eval_shape(scheme.start, inputs.ts[:2], inputs)
    memory = jax.tree.map(
        lambda x: jnp.zeros_like(x) if scheme.resumes else None, memory
    )
    gradient = jax.tree.map(jnp.zeros_like, inputs.pick(path.probes[0]))
    return (unstepped(path, cotangents), memory), gradient


def _cross(path: Path, cotangents: PyTree, window: Window, carry: PyTree) -> PyTree:
    scheme, inputs = path.scheme(), path.problem.inputs
    free = inputs.pick(path.probes[0])
    *seeded, direct = seeds(path, cotangents, window, free)

    def step_back(done: Array, carry: PyTree) -> PyTree:
        (sigma, gradient), index = carry, window.length - 1 - done
        step, (y_seed, dense_seed) = window.take(index), row(seeded, index)

        def advance(y: PyTree, memory: PyTree, free: Inputs) -> PyTree:
            (y, memory, _, dense), _ = scheme.step(
                step.span, eqx.combine(free, inputs), y, memory
            )
            return (y, memory), dense

        y, memory, more = jax.vjp(advance, step.y, step.memory, free)[1](
            (sigma, dense_seed)
        )
        return (add(y, y_seed), memory), add(gradient, more)

    crossed = jax.lax.fori_loop(
        0, window.length, step_back, (carry[0], add(carry[1], direct))
    )
    return select(window.length > 0, crossed, carry)


def _finish(path: Path, cotangents: PyTree, carry: PyTree) -> Inputs:
    """Take the costates back through the solver's start."""
    (sigma, gradient), scheme, inputs = carry, path.scheme(), path.problem.inputs
    times = jnp.stack([inputs.ts[0], path.problem.stepping.controller.first_end])

    def start(free: Inputs) -> PyTree:
        (y, memory), _ = scheme.start(times, eqx.combine(free, inputs))
        return y, memory if scheme.resumes else sigma[1]

    return add(gradient, jax.vjp(start, inputs.pick(path.probes[0]))[1](sigma)[0])
