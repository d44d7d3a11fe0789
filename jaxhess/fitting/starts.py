"""Several starts: where they lie, and which of them end at the same minimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .descent import End, chart_at, unit
from .objective import Objective, Point
from .parameters import Parameters, Vector
from .verdicts import Finding, judge

# A start lies within this factor of the guess, on a side that has no bound.
_REACH = 10.0
# Negative log-likelihoods that differ by less are equal.
_TIE = 1e-3
_MINIMA = "converged", "at a bound", "not identifiable", "short of precision"


class Basin(NamedTuple):
    found: Finding
    starts: list[int]

    @property
    def is_minimum(self) -> bool:
        return self.found.verdict in _MINIMA


def further_starts(
    parameters: Parameters, count: int, lengths: Vector
) -> Float[np.ndarray, "count free"]:
    """A Latin hypercube, the same at every call. A zero guess spreads by `lengths`."""
    guess, bounds = parameters.guess, np.stack([parameters.low, parameters.high])
    near = np.sort([guess / _REACH, guess * _REACH], axis=0)
    near = np.where(guess == 0, [-lengths, lengths], near)
    # A bound at zero says only that the sign is known.
    given = np.isfinite(bounds) & ((bounds != 0) | (guess == 0))
    low, high = np.clip(np.where(given, bounds, near), *bounds)
    random = np.random.default_rng(0)
    cells = random.permuted(np.tile(np.arange(count), (guess.size, 1)), axis=1).T
    shares = (cells + random.uniform(size=cells.shape)) / max(count, 1)
    with np.errstate(all="ignore"):
        geometric = low * (high / low) ** shares
    return np.where(low * high > 0, geometric, low + shares * (high - low))


def basins(objective: Objective, ends: dict[int, End]) -> list[Basin]:
    """The best first. Of those that tie, the one that the earliest start reached."""
    found: list[Basin] = []
    for index, end in sorted(ends.items(), key=lambda item: item[1].point.value):
        home = next((x for x in found if _same(objective, x.found, end.point)), None)
        if home is None:
            new = judge(objective, end)
            home = next((x for x in found if _one_valley(x.found, new)), Basin(new, []))
            found += [] if home.starts else [home]
        home.starts.append(index)
    best = found[0].found
    equals = [x for x in found if ties(best, x.found)]
    first = min(equals, key=lambda x: (not x.is_minimum, min(x.starts)))
    return [first, *(x for x in found if x is not first)]


def ties(a: Finding, b: Finding) -> bool:
    scale = a.variance if a.noiseless else unit(a.point, a.variance)
    return abs(a.point.value - b.point.value) <= _TIE * scale


def _same(objective: Objective, found: Finding, point: Point) -> bool:
    """Within half a standard error, and alike in the leading digit or two."""
    move, chart = point.x - found.point.x, chart_at(objective, found.point, point.x)
    reach = np.fmax(0.03 * chart.slope, 1e-6 * abs(objective.parameters.guess))
    near = abs(move @ found.point.curvature @ move) <= found.variance / 4
    return bool(near and (abs(move) <= reach).all())


def _one_valley(a: Finding, b: Finding) -> bool:
    """Whether they differ only in parameters that the data do not determine."""
    if not (a.verdict == b.verdict == "not identifiable" and ties(a, b)):
        return False
    stderr = np.maximum(a.spread.stderr, b.spread.stderr)
    return bool((abs(a.point.x - b.point.x) <= stderr / 2).all())
