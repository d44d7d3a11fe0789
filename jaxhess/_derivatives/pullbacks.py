"""The products μ·F_y and Σ μ·F_θ, at stages whose states are known beforehand."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._solve.batches import per_lane
from .._solve.replay import Path
from .._tracing.contractions import without_transposes
from .._tracing.hoisting import hoist
from .._tracing.junctions import Junctions

Points = tuple[PyTree, Array]
"""The times and the states of some stages."""
Lambdas = list[list[Array]]
"""For each costate, the cotangents of the junctions' results at those stages."""


class InState:
    """The field, linearised at all the points at once.

    `pull` takes a point's row of `known`, and a stack of μ. It gives their μ·F_y, and
    what is to be kept for `lambdas`.
    """

    def __init__(self, path: Path, points: Points, like: Array) -> None:
        self.params = path.problem.inputs.params
        self.junctions = _junctions(path, points)
        self.places: list[int] = []
        self.pull, self.known = hoist(without_transposes(self._pull), points, like)

    def _pull(self, point: Points, mus: Array) -> PyTree:
        shifted = partial(self.junctions.shifted, point[0], self.params)
        transposed = jax.vjp(shifted, point[1], self.junctions.zeros)[1]

        def distinct(mu: Array) -> PyTree:
            # A layer's weights and its bias have the same λ, which is kept once.
            nu, lambdas = transposed(mu)
            kept = {id(x): x for x in lambdas}
            self.places = [list(kept).index(id(x)) for x in lambdas]
            return nu, list(kept.values())

        nus, lambdas = jax.vmap(distinct)(mus)
        return nus, [[x[i] for x in lambdas] for i in range(len(mus))]

    def lambdas(self, kept: PyTree) -> Lambdas:
        return [[x[i] for i in self.places] for x in kept]


def in_parameters(
    path: Path,
    points: Points,
    lambdas: list[Array],
    zero: PyTree,
    rank: int,
    sketch: bool,
) -> PyTree:
    """Σ μ·F_θ over stages and lanes, from the junctions' cotangents λ."""

    def in_lane(path: Path, points: Points, shift: PyTree) -> list[Array]:
        pairs = zip(path.problem.inputs.params, shift, strict=True)
        params = tuple(x if zero is None else _plus_zero(x, zero) for x, zero in pairs)
        at = partial(_junctions(path, points).results, params=params, sketch=sketch)
        return jax.vmap(at)(*points)

    def results(shift: PyTree) -> list[Array]:
        pairs = zip(per_lane(in_lane, rank)(path, points, shift), lambdas, strict=True)
        return [jnp.broadcast_to(x, like.shape) for x, like in pairs]

    return jax.vjp(results, zero)[1](lambdas)[0]


@jax.custom_jvp
def _plus_zero(x: Array, zero: Array) -> Array:
    """Plainly x, so that the field's values are those that are known already."""
    return x


_plus_zero.defjvps(None, lambda change, *_: change)


def _junctions(path: Path, points: Points) -> Junctions:
    t, y = jax.tree.map(lambda x: x[0], points)
    return Junctions(
        path.field, t, y, path.problem.inputs.params, path.probes[0].params
    )
