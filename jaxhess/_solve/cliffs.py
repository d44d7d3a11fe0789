"""Warn of a cliff: a jump of the rate in the state that the field's code did not show.

It may be a ramp in any spelling, or a sign or a cut inside a library's function. A step
across it has no stage on its slope, so derivatives miss its motion.
"""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._problem.problem import Problem
from .._tracing.branches import branches_of
from .._tracing.kinks import KinkWarning
from .._tracing.sites import STATE
from .attempts import Run
from .failures import warn_if
from .windows import Window

Cliffs = Bool[Array, "2"]
"""Whether a step has crossed one where no kink turns, and one where a kink does."""

# The rate is sampled along a step's chord, and once beyond each end.
_PARTS = 8
_SHARES = np.arange(-1, _PARTS + 2) / _PARTS
# So many parts are level: each has a small share of the jump, and one too small for the
# derivatives' error control, which sees tails of over so many `rtol`.
_LEVEL_PARTS, _SMALL, _TAILS = 5, 0.04, 300
# A cliff changes a rate by at least this part of itself.
_NOTABLE = 0.03
# Error control lets a jump pass only if its step's length times it is within so many
# tolerances.
_UNSEEN = 3000
# Rounding makes a rate jump if its state rests to within this part of a tolerance, or
# if the chord spans only so many rounding units.
_MOVING, _RESOLVED = 0.3, 256
_MESSAGE = (
    "jaxhess: the field jumps, or nearly so, within one step, at a place in the state "
    "that derivatives do not follow, so they may miss that jump's motion. {}"
)
_REMEDIES = (
    "Write the jump by `jnp.where` or, if it is continuous, tighten `rtol` and `atol`.",
    "Pass a number as `derivative_tol`, which locates the ends of a steep ramp.",
)


def no_cliffs(problem: Problem) -> Cliffs | None:
    """None if there is nothing to watch."""
    watched = problem.stepping.refines and branches_of(problem.field).may_hide_jumps
    return jnp.zeros(2, bool) if watched else None


def with_cliffs(problem: Problem, window: Window, after: Run, cliffs: Cliffs) -> Cliffs:
    stepping = problem.stepping

    def chord(index: Array) -> tuple[Array, Array, Array]:
        start, end = window.ends(index, after)
        return window.take(index).span.times, start, end - start

    def look(index: Array, cliffs: Cliffs) -> Cliffs:
        times, ys, moves = jax.vmap(chord)(index + jnp.arange(-1, 2, dtype=index.dtype))
        lengths = times[:, 1:] - times[:, :1]
        before, _, beyond = moves / lengths
        # These tests call no field. At a tight tolerance, few smooth steps pass them.
        change, size = abs(beyond - before), jnp.maximum(abs(before), abs(beyond))
        tolerance = stepping.state_atol + stepping.rtol * abs(ys[1])
        suspect = change > _NOTABLE * size / 2
        suspect &= abs(moves).sum(0) > _MOVING * tolerance
        suspect &= (lengths[1] * change < _UNSEEN * tolerance) & (index < window.length)

        def examine() -> Cliffs:
            return cliffs | _crossed(problem, times[1].mean(), ys[1], moves[1], suspect)

        return jax.lax.cond(eqxi.unvmap_any(suspect.any()), examine, lambda: cliffs)

    return jax.lax.fori_loop(0, eqxi.unvmap_max(window.length), look, cliffs)


def _crossed(
    problem: Problem, t: Array, y: Array, move: Array, suspect: Bool[Array, " dim"]
) -> Cliffs:
    """Time stands still, since a jump in time has no motion in the state."""
    branches = branches_of(problem.field)
    sites = branches.where(lambda x: STATE in x.sources)
    move = jnp.where(abs(move) > _RESOLVED * jnp.finfo(y.dtype).eps * abs(y), move, 0)

    def read(share: Array) -> tuple[Array, Array]:
        if sites:
            return branches.read(sites, t, y + share * move, problem.inputs.params)[:2]
        return problem.rate(t, y + share * move), y[:0]

    rates, modes = jax.vmap(read)(jnp.asarray(_SHARES, y.dtype))
    rises = rates[1:] - rates[:-1]
    # What the parabola through the two outer parts does not explain.
    weights = np.linspace(0, 1, len(rises), dtype=y.dtype)[1:-1, None]
    excess = rises[1:-1] - (1 - weights) * rises[:1] - weights * rises[-1:]
    change = abs(excess.sum(0))
    rtol = jnp.max(problem.stepping.derivative_tolerances[0]).astype(y.dtype)
    level = abs(excess) < jnp.minimum(_TAILS * rtol, _SMALL) * change[None]
    steep = level.sum(0) >= _LEVEL_PARTS
    steep &= suspect & (change > _NOTABLE * jnp.maximum(abs(rates[0]), abs(rates[-1])))
    turns = (modes != modes[:1]).any(0)
    kinks = branches.entries(sites, lambda x: x.continuous)
    at_kink = (turns & kinks).any()
    every = (True,) * len(problem.inputs.params)
    units = branches.entries(sites, lambda x: x.is_hinge and x.follows_layer(every))
    # A site's own jump is located, or warned of. A network has ramps by chance.
    explained = (turns & (~kinks | units)).any()
    return jnp.stack([~at_kink, at_kink]) & steep.any() & ~explained


def warn_of_cliffs(cliffs: Cliffs, kinks_are_located: bool) -> None:
    """Leading axes are lanes."""
    for kind, remedy in enumerate(_REMEDIES[: 2 - kinks_are_located]):
        warn_if(cliffs[..., kind], _MESSAGE.format(remedy), KinkWarning)
