"""The polynomials that stand in, over one step, for the hinges that it runs across.

Each has the first moments in time of a hinge's slope H(z), or of its curvature δ(z).
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.tableaus import Tableau
from .._tracing.blending import Blend
from .._tracing.contractions import combine
from .batches import while_any_lane

Samples = Float[Array, "samples hinges"]
Intervals = Int[Array, " hinges"]
"""For each hinge, the sample at which one of its intervals starts."""

_MOST_MOMENTS = 3


def blend_of(tableau: Tableau, levels: Samples) -> Blend:
    """At the stages, from levels at equal intervals between the step's two ends."""
    # The tableau must integrate the product of two such polynomials exactly.
    count = min(int(tableau.error_order + 1) // 2, _MOST_MOMENTS)
    end, suspects = len(levels) - 1, _may_cross(levels)
    every = np.arange(end, dtype=np.int32)[:, None]

    def next_after(index: Intervals) -> Intervals:
        return jnp.where(suspects & (every > index[None]), every, end).min(0)

    # Few intervals hold a zero, so each hinge takes up only its own, one at a time.
    def add(carry: tuple[Intervals, Array]) -> tuple[Intervals, Array]:
        index, moments = carry
        more = jnp.where(index[None, None] < end, _moments(levels, index, count), 0)
        return next_after(index), moments + more

    first = next_after(jnp.full(levels.shape[1], -1, jnp.int32))
    zeros = jnp.zeros((2, count, levels.shape[1]), levels.dtype)
    _, moments = while_any_lane(lambda x: (x[0] < end).any(), add, (first, zeros))
    slopes, masses = (_at_stages(tableau.c, x) for x in moments)
    return Blend((levels[:1] > 0).astype(levels.dtype) + slopes, masses)


def _at_stages(c: np.ndarray, moments: Float[Array, "count hinges"]) -> Array:
    """The polynomial p on [0, 1] that has these values of ∫ sᵏ p(s) ds."""
    powers = np.arange(len(moments))
    weights = np.linalg.solve(1 / (powers + powers[:, None] + 1), c ** powers[:, None])
    return combine(jnp.asarray(weights[..., None], moments.dtype), moments[:, None])


def _may_cross(levels: Samples) -> Bool[Array, "intervals hinges"]:
    """Where the sign changes, or the level turns within reach of zero."""
    rises = jnp.pad(jnp.diff(levels, axis=0), ((1, 1), (0, 0)))
    before, after, z0, z1 = rises[:-2], rises[2:], levels[:-1], levels[1:]
    turns = (before * jnp.sign(z0) <= 0) & (after * jnp.sign(z0) >= 0)
    near = jnp.minimum(abs(z0), abs(z1)) < abs(after - before)
    return ((z0 > 0) != (z1 > 0)) | (turns & near)


def _moments(
    levels: Samples, index: Intervals, count: int
) -> Float[Array, "2 count hinges"]:
    """Those of H(z) and of δ(z) that come of the zeros in these intervals."""
    spacing, dtype = 1 / (len(levels) - 1), levels.dtype
    share, zs, bend = _with_corner(levels, index)
    starts, lengths = jnp.stack([0 * share, share]), jnp.stack([share, 1 - share])
    fractions, weights = _zeros_between(zs, bend[None] * lengths**2)
    when = (index[None].astype(dtype) + starts + fractions * lengths) * spacing
    turns = jnp.diff((zs > 0).astype(dtype), axis=0)
    slopes = [turns * (1 - when**k) / k for k in range(1, count + 1)]
    masses = [weights * lengths * spacing * when**k for k in range(count)]
    return jnp.array([[x[0] + x[1] for x in kind] for kind in (slopes, masses)])


def _with_corner(levels: Samples, index: Intervals) -> tuple[Array, Samples, Array]:
    """The interval's share before its corner, its three levels, and z″ on both sides.

    An earlier layer's kink gives a level a corner, and a slope across that is neither
    side's. The second differences at the two ends place it (Harten, 1989).
    """
    places = index[None] + np.arange(-2, 4, dtype=np.int32)[:, None]
    zs = jnp.take_along_axis(levels, places, 0, "clip", wrap_negative_indices=False)
    inside = (places[1:-1] > 0) & (places[1:-1] < len(levels) - 1)
    z0, z1, bends = zs[2], zs[3], jnp.where(inside, jnp.diff(zs, 2, axis=0), jnp.inf)
    bend = reduce(lambda a, b: jnp.where(abs(a) < abs(b), a, b), bends)
    early, late = bends[1] - bend, bends[2] - bend
    found = (early * late > 0) & inside[1] & inside[2] & (z0 != 0) & (z1 != 0)
    share = jnp.where(found, late / (early + late), 0)
    rise = share * (z1 - z0 - early + bend * (share - 1) / 2)
    return share, jnp.stack([z0, z0 + jnp.where(found, rise, 0), z1]), bend


def _zeros_between(zs: Samples, bend: Array) -> tuple[Array, Array]:
    """Where a parabola between two samples is zero, and Σ 1/|its slope| there."""
    z0, rise = zs[:-1], jnp.diff(zs, axis=0)
    square, vertex = (rise - bend / 2) ** 2 - 2 * bend * z0, 0.5 - rise / bend
    once = (z0 > 0) != (zs[1:] > 0)
    twice = ~once & (z0 * bend > 0) & (abs(vertex - 0.5) < 0.5) & (square > 0)
    weight = jnp.where(once | twice, jnp.where(once, 1, 2) / jnp.sqrt(square), 0)
    # A level that leaves or reaches exact zero was at rest there, and crosses nothing.
    weight = jnp.where((z0 == 0) | (zs[1:] == 0), 0, weight)
    return jnp.where(once, -z0 / rise, 0.5), jnp.nan_to_num(weight, posinf=0)
