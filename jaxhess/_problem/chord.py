"""diffrax's root finder for implicit stages, made to heed its residual.

It stops at any small change, and a stale matrix makes small changes far from a root.
And it can fail if it starts at the root, where changes are rounding and do not fall.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, PyTree

# It is wide, so that the steps stay diffrax's wherever those are sound.
_MARGIN = 10
# A change of so many units in the last place is rounding.
_ROUNDING = 100


def with_checked_roots(solver: PyTree) -> PyTree:
    def is_chord(node: Any) -> bool:
        return type(node) is diffrax.VeryChord

    def checked(node: Any) -> Any:
        if not is_chord(node):
            return node
        return _Chord(*(getattr(node, x.name) for x in dataclasses.fields(node)))

    return jax.tree.map(checked, solver, is_leaf=is_chord)


class _Chord(diffrax.VeryChord):
    """It goes on while the residual is far more than its last change could remove."""

    def terminate(
        self,
        fn: Callable[..., Any],
        y: PyTree,
        args: PyTree,
        options: dict[str, Any],
        state: Any,
        tags: frozenset[object],
    ) -> Any:
        def scaled(x: Array, y: Array) -> Array:
            with jax.numpy_dtype_promotion("standard"):
                return jnp.where(x == 0, 0, abs(x) / (self.atol + self.rtol * abs(y)))

        def stalled() -> Array:
            pair = jax.jvp(lambda y: fn(y, args)[0], (y,), (state.diff,))
            residual, removed = (self.norm(jax.tree.map(scaled, x, y)) for x in pair)
            return claimed & (residual > _MARGIN * (1 + removed))

        stop, result = super().terminate(fn, y, args, options, state, tags)
        ulp = jnp.finfo(state.diffsize.dtype).eps * self.norm(
            jax.tree.map(scaled, y, y)
        )
        rests = state.diffsize < jnp.minimum(_ROUNDING * ulp, self.kappa)
        rests &= state.step >= 2
        stop, result = stop | rests, optx.RESULTS.where(rests, state.result, result)
        claimed = stop & (result == optx.RESULTS.successful)
        wrong = jax.lax.cond(eqxi.unvmap_any(claimed), stalled, lambda: claimed)
        return stop & ~wrong, result
