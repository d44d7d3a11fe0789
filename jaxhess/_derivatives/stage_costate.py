"""The costate pass of an explicit tableau, from its recorded stages.

The field is linearised at many stages at once, and Σ μ·F_θ is summed over stages and
trajectories in a few matrix products. Only the products with F_y go one by one.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._problem.flatten import add
from .._problem.problem import Inputs
from .._solve.batches import batch_shape, fit, per_lane, spread
from .._solve.replay import Path, backwards
from .._solve.schemes import times_of_stages
from .._solve.tolerances import kink_discount
from .._solve.windows import Window
from .gradient_error import Swept
from .pullbacks import InState, Lambdas, Points, in_parameters
from .seeds import StageSeeds, joined, stage_seeds, stages_of, unstepped
from .stages import costate_step, outer, shares_stage

# Steps are taken back in groups, which hold so many steps or entries over all lanes.
_GROUP_STEPS, _GROUP_ENTRIES = 4, 128

Ahead = tuple[Array, Array | None]
"""The costates after a step, and the μ that its last stage is owed."""


def through_stages(
    path: Path,
    cotangents: PyTree,
    like: Inputs,
    rank: int,
    refined: Bool[Array, ""] | None,
) -> Swept:
    shape, count = batch_shape((path, cotangents), rank), 1 if refined is None else 2
    lanes, dim = max(math.prod(shape), 1), path.tape.ys.shape[-1]
    group = max(min(_GROUP_STEPS // lanes, _GROUP_ENTRIES // max(lanes * dim, 1)), 1)
    zero = jax.tree.map(jnp.zeros_like, like.params)

    def with_points(carry: PyTree, points: Points, lambdas: Lambdas) -> PyTree:
        gradients = [
            in_parameters(path, points, x, zero, rank, sketch=i > 0)
            for i, x in enumerate(lambdas)
        ]
        totals = add(carry[0], gradients)
        peak = jax.tree.map(lambda x, y: jnp.fmax(x, abs(y)), carry[1], totals[0])
        return totals, peak

    def cross(window: Window, carry: PyTree) -> PyTree:
        seeds = per_lane(stage_seeds, rank)(path, cotangents, window)

        def take_group(i: Array, carry: PyTree) -> PyTree:
            done = group * i + np.arange(group, dtype=i.dtype)[::-1]
            back = per_lane(partial(_steps_back, done), rank)
            ahead, *found = back(path, window, seeds, carry[0])
            return spread(ahead, shape), with_points(carry[1], *found)

        owed = jnp.zeros_like(carry[0]) if shares_stage(path.problem) else None
        groups, start = -(-window.length.max() // group), ((carry[0], owed), carry[1])
        (sigmas, owed), sums = jax.lax.fori_loop(0, groups, take_group, start)
        if owed is None:
            return sigmas, sums
        nus, *found = per_lane(_first_stage, rank)(path, window, owed)
        return sigmas + nus, with_points(sums, *found)

    sigma = joined(per_lane(unstepped, rank)(path, cotangents))
    sigmas = jnp.stack([sigma, jnp.zeros_like(sigma)][:count], rank)
    start = spread(sigmas, shape), ([zero] * count, zero)
    (sigmas, sums), status, t = backwards(path, rank, cross, start, refined)
    gradients, peak = sums
    y0s = [
        None if like.y0 is None else fit(sigmas[..., i, :dim], like.y0)
        for i in range(count)
    ]
    return Swept(list(map(Inputs, y0s, gradients)), status, t, Inputs(y0s[0], peak))


def _steps_back(
    done: Array, path: Path, window: Window, seeds: StageSeeds, ahead: Ahead
) -> tuple[Ahead, Points, Lambdas]:
    """The costates before some steps, their stages, and the junctions' cotangents."""
    problem, tableau, count = path.problem, path.problem.tableau, len(ahead[0])
    assert tableau is not None
    steps = jax.vmap(partial(stages_of, path, window, seeds))(window.length - 1 - done)
    first = int(shares_stage(problem))
    ts, ys = jax.tree.map(lambda x: x[:, first:], steps[1:3])
    points = _over_stages((ts, ys))
    linear = InState(path, points, ahead[0])

    def step_back(ahead: Ahead, step: PyTree) -> PyTree:
        (sigmas, owed), (h, ts, ys, seeds, known) = ahead, step
        if count == 2:
            ends, felt = slice(None, None, len(ts) - 1), sigmas[0] + seeds[-1]
            weight = jnp.where(h > 0, kink_discount(problem, ts[ends], ys[ends]), 0)
            errors = outer(np.append(tableau.error, 0).astype(h.dtype), felt)
            seeds = jnp.stack([seeds, weight * errors], 1)
        seeds = seeds.reshape(-1, *sigmas.shape)
        if owed is not None:
            last = np.eye(len(seeds), dtype=h.dtype)[-2]
            seeds += outer(last, jnp.where(h > 0, owed / h, 0))

        def pull(known: list[Array], kappas: Array) -> PyTree:
            return linear.pull(known, h * kappas)

        kappas, kept = costate_step(tableau, pull, sigmas, seeds, known, first)
        owed = None if owed is None else jnp.where(h > 0, h * kappas[0], owed)
        return (kappas[-1], owed), kept

    known = [x.reshape(*ys.shape[:2], *x.shape[1:]) for x in linear.known]
    ahead, kept = jax.lax.scan(step_back, ahead, (*steps, known), reverse=True)
    return ahead, points, linear.lambdas(_over_stages(kept))


def _first_stage(
    path: Path, window: Window, mus: Array
) -> tuple[Array, Points, Lambdas]:
    """ν at a window's start, which has no step before it."""
    (times, *_), y, *_ = window.take(jnp.int32(0))
    points = times_of_stages(path.problem, times)[:1], joined(y)[None]
    linear = InState(path, points, mus)
    nus, kept = linear.pull([x[0] for x in linear.known], mus)
    return nus, points, linear.lambdas(jax.tree.map(lambda x: x[None], kept))


def _over_stages(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), tree)
