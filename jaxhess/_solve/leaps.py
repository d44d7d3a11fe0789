"""Steps that cross a steep slant whole.

The solve sees a jump there, and controls its error. But no stage lies on the slope, so
derivatives see nothing, and neither does their error estimate.
"""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem.problem import Problem
from .._tracing.branches import branches_of
from .._tracing.kinks import KinkWarning
from .._tracing.sites import STATE, Site
from .._tracing.slants import RAMP_WIDTH
from .attempts import Run
from .failures import warn_if
from .windows import Window

Leaps = Float[Array, "... entries"]
"""For each entry of the slants, how far its place moved in the worst crossing."""

# Error control sees a smooth slant's tails until a step spans so many ln(1/tolerance).
_TAILS, _LOOSEST = 4, 0.01
_MESSAGE = (
    "jaxhess: one step crossed the whole of a steep {}, so derivatives may miss its "
    "motion. Tighten `rtol` and `atol`, or write the switch as a jump, by `jnp.where`."
)


def no_leaps(problem: Problem) -> Leaps | None:
    """None if there is nothing to watch."""
    slants = branches_of(problem.field).slants if problem.stepping.refines else []
    size = sum(x.site.size for x in slants)
    return jnp.zeros(size, problem.dtype) if size else None


def with_leaps(problem: Problem, window: Window, after: Run, leaps: Leaps) -> Leaps:
    branches = branches_of(problem.field)
    places = jax.vmap(branches.places, (0, 0, None))
    sites = [x.site for x in branches.slants]
    timed = np.repeat([STATE not in x.sources for x in sites], [x.size for x in sites])

    def look(index: Array, leaps: Leaps) -> Leaps:
        ts = window.take(index).span.times
        ts += np.array([-1, 1], ts.dtype) * problem.stepping.instant(ts)
        early, late = places(ts, window.ends(index, after), problem.inputs.params)
        low, high = jnp.minimum(early, late), jnp.maximum(early, late)
        # A step that ends on the slope has a stage there. But in time, the solve makes
        # one end halfway, whether or not it resolves the slope.
        crosses = jnp.where(timed, (low < 0) & (high > 0), (low < -1) & (high > 1))
        # A ramp whose bounds are equal has no finite place.
        crosses &= (window.length > 0) & jnp.isfinite(high - low)
        return jnp.where(crosses, jnp.maximum(leaps, high - low), leaps)

    return jax.lax.fori_loop(0, eqxi.unvmap_max(window.length), look, leaps)


def warn_of_leaps(
    problem: Problem, leaps: Leaps, counts: Callable[[Site], bool], order: int
) -> Bool[Array, "..."]:
    """Says in which lanes, which are the leading axes."""
    slants = branches_of(problem.field).slants
    if not (names := {f"`{x.site.name}`" for x in slants if counts(x.site)}):
        return jnp.zeros(leaps.shape[:-1], bool)
    flags = [(counts(x.site), x.is_ramp, STATE not in x.site.sources) for x in slants]
    matters, is_ramp, timed = np.repeat(flags, [x.site.size for x in slants], 0).T
    loosest = jnp.maximum(*map(jnp.max, problem.stepping.derivative_tolerances))
    tails = -_TAILS * jnp.log(jnp.minimum(loosest, _LOOSEST)).astype(leaps.dtype)
    # A stage halfway lets a gradient's own control find the slope, but not a Hessian's.
    tails = jnp.where(timed & (order > 1), tails / 2, tails)
    longest = jnp.where(is_ramp, RAMP_WIDTH, tails)
    too_long = (leaps > jnp.broadcast_to(longest, leaps.shape))[..., matters]
    warn_if(too_long, _MESSAGE.format(" or ".join(sorted(names))), KinkWarning)
    return too_long.any(-1)
