"""The polynomials that stand in, over one step, for the hinges that it runs across.

Each has the first moments in time of a hinge's slope H(z), or of its curvature δ(z).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem.tableaus import Tableau
from .._tracing.blending import Blend
from .._tracing.contractions import combine

_MOST_MOMENTS = 3


def blend_of(tableau: Tableau, levels: Float[Array, "samples hinges"]) -> Blend:
    """At the stages, from levels at equal intervals between the step's two ends."""
    intervals, dtype = len(levels) - 1, levels.dtype
    fractions, weights = _zeros_between(levels)
    when = (np.arange(intervals, dtype=dtype)[:, None] + fractions) / intervals
    turns = jnp.diff((levels > 0).astype(dtype), axis=0)
    # The tableau must integrate the product of two such polynomials exactly.
    count = min(int(tableau.error_order + 1) // 2, _MOST_MOMENTS)
    slopes = [(turns * (1 - when ** (k + 1))).sum(0) / (k + 1) for k in range(count)]
    masses = [(weights * when**k).sum(0) / intervals for k in range(count)]
    slopes, masses = (_at_stages(tableau.c, jnp.stack(x)) for x in (slopes, masses))
    return Blend((levels[:1] > 0).astype(dtype) + slopes, masses)


def _at_stages(c: np.ndarray, moments: Float[Array, "count hinges"]) -> Array:
    """The polynomial p on [0, 1] that has these values of ∫ sᵏ p(s) ds."""
    powers = np.arange(len(moments))
    weights = np.linalg.solve(1 / (powers + powers[:, None] + 1), c ** powers[:, None])
    return combine(jnp.asarray(weights[..., None], moments.dtype), moments[:, None])


def _zeros_between(zs: Float[Array, "samples hinges"]) -> tuple[Array, Array]:
    """Where a parabola between two samples is zero, and Σ 1/|its slope| there."""
    z0, rise = zs[:-1], jnp.diff(zs, axis=0)
    # The milder second difference, since an earlier layer's kink may spoil the other.
    bends = jnp.pad(jnp.diff(rise, axis=0), ((1, 1), (0, 0)), "edge")
    bend = jnp.where(abs(bends[:-1]) < abs(bends[1:]), bends[:-1], bends[1:])
    square, vertex = (rise - bend / 2) ** 2 - 2 * bend * z0, 0.5 - rise / bend
    once = (z0 > 0) != (zs[1:] > 0)
    twice = ~once & (z0 * bend > 0) & (abs(vertex - 0.5) < 0.5) & (square > 0)
    weight = jnp.where(once | twice, jnp.where(once, 1, 2) / jnp.sqrt(square), 0)
    # A level that leaves or reaches exact zero was at rest there, and crosses nothing.
    weight = jnp.where((z0 == 0) | (zs[1:] == 0), 0, weight)
    return jnp.where(once, -z0 / rise, 0.5), jnp.nan_to_num(weight, posinf=0)
