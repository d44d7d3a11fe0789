"""What counts as small: the scales by which errors in derivatives are judged."""

import itertools
import math
from collections.abc import Iterable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.flatten import pack
from .._problem.problem import Problem
from .._problem.stepping import Stepping
from .._tracing.branches import branches_of
from .._tracing.closures import Traced
from .._tracing.kinks import crosses
from .._tracing.sites import STATE, Site
from .failures import as_if_infinite

# The tolerance for a step across a kink, which only guards against gross errors.
_ACROSS_KINKS = 0.03
# A Rosenbrock step's derivatives may estimate so many tolerances, up to this one.
_SLACK, _LOOSEST = 30, 1e-3
# So many tolerances for each step may a gradient err by, before its pass is done again.
_IN_A_GRADIENT = 3
# So many steps may go on growing from a cautious first one, and have no error to show.
_GROWING = 10
# A state is watched while it is within so many times `atol` of zero.
SUNKEN = 100
# These shares of the largest state are no chance, for a whole step or at its start.
_DWARFED, _SEED = 1e-4, 1e-5
# A step that no error limits may err by so many times its estimate.
_UNDERSTATED = 30
# If all are always watched, the derivatives' `atol` is at most this share of the peak.
_OF_THE_PEAK = 1e-4


def magnitude(tree: PyTree) -> Float[Array, ""]:
    """The largest entry, or 1 if all are zero.

    Tolerances follow it, and so mean the same for a loss or direction of any scale.
    """
    peaks = [jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(tree)]
    peak = jax.lax.stop_gradient(jnp.max(jnp.stack(peaks)))
    return jnp.where(peak > 0, peak, 1)


def typical_sizes(inputs: PyTree, dtype: DTypeLike) -> Float[Array, " size"]:
    """max(|x|, 1). A derivative in a large input is small, but is not noise."""
    sizes = jnp.abs(pack(inputs, dtype))
    # Padding, and a bound that is switched off, have no size.
    return jnp.where((sizes > 1) & (sizes < jnp.inf), sizes, 1)


def probe_direction(
    inputs: PyTree, dtype: DTypeLike, seed: int
) -> Float[Array, " size"]:
    """A fixed vector in the inputs' own scale, but with none of their structure."""
    sizes = typical_sizes(inputs, dtype)
    signs = np.random.default_rng(seed).choice([-1, 1], sizes.size)
    # By the golden ratio, no entry is near zero, or near those beside it.
    entries = signs * (0.5 + (np.arange(sizes.size) + seed / 3) * (5**0.5 - 1) / 2 % 1)
    unit = entries / np.sqrt(max(sizes.size, 1))
    return unit.astype(dtype) * sizes


def error_ratio(
    problem: Problem,
    errors: PyTree,
    before: PyTree,
    after: PyTree,
    scales: PyTree,
    terms: Iterable[Array | int] = itertools.repeat(0),
) -> Float[Array, ""]:
    """The worst block's root-mean-square error, in the derivatives' tolerances.

    `terms` has the size of what each block is a sum of, if that may exceed its own.
    """
    stepping, field = problem.stepping, cast(Traced, problem.field)
    (rtol, atol), infinite = stepping.derivative_tolerances, as_if_infinite(field.steep)

    def square(
        error: Array, before: Array, after: Array, scale: Array, term: Array | int
    ) -> Array:
        size = jnp.maximum(abs(before), abs(after))
        if infinite < math.inf:
            # No step mends an infinite slope. It is reported if a result needs it.
            counts = (size <= infinite) | ~jnp.isfinite(size)
            error, size = jnp.where(counts, error, 0), jnp.where(counts, size, 0)
        # An entry may be a sum that cancels, so it need not beat its block's rounding.
        floor = (
            4 * stepping.epsilon * jnp.maximum(jnp.max(size / scale, initial=0), term)
        )
        floor += jnp.broadcast_to(atol, size.shape) + jnp.finfo(size.dtype).tiny ** 0.5
        ratios = error / scale / (floor + rtol * size / scale)
        return jnp.sum(ratios**2) / max(error.size, 1)

    blocks = map(jax.tree.leaves, (errors, before, after, scales))
    ratio = jnp.sqrt(
        jnp.max(jnp.stack([0 * stepping.rtol, *map(square, *blocks, terms)]))
    )
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)


def cross_terms(blocks: list[Array], scales: list[Array]) -> list[Array | int]:
    """For each block of a lifted state, the size of the products that feed it.

    A second derivative along u and v sums terms like uv/y. If it is zero because they
    cancel, the whole block is their rounding, which no step is short enough to remove.
    """

    def peak(i: int) -> Array:
        return jnp.max(abs(blocks[i]) / scales[i], initial=0)

    def term(i: int) -> Array | int:
        # The bits of an index say which directions its block is taken along.
        last = 1 << max(i.bit_length() - 1, 0)
        return 0 if i <= last else peak(last) / jnp.maximum(peak(0), 1) * peak(i - last)

    return list(map(term, range(len(blocks))))


def fair_part(stepping: Stepping) -> Float[Array, "..."]:
    """A relative error that `rtol` does not account for, and that a user would mind."""
    return jnp.maximum(100 * stepping.rtol, 1e-3)


