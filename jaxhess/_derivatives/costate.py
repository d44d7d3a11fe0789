"""The costate pass, which gives gradients: the recorded steps, transposed."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._problem.flatten import add, select
from .._problem.problem import Inputs, Problem
from .._solve.batches import batch_shape, fit, per_lane, spread
from .._solve.failures import check_finite, report
from .._solve.replay import Path, backwards
from .._solve.tape import Tape
from .._solve.tolerances import kink_discount
from .._solve.windows import Window
from .._tracing.rows import row
from .gradient_error import Swept, checked
from .seeds import like_state, seeds, unstepped
from .stage_costate import through_stages

Costates = tuple[PyTree, Inputs]
"""Those of y and of the solver's memory, and the gradient so far, each stacked."""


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
    plain = problem.explicit_tableau and not (timed or problem.crossings.order)
    sweep = through_stages if plain else _through_steps
    gradient, status, t = checked(sweep, path, cotangents, like, rank)
    status = check_finite(status, gradient, rank)
    return report(gradient, status, t, "costate pass", problem)


def _through_steps(
    path: Path,
    cotangents: PyTree,
    like: Inputs,
    rank: int,
    refined: Bool[Array, ""] | None,
) -> Swept:
    """For any scheme, by the reverse-mode derivative of its step."""
    count = 1 if refined is None else 2
    each = partial(in_lanes, path, cotangents, rank)
    start = each(partial(at_end, count=count))
    carry, status, t = backwards(path, rank, partial(each, cross), start, refined)
    stack = each(at_start, carry)
    return Swept([fit(row(stack, i, rank), like) for i in range(count)], status, t)


def in_lanes(
    path: Path, cotangents: PyTree, rank: int, fn: Callable[..., PyTree], *args: PyTree
) -> PyTree:
    result = per_lane(fn, rank)(path, cotangents, *args)
    return spread(result, batch_shape((path, cotangents), rank))


def at_end(path: Path, cotangents: PyTree, count: int) -> Costates:
    """The first costate. A second, if there is one, is that of the error."""
    scheme, inputs = path.scheme(), path.problem.inputs
    (_, memory), _ = jax.eval_shape(scheme.start, inputs.ts[:2], inputs)
    memory = jax.tree.map(
        lambda x: jnp.zeros_like(x) if scheme.resumes else None, memory
    )
    gradient = jax.tree.map(jnp.zeros_like, inputs.pick(path.probes[0]))
    return _first_of(count, ((unstepped(path, cotangents), memory), gradient))


def cross(path: Path, cotangents: PyTree, window: Window, carry: Costates) -> Costates:
    problem, scheme = path.problem, path.scheme()
    free, count = problem.inputs.pick(path.probes[0]), len(jax.tree.leaves(carry)[0])
    *seeded, direct = seeds(path, cotangents, window, free)

    def step_back(done: Array, carry: Costates) -> Costates:
        (sigma, gradient), index = carry, window.length - 1 - done
        step, (y_seed, dense_seed) = window.take(index), row(seeded, index)

        def advance(y: PyTree, memory: PyTree, free: Inputs) -> PyTree:
            inputs = eqx.combine(free, problem.inputs)
            (y, memory, error, dense), _ = scheme.step(step.span, inputs, y, memory)
            return (y, memory), dense, error if count == 2 else None

        ((y1, _), *_), pull = jax.vjp(advance, step.y, step.memory, free)
        errors = None
        if count == 2:
            weight = kink_discount(problem, step.span.times, jnp.stack([step.y, y1]))
            errors = _first_of(2, weight * (sigma[0][0] + y_seed))[::-1]
        y, memory, more = jax.vmap(pull)((sigma, _first_of(count, dense_seed), errors))
        return (add(y, _first_of(count, y_seed)), memory), add(gradient, more)

    start = carry[0], add(carry[1], _first_of(count, direct))
    crossed = jax.lax.fori_loop(0, window.length, step_back, start)
    return select(window.length > 0, crossed, carry)


def at_start(path: Path, cotangents: PyTree, carry: Costates) -> Inputs:
    """Take the costates back through the solver's start."""
    (sigma, gradient), scheme, inputs = carry, path.scheme(), path.problem.inputs
    times = jnp.stack([inputs.ts[0], path.problem.stepping.controller.first_end])

    def start(free: Inputs) -> PyTree:
        (y, memory), _ = scheme.start(times, eqx.combine(free, inputs))
        return y, memory if scheme.resumes else sigma[1]

    pull = jax.vjp(start, inputs.pick(path.probes[0]))[1]
    return add(gradient, jax.vmap(pull)(sigma)[0])


def _first_of(count: int, tree: PyTree) -> PyTree:
    """Stacked with zeros."""
    return jax.tree.map(lambda x: jnp.stack([x, jnp.zeros_like(x)][:count]), tree)
