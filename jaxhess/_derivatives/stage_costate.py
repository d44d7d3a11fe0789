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

from .._problem.flatten import add, pack
from .._problem.problem import Inputs
from .._solve.batches import batch_shape, fit, per_lane, spread
from .._solve.failures import Status
from .._solve.replay import Path, backwards
from .._solve.tolerances import kink_discount
from .._solve.windows import Window
from .._tracing.contractions import without_transposes
from .._tracing.hoisting import hoist
from .._tracing.junctions import Junctions
from .seeds import joined, stage_seeds, stages_of, unstepped
from .stages import costate_step, outer

# Steps are taken back in groups, which hold so many steps or entries over all lanes.
_GROUP_STEPS, _GROUP_ENTRIES = 4, 128


def through_stages(
    path: Path,
    cotangents: PyTree,
    like: Inputs,
    rank: int,
    refined: Bool[Array, ""] | None,
) -> tuple[list[Inputs], Status, Array]:
    """The gradient and, unless `refined` is None, its error."""
    shape, count = batch_shape((path, cotangents), rank), 1 if refined is None else 2
    lanes, dim = max(math.prod(shape), 1), path.tape.ys.shape[-1]
    group = max(min(_GROUP_STEPS // lanes, _GROUP_ENTRIES // max(lanes * dim, 1)), 1)
    zero = jax.tree.map(jnp.zeros_like, like.params)

    def cross(window: Window, carry: PyTree) -> PyTree:
        seeds = per_lane(stage_seeds, rank)(path, cotangents, window)

        def take_group(i: Array, carry: PyTree) -> PyTree:
            done = group * i + np.arange(group, dtype=i.dtype)[::-1]
            back = per_lane(partial(_steps_back, done), rank)
            sigmas, nodes, lambdas = back(path, window, seeds, carry[0])

            def gradient(lambdas: list[Array]) -> PyTree:
                power = partial(per_lane(_power, rank), path, nodes, lambdas)
                return jax.grad(lambda shift: power(shift).sum())(zero)

            return spread(sigmas, shape), add(carry[1], list(map(gradient, lambdas)))

        return jax.lax.fori_loop(0, -(-window.length.max() // group), take_group, carry)

    sigma = joined(per_lane(unstepped, rank)(path, cotangents))
    sigmas = jnp.stack([sigma, jnp.zeros_like(sigma)][:count], rank)
    start = spread(sigmas, shape), [zero] * count
    (sigmas, gradients), status, t = backwards(path, rank, cross, start, refined)
    y0s = [
        None if like.y0 is None else fit(sigmas[..., i, :dim], like.y0)
        for i in range(count)
    ]
    return list(map(Inputs, y0s, gradients)), status, t


def _steps_back(
    done: Array, path: Path, window: Window, seeds: Array, sigmas: Array
) -> tuple[Array, tuple[Array, Array], list[list[Array]]]:
    """The costates before some steps, their stages, and the junctions' cotangents."""
    problem, tableau = path.problem, path.problem.tableau
    assert tableau is not None
    steps = jax.vmap(partial(stages_of, path, window, seeds))(window.length - 1 - done)
    _, ts, ys, _ = steps
    nodes = ts.ravel(), jax.lax.collapse(ys, 0, 2)
    junctions = _junctions(path, nodes)

    def pull(node: tuple[Array, Array], mus: Array) -> PyTree:
        shifted = partial(junctions.shifted, node[0], problem.inputs.params)
        transposed = jax.vjp(shifted, node[1], junctions.zeros)[1]
        nus, lambdas = zip(*map(transposed, mus), strict=True)
        return jnp.stack(nus), list(lambdas)

    remainder, known = hoist(without_transposes(pull), nodes, sigmas)

    def step_back(sigmas: Array, step: PyTree) -> PyTree:
        h, ts, ys, seeds, known = step
        if len(sigmas) == 2:
            ends = slice(None, None, len(ts) - 1)
            weight = jnp.where(h > 0, kink_discount(problem, ts[ends], ys[ends]), 0)
            shares = np.append(tableau.error, 0).astype(h.dtype)
            errors = outer(shares, sigmas[0] + seeds[-1])
            seeds = jnp.stack([seeds, weight * errors], 1)
        seeds = seeds.reshape(-1, *sigmas.shape)
        return costate_step(
            tableau, lambda x, kappa: remainder(x, h * kappa), sigmas, seeds, known
        )

    known = [x.reshape(*ts.shape, *x.shape[1:]) for x in known]
    sigmas, lambdas = jax.lax.scan(step_back, sigmas, (*steps, known), reverse=True)
    return sigmas, nodes, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), lambdas)


def _power(
    path: Path, nodes: tuple[Array, Array], lambdas: list[Array], shift: PyTree
) -> Array:
    """Σ λ·(junction's result), whose gradient in the shift is Σ μ·F_θ."""
    params = add(path.problem.inputs.params, shift)
    results = jax.vmap(_junctions(path, nodes).results, (0, 0, None))(*nodes, params)
    terms = [jnp.sum(x * y).real for x, y in zip(lambdas, results, strict=True)]
    return pack(terms, path.problem.dtype).sum()


def _junctions(path: Path, nodes: tuple[Array, Array]) -> Junctions:
    t, y = (x[0] for x in nodes)
    return Junctions(
        path.field, t, y, path.problem.inputs.params, path.probes[0].params
    )
