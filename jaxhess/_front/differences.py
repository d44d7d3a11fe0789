"""Central differences of a gradient, for `method="fd"`, and whether to trust them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.flatten import select
from .._rules import options
from .._solve.failures import warn_if

_SMALL, _FURTHER = 0.1, 8
_MESSAGE = (
    'jaxhess: the gradient is too rough for method="fd", so the Hessian may be far '
    "off. A kink, a loose tolerance or a solve that fails nearby can make it so. Use "
    "the default method."
)


class _Difference(NamedTuple):
    column: Array
    bend: Float[Array, ""]
    """How far the five gradients are from a straight line, over their change."""


def central_difference(
    gradient: Callable[[Array], Array], x: Array, here: Array, e: Array
) -> Array:
    """H e for a unit vector e, where `here` is the gradient at x."""
    root, size = jnp.finfo(x.dtype).eps.item() ** (1 / 3), jnp.abs(x @ e)
    # In float32, even a smooth gradient bends by about `root` over a step.
    most = max(3e-3, 10 * root)

    def attempt(best: _Difference, trial: Array) -> tuple[_Difference, None]:
        length, floor = trial

        def improved() -> _Difference:
            step = root * jnp.where(length > 0, length, 1)
            new = _difference(gradient, x, here, e, step.astype(x.dtype), floor)
            return select(due & (new.bend <= best.bend), new, best)

        due = (best.bend > 10 * root) & (length > 0)
        return jax.lax.cond(eqxi.unvmap_any(due), improved, lambda: best), None

    # A small input may be all but zero, or in small units: then its size is the length.
    lengths = jnp.stack([jnp.maximum(size, 1), jnp.where(size < _SMALL, size, 0)])
    # The gradient may hardly feel an input, but it must feel the shorter step.
    floors = jnp.array([root, 0], lengths.dtype)
    nothing = _Difference(jnp.full_like(here, jnp.nan), jnp.full_like(size, jnp.inf))
    best, _ = jax.lax.scan(attempt, nothing, jnp.column_stack([lengths, floors]))
    warn_if((best.bend > most) & jnp.isfinite(here).all(), _MESSAGE)
    return best.column


def _difference(
    gradient: Callable[[Array], Array],
    x: Array,
    here: Array,
    e: Array,
    step: Array,
    floor: Array,
) -> _Difference:
    points = jnp.stack([x + k * step * e for k in (1, -1, _FURTHER, -_FURTHER)])
    with options.changed(may_throw=False):
        above, below, far_above, far_below = jax.vmap(gradient)(points)

    def largest(slopes: Array) -> Array:
        return jnp.max(abs(slopes) * jnp.where(x == 0, 1, abs(x))[None], initial=0)

    # A step that moves the states by less than `atol` errs alike on both sides.
    veer = (far_above - far_below) / _FURTHER - (above - below)
    bend = jnp.maximum(largest(above + below - 2 * here), largest(veer))
    bend /= largest(above - below) + floor * largest(here)
    flat = (above == below).all() & (here == 0).all()
    bend = jnp.where(flat, 0, jnp.nan_to_num(bend, nan=jnp.inf))
    return _Difference((above - below) / (2 * step), jax.lax.stop_gradient(bend))
