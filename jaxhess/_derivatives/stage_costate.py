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
from .._solve.tolerances import kink_discount
from .._solve.windows import Window
from .._tracing.contractions import without_transposes
from .._tracing.hoisting import hoist
from .._tracing.junctions import Junctions
from .gradient_error import Swept
from .seeds import StageSeeds, joined, stage_seeds, stages_of, unstepped
from .stages import costate_step, outer

# Steps are taken back in groups, which hold so many steps or entries over all lanes.
_GROUP_STEPS, _GROUP_ENTRIES = 4, 128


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

    def cross(window: Window, carry: PyTree) -> PyTree:
        seeds = per_lane(stage_seeds, rank)(path, cotangents, window)

        def take_group(i: Array, carry: PyTree) -> PyTree:
            done = group * i + np.arange(group, dtype=i.dtype)[::-1]
            back = per_lane(partial(_steps_back, done), rank)
            sigmas, nodes, lambdas = back(path, window, seeds, carry[0])

            gradients = [
                _in_parameters(path, nodes, x, zero, rank, sketch=i > 0)
                for i, x in enumerate(lambdas)
            ]
            totals = add(carry[1], gradients)
            peak = jax.tree.map(lambda x, y: jnp.fmax(x, abs(y)), carry[2], totals[0])
            return spread(sigmas, shape), totals, peak

        return jax.lax.fori_loop(0, -(-window.length.max() // group), take_group, carry)

    sigma = joined(per_lane(unstepped, rank)(path, cotangents))
    sigmas = jnp.stack([sigma, jnp.zeros_like(sigma)][:count], rank)
    start = spread(sigmas, shape), [zero] * count, zero
    (sigmas, gradients, peak), status, t = backwards(path, rank, cross, start, refined)
    y0s = [
        None if like.y0 is None else fit(sigmas[..., i, :dim], like.y0)
        for i in range(count)
    ]
    return Swept(list(map(Inputs, y0s, gradients)), status, t, Inputs(y0s[0], peak))


def _steps_back(
    done: Array, path: Path, window: Window, seeds: StageSeeds, sigmas: Array
) -> tuple[Array, tuple[Array, Array], list[list[Array]]]:
    """The costates before some steps, their stages, and the junctions' cotangents."""
    problem, tableau, count = path.problem, path.problem.tableau, len(sigmas)
    assert tableau is not None
    steps = jax.vmap(partial(stages_of, path, window, seeds))(window.length - 1 - done)
    _, ts, ys, _ = steps
    nodes = ts.ravel(), jax.lax.collapse(ys, 0, 2)
    junctions, places = _junctions(path, nodes), []

    def pull(node: tuple[Array, Array], mus: Array) -> PyTree:
        shifted = partial(junctions.shifted, node[0], problem.inputs.params)
        transposed = jax.vjp(shifted, node[1], junctions.zeros)[1]

        def distinct(mu: Array) -> PyTree:
            # A layer's weights and its bias have the same λ, which is kept once.
            nu, lambdas = transposed(mu)
            kept = {id(x): x for x in lambdas}
            places[:] = [list(kept).index(id(x)) for x in lambdas]
            return nu, list(kept.values())

        nus, lambdas = jax.vmap(distinct)(mus)
        return nus, [[x[i] for x in lambdas] for i in range(count)]

    remainder, known = hoist(without_transposes(pull), nodes, sigmas)

    def step_back(sigmas: Array, step: PyTree) -> PyTree:
        h, ts, ys, seeds, known = step
        if count == 2:
            ends, felt = slice(None, None, len(ts) - 1), sigmas[0] + seeds[-1]
            weight = jnp.where(h > 0, kink_discount(problem, ts[ends], ys[ends]), 0)
            errors = outer(np.append(tableau.error, 0).astype(h.dtype), felt)
            seeds = jnp.stack([seeds, weight * errors], 1)
        seeds = seeds.reshape(-1, *sigmas.shape)
        return costate_step(
            tableau, lambda x, kappa: remainder(x, h * kappa), sigmas, seeds, known
        )

    known = [x.reshape(*ts.shape, *x.shape[1:]) for x in known]
    sigmas, kept = jax.lax.scan(step_back, sigmas, (*steps, known), reverse=True)
    return sigmas, nodes, [[jax.lax.collapse(x[i], 0, 2) for i in places] for x in kept]


def _in_parameters(
    path: Path,
    nodes: tuple[Array, Array],
    lambdas: list[Array],
    zero: PyTree,
    rank: int,
    sketch: bool,
) -> PyTree:
    """Σ μ·F_θ over nodes and lanes, from the cotangents λ of the junctions' results."""

    def in_lane(path: Path, nodes: tuple[Array, Array], shift: PyTree) -> list[Array]:
        pairs = zip(path.problem.inputs.params, shift, strict=True)
        params = tuple(x if zero is None else _plus_zero(x, zero) for x, zero in pairs)
        at = partial(_junctions(path, nodes).results, params=params, sketch=sketch)
        return jax.vmap(at)(*nodes)

    def results(shift: PyTree) -> list[Array]:
        pairs = zip(per_lane(in_lane, rank)(path, nodes, shift), lambdas, strict=True)
        return [jnp.broadcast_to(x, like.shape) for x, like in pairs]

    return jax.vjp(results, zero)[1](lambdas)[0]


@jax.custom_jvp
def _plus_zero(x: Array, zero: Array) -> Array:
    """Plainly x, so that the field's values are those that are known already."""
    return x


_plus_zero.defjvps(None, lambda change, *_: change)


def _junctions(path: Path, nodes: tuple[Array, Array]) -> Junctions:
    t, y = (x[0] for x in nodes)
    return Junctions(
        path.field, t, y, path.problem.inputs.params, path.probes[0].params
    )
