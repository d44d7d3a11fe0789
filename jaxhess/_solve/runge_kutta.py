"""One step of a tableau: Yᵢ = y + Σ aᵢⱼkⱼ, kᵢ = h F(tᵢ, Yᵢ).

diffrax's own loop over stages serves any term. This one serves only a field, and so
runs and compiles sooner.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.flatten import select
from .._problem.tableaus import Tableau
from .._tracing.contractions import combine
from .._tracing.rows import row, with_row

StageRate = Callable[[Array, PyTree], PyTree]
"""(i, Y) ↦ F(tᵢ, Y)."""
FirstRate = tuple[PyTree, Bool[Array, ""]] | None
"""The last step's last rate, and whether it is stale."""

# From so many entries on, a library multiplies the stages sooner than a fused sum.
_LONG = 256


class Trial(NamedTuple):
    """A step that is yet to be judged."""

    y: PyTree
    memory: PyTree
    """What the next step can reuse."""
    error: PyTree
    dense: PyTree
    """What the interpolant needs. For a tableau, that is the kᵢ."""


def stage_times(tableau: Tableau, t0: Array, t1: Array) -> Float[Array, " stages"]:
    return jnp.where(tableau.c == 1, t1, t0 + tableau.c.astype(t0.dtype) * (t1 - t0))


def stage_states(tableau: Tableau, y: Array, ks: Array) -> Float[Array, "stages size"]:
    if y.size >= _LONG:
        return y[None] + tableau.a_with_diagonal.astype(y.dtype) @ ks
    columns = jnp.asarray(tableau.a_with_diagonal.T[:, :, None], y.dtype)
    return y[None] + combine(columns, ks[:, None])


def mix(weights: Array | np.ndarray, ks: PyTree) -> PyTree:
    """Σ wᵢkᵢ."""
    return jax.tree.map(lambda k: combine(weights.astype(k.dtype), k), ks)


def explicit_step(
    tableau: Tableau, rate: StageRate, y: PyTree, h: Array, first: FirstRate
) -> Trial:
    stages = len(tableau.b)
    following = np.vstack([tableau.a[1:], tableau.b])[:, : stages - tableau.fsal]
    following = jnp.asarray(following, h.dtype)

    # The next stage's state is carried, so that XLA computes it once, in one kernel.
    def enter(i: Array | int, ks: PyTree, f: PyTree) -> tuple[PyTree, PyTree]:
        ks = with_row(ks, i, jax.tree.map(lambda f: h * f, f))
        return ks, jax.tree.map(jnp.add, y, mix(row(following, i), ks))

    def stage(i: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        f = rate(i, carry[1])
        if first is not None:
            # Not even a lane's rounding may hang on the others, or its replay would.
            f = select((i > 0) | first[1], f, first[0])
        return enter(i, carry[0], f)

    begin, ks, state = 0, no_stages(tableau, y), y
    if first is not None:
        # Lanes that all skip the first stage, or all take it, share one loop counter.
        begin = jnp.int32(~eqxi.unvmap_any(first[1]))
        ks, state = enter(
            0, ks, jax.tree.map(lambda f: jnp.where(begin, f, 0), first[0])
        )
    ks, y1 = jax.lax.fori_loop(begin, stages, stage, (ks, state))
    return conclude(tableau, y1, h, ks, first)


def no_stages(tableau: Tableau, y: PyTree) -> PyTree:
    return jax.tree.map(lambda y: jnp.zeros((len(tableau.b), *y.shape), y.dtype), y)


def conclude(
    tableau: Tableau, y1: PyTree, h: Array, ks: PyTree, first: FirstRate
) -> Trial:
    memory = jax.tree.map(lambda k: None if first is None else k[-1] / h, ks)
    return Trial(y1, memory, mix(tableau.error, ks), ks)