def has_sunk(stepping: Stepping, y0: Array, y1: Array, error: Array) -> Bool[Array, ""]:
    """Whether a step may err by a fair part of a state, as only `atol` allows."""
    size = jnp.maximum(abs(y0), abs(y1))
    start, level = abs(y0) / stepping.state_atol, size / stepping.state_atol
    peak = level.max(initial=0)
    # One of many states is often small by chance, in a step that the others limit.
    dwarfed = (level < _DWARFED * peak) | (start > 0) & (start < _SEED * peak)
    error = jnp.where(dwarfed | (peak < SUNKEN), _UNDERSTATED, 1) * abs(error)
    ends_low = abs(y1) < SUNKEN * stepping.state_atol
    watched = (level < SUNKEN) | ends_low & (dwarfed | ends_low.all())
    return (watched & (error > fair_part(stepping) * size)).any()


def with_atol_cap(problem: Problem, ys: Float[Array, "outputs dim"]) -> Problem:
    """A solution that rests below `atol` is exact, but its derivatives may not be."""
    stepping = problem.stepping
    if not stepping.refines:
        return problem
    cap = _atol_cap(problem.inputs.y0, ys, stepping.state_atol)
    return problem.with_stepping(atol_cap=cap)


@jax.jit
def _atol_cap(y0: Array, ys: Array, atol: Array) -> Float[Array, ""]:
    sizes = abs(jax.lax.stop_gradient(jnp.vstack([y0, ys])))
    peak = jnp.max(sizes, where=jnp.isfinite(sizes), initial=0)
    # A derivative in y0 starts at 1, and should not be followed down for ever.
    cap = _OF_THE_PEAK * jnp.maximum(peak, 1e-16)
    rests = ~(jnp.isfinite(sizes) & (sizes >= SUNKEN * jnp.atleast_2d(atol))).any()
    return jnp.where((peak > 0) & rests, cap, jnp.inf)


def growth(ratio: Array, order: float) -> Float[Array, ""]:
    """The factor on a step's length that should bring its error ratio just below 1."""
    return jnp.clip(0.9 * ratio ** (-1 / order), 0.2, 10)


def too_short(length: Array, t: Array) -> Bool[Array, ""]:
    """Rounding keeps a rejected step of a few units from shrinking."""
    info = jnp.finfo(length.dtype)
    return ~(length > 8 * info.eps * abs(t) + 2 * info.tiny)


def excusing_jumps(
    problem: Problem, ratio: Array, times: Array, ys: Array | None = None
) -> Array:
    """The error ratio, but at most 1 for a step at a jump that can hardly be shorter.

    A derivative may be zero until a jump, and so large after it that no step meets
    `atol`. The step then errs no more than rounding the jump's time would.
    """
    (t0, t1), y0 = times, jax.tree.leaves(problem.inputs.y0)[0]
    ys = jnp.stack([y0, y0]) if ys is None else ys
    # Some tableaus have stages beyond the step's end.
    times, ys = (2 * x - x[::-1] for x in (times, ys))
    jumps = crosses(problem.field, lambda _: True, times, ys, problem.inputs.params)
    excused = jumps & too_short(abs(t1 - t0) / 8, t0) & (ratio < jnp.inf)
    return jnp.where(excused, jnp.minimum(ratio, 1), ratio)


def slack(problem: Problem) -> Array | int:
    """How many tolerances a derivative's error estimate may come to in one step.

    Derivatives on a Rosenbrock solve's own steps commonly estimate a few dozen. Shorter
    steps then gain nothing, because the error of the solve's outputs outweighs theirs.
    """
    tableau, stepping = problem.tableau, problem.stepping
    if (
        tableau is None
        or tableau.coupling is None
        or stepping.derivative_tol is not None
    ):
        return 1
    return jnp.clip(_LOOSEST / stepping.rtol, 1, _SLACK)


def tolerances_in_all(problem: Problem, steps: Array, end: Array) -> Array:
    """How many a gradient's error estimate may come to. Leading axes are lanes.

    A step that ends for another reason than its error, as at `hmax`, may leave y exact.
    Many such steps must not excuse a few that are far too long for the derivative.
    """
    stepping, ts = problem.stepping, problem.inputs.ts
    steps = steps.astype(problem.dtype)
    stops = stepping.breaks.shape[-1] + stepping.implicit * (ts.shape[-1] - 2)
    forced = jnp.minimum(stops + (end - ts[..., 0]) / stepping.max_dt, steps)
    free = steps - forced
    plain = _IN_A_GRADIENT * (free + jnp.sqrt(forced))
    return jnp.maximum(plain, slack(problem) * (free - _GROWING))


def kink_discount(problem: Problem, times: Array, ys: Array) -> Float[Array, ""]:
    """What the errors of a step between these two points count for."""
    stepping, crossings = problem.stepping, problem.crossings
    if stepping.derivative_tol is not None:
        return jnp.ones_like(stepping.rtol)
    located = [branches_of(problem.field).sites[i] for i in crossings.located]

    def counts(site: Site) -> bool:
        return STATE in site.sources and site not in located

    kinked = crosses(problem.field, counts, times, ys, problem.inputs.params)
    finest = jnp.maximum(stepping.rtol, stepping.derivative_tolerances[1])
    return jnp.where(kinked, jnp.minimum(finest / _ACROSS_KINKS, 1), 1)
