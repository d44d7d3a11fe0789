"""How the outputs' cotangents enter a backward pass: through the interpolant."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem.flatten import select
from .._problem.problem import Inputs
from .._solve.replay import Path
from .._solve.runge_kutta import stage_states
from .._solve.schemes import clocks_of_stages
from .._solve.windows import Window, interpolate
from .._tracing.contractions import combine
from .._tracing.rows import row

# Each step looks through so many outputs sooner than a window's table is cleared.
_FEW_OUTPUTS = 16


def like_state(path: Path, cotangents: list[Array]) -> PyTree:
    """The cotangents as a lifted state. The last acts on the highest derivative."""
    tree = jax.tree.structure(path.scheme().scales)
    zeros = [jnp.zeros_like(cotangents[0])] * (tree.num_leaves - len(cotangents))
    return tree.unflatten(zeros + cotangents)


def seeds(
    path: Path, cotangents: PyTree, window: Window, free: Inputs
) -> tuple[PyTree, PyTree, Inputs]:
    """The cotangents of each step's y and dense output, and of the `free` inputs."""
    problem, scheme = path.problem, path.scheme()

    def outputs(y: PyTree, dense: PyTree, free: Inputs) -> tuple[PyTree, Array]:
        moved = window._replace(steps=window.steps._replace(y=y, dense=dense))
        inputs, ks = eqx.combine(free, problem.inputs), jnp.arange(len(path.tape.ys))
        return interpolate(problem, scheme, inputs, moved, ks)

    _, pull, held = jax.vjp(
        outputs, window.steps.y, window.steps.dense, free, has_aux=True
    )
    return pull(jax.tree.map(lambda c: jnp.where(held[:, None], c, 0), cotangents))


class StageSeeds(NamedTuple):
    """For a tableau, and one window. Lifted blocks lie side by side."""

    steps: Int[Array, " outputs"]
    """The step that each output lies in, or −1."""
    weights: Float[Array, "outputs stages+1"]
    cotangents: Float[Array, "outputs size"]
    table: Float[Array, "steps stages+1 size"] | None
    """With many outputs, each step's sum."""

    def of(self, step: Array) -> Float[Array, "stages+1 size"]:
        """The cotangents of each kᵢ, and then y's."""
        if self.table is not None:
            return row(self.table, step)
        return combine(*_shares(self.steps == step, self.weights, self.cotangents))


def stage_seeds(
    path: Path, cotangents: PyTree, window: Window, pairs: bool = False
) -> StageSeeds:
    """For `pairs` of stages, the cotangents are each output's flattened curvature."""
    problem, room = path.problem, len(window.steps.span.times)
    assert problem.tableau is not None
    ts, cotangents, table = problem.inputs.ts[1:], joined(cotangents), None
    index, held = window.locate(problem, ts), window.holds(problem, ts)
    t0, t1 = window.take(index).span.times.T
    weights = jax.vmap(problem.tableau.weights)((ts - t0) / (t1 - t0))
    weights = jnp.pad(weights, ((0, 0), (0, 1)), constant_values=1)
    if pairs:
        weights = jax.vmap(jnp.kron)(weights, weights)
    if ts.size > _FEW_OUTPUTS:
        shares = jnp.multiply(*_shares(held, weights, cotangents))
        table = jax.ops.segment_sum(shares, index, room, True)
    return StageSeeds(jnp.where(held, index, -1), weights, cotangents, table)


def _shares(counts: Array, weights: Array, cotangents: Array) -> tuple[Array, Array]:
    """The two factors of each output's share. Either may be NaN unless it counts."""
    factors = weights[:, :, None], cotangents[:, None]
    return select(counts[:, None, None], factors, (0, 0))


def stages_of(
    path: Path, window: Window, seeds: StageSeeds, index: Array
) -> tuple[Array, Any, Array, Array]:
    """A step's length, stage times, stage states and seeds. Before the first, h = 0."""
    assert path.problem.tableau is not None
    span, y, _, ks = window.take(index)
    ys = stage_states(path.problem.tableau, joined(y), joined(ks))
    h, sums = select(
        index >= 0, (span.times[1] - span.times[0], seeds.of(index)), (0, 0)
    )
    return h, clocks_of_stages(path.problem, span), ys, sums


def unstepped(path: Path, cotangents: PyTree) -> PyTree:
    """σ at the end: zero, unless the solve took no step, and all outputs are y0."""
    still = path.tape.mesh.steps == 0
    return jax.tree.map(lambda c: jnp.where(still, c.sum(0), 0), cotangents)


def joined(state: PyTree) -> Array:
    return jnp.concatenate(jax.tree.leaves(state), -1)
