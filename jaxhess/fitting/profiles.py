"""Profile likelihood: move one parameter, and fit the others again at each value.

The root of twice the rise in the negative log-likelihood is nearly linear in the
parameter, so the walk takes even steps in that. The interval ends where it reaches
the normal quantile, or Student's if the noise was estimated.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._tables import Table, Tabular
from .descent import Chart, chart_at, descend, pressed
from .messages import FitWarning
from .objective import Objective, Point
from .verdicts import Finding

_STRIDES, _MOST_STEPS, _MOST_HALVINGS = 3.5, 100, 6
# The longest step is a factor of 3.
_LONGEST = 1.1
# Beyond these multiples of its size, a level profile is open, and then any profile.
_FAR, _FARTHEST = 1e2, 1e9
# In log-likelihood: a change that is none, and an error that shows in an interval.
_LEVEL, _SHOWS = 1e-3, 0.05


class Profile(Tabular):
    """A parameter's profile-likelihood interval, from `Fit.profile`.

    Example:
        ```python
        import jaxhess

        result = jaxhess.fit(lambda x: (x["a"] - 3) ** 2 / 2, {"a": 1})
        profile = result.profile("a")
        print(f"{profile.lower:.2f} {profile.upper:.2f}")  # 1.04 4.96
        ```
    """

    name: str
    """The parameter's."""
    level: float
    """The confidence level."""
    estimate: float
    """The parameter's value at the best fit."""
    lower: float
    """The lower end. If the data set none, it is the bound, or minus infinity."""
    upper: float
    """The upper end, likewise."""
    values: Float[np.ndarray, " points"]
    """The values of the parameter that were tried, in ascending order."""
    rise: Float[np.ndarray, " points"]
    """At each, how far the least negative log-likelihood lies above the fit's."""
    threshold: float
    """The rise at the interval's ends."""
    notes: tuple[str, ...]
    """Why an end is open, or not to be trusted."""

    def _printable(self) -> bool:
        return True

    def _table(self) -> Table:
        numbers = self.estimate, self.lower, self.upper
        row = self.name, *(f"{x:.6g}" for x in numbers)
        title = f"{100 * self.level:g}% profile-likelihood interval"
        headings = "parameter", "value", "lower", "upper"
        return Table(title, headings, 1, lambda _: row, list(self.notes))


def quantile(level: float, freedom: float) -> float:
    """How many standard errors each side of an interval spans."""
    from scipy import special

    if not 0 < level < 1:
        raise ValueError(
            f"`level` must be between 0 and 1, such as 0.95, not {level!r}."
        )
    tail = (1 + level) / 2
    return float(
        special.ndtri(tail) if freedom == math.inf else special.stdtrit(freedom, tail)
    )


@np.errstate(all="ignore")
def profile(
    objective: Objective,
    found: Finding,
    index: int,
    level: float,
    rivals: tuple[Point, ...],
) -> Profile:
    """`index` counts the free parameters."""
    walk = _Walk(objective, found, index, quantile(level, objective.freedom))
    lower, upper = walk.to_end(-1), walk.to_end(1)
    values, rise = np.array(sorted((x, walk.rise(p)) for x, p in walk.points.items())).T
    doubts = walk.doubts([lower.value, upper.value])
    if doubts:
        warnings.warn(" ".join(doubts), FitWarning, stacklevel=4)
    apart = (
        f"Another minimum, at {walk.name} = {x.x[index]:.6g}, is within this level."
        for x in rivals
        if walk.root(x) < walk.reach and not lower.value <= x.x[index] <= upper.value
    )
    notes = *filter(None, (lower.note, upper.note)), *apart, *doubts
    ends = float(found.point.x[index]), lower.value, upper.value
    return Profile(walk.name, level, *ends, values, rise, walk.reach**2 / 2, notes)


class _Limit(NamedTuple):
    value: float
    note: str = ""


class _Walk:
    def __init__(
        self, objective: Objective, found: Finding, index: int, reach: float
    ) -> None:
        self.objective, self.found = objective, found
        self.index, self.reach = index, reach
        self.held = np.arange(found.bound.size) == index
        [self.name] = objective.parameters.names_where(self.held)
        self.points = {float(found.point.x[index]): found.point}
        chart = chart_at(objective, found.point, objective.parameters.guess)
        self.length = chart.lengths[index]
        self.size = max(chart.slope[index], abs(objective.parameters.guess[index]))

    def rise(self, point: Point) -> float:
        return (point.value - self.found.point.value) / self.found.variance

    def root(self, point: Point) -> float:
        return math.sqrt(2 * max(self.rise(point), 0))

    def to_end(self, sign: int) -> _Limit:
        parameters, i, here = self.objective.parameters, self.index, self.found.point
        bound = float((parameters.high if sign > 0 else parameters.low)[i])
        side = "upper" if sign > 0 else "lower"
        for _ in range(_MOST_STEPS):
            if here.x[i] == bound:
                return _Limit(
                    bound, f"The {side} end is the bound, not set by the data."
                )
            ahead = self._step(here, sign)
            if ahead is None:
                break
            if self.root(ahead) >= self.reach:
                end, inside = self._crossing(here, ahead)
                jumps = abs(self.root(self._nearest(end)) - self.reach) > _SHOWS
                if not jumps or abs(end - here.x[i]) < abs(end - ahead.x[i]) / 1000:
                    return _Limit(end)
                # A long step may only have lost the valley, so go on from the last one.
                for x in [x for x in self.points if sign * (x - inside.x[i]) > 0]:
                    del self.points[x]
                here = inside
                continue
            level = abs(self.rise(ahead) - self.rise(here)) < _LEVEL
            if sign * ahead.x[i] > self.size * (_FAR if level else _FARTHEST):
                return _Limit(bound, f"The data set no {side} limit.")
            here = ahead
        last = f"{self.name} = {here.x[i]:.6g}"
        return _Limit(bound, f"No {side} limit was found: the fit fails beyond {last}.")

    def doubts(self, ends: list[float]) -> list[str]:
        best, doubts = min(self.points.values(), key=self.rise), []
        if self.rise(best) < -_SHOWS:
            doubts.append(
                f"The profile found a better fit, at {self.name} = "
                f"{best.x[self.index]:.6g}. Fit again from there, or with more starts."
            )
        if self.found.verdict in ("a saddle", "short of precision", "unfinished"):
            doubts.append(f"The fit that this starts from is {self.found.verdict}.")
        crossings = [x for x in ends if math.isfinite(x)]
        if max(map(self._error, crossings), default=0) > _SHOWS:
            doubts.append(
                "The interval is rough, since the values at its ends are. Use float64 "
                "and tight tolerances, and see that the function is smooth."
            )
        return doubts

    def _error(self, end: float) -> float:
        """In the rise there: from the solve, rounding, and an unfinished fit."""
        point = self._nearest(end)
        eps = self.objective.eps
        nearby = (
            self.objective(point.x * (1 + k * eps), factor=4.0) for k in (3, 10, 30)
        )
        noise = [
            abs(x.value - point.value - point.gradient @ (x.x - point.x))
            for x in nearby
        ]
        free = self._others(point)
        slope, matrix = self._in_chart(point)
        left = slope[free] @ _solve(matrix[np.ix_(free, free)], slope[free]) / 2
        return (
            np.nanmax(np.array([*noise, eps * abs(point.value), abs(left)]))
            / self.found.variance
        )

    def _step(self, here: Point, sign: int) -> Point | None:
        """Far enough for the quadratic model to rise by one stride."""
        slope, matrix = self._in_chart(here)
        tangent = self._tangent(here)
        slope, bend = sign * slope @ tangent, max(tangent @ matrix @ tangent, 0)
        goal = (self.root(here) + self.reach / _STRIDES) ** 2 / 2
        rise = (goal - max(self.rise(here), 0)) * self.found.variance
        length = 2 * rise / (slope + np.sqrt(slope**2 + 2 * bend * rise))
        length = sign * (length if 0 < length < _LONGEST else _LONGEST)
        chart, x = self._chart(here), here.x[self.index]
        straight = abs(slope / (tangent @ matrix @ tangent)) * chart.slope[self.index]
        # It leaps over zero only if the profile is too straight to have a pole there.
        if sign * x < -self.size / _FARTHEST and straight < 2 * abs(x):
            length = sign * min(abs(length), abs(chart.step_to(here.x / 3)[self.index]))
        for halvings in range(_MOST_HALVINGS):
            x = chart.at(self.held * length / 2**halvings)[self.index]
            if (ahead := self._at(x, here)) is not None:
                return ahead if ahead is not here else None
        return None

    def _crossing(self, inside: Point, outside: Point) -> tuple[float, Point]:
        """The value at the threshold, and the last point before it."""
        from scipy.optimize import brentq

        def excess(x: float) -> float:
            nonlocal inside
            point = self._at(x, inside)
            if point is not None and self.root(point) < self.reach:
                inside = point
            return self.reach if point is None else self.root(point) - self.reach

        a, b = inside.x[self.index], outside.x[self.index]
        end: Any = brentq(excess, a, b, xtol=1e-6 * abs(b - a))
        return float(end), inside

    def _at(self, value: float, near: Point) -> Point | None:
        """The best fit with the parameter at this value, starting from `near`."""
        plain = self.objective.parameters.nearest(np.where(self.held, value, near.x))
        if (value := float(plain[self.index])) in self.points:
            return self.points[value]
        chart = self._chart(near)
        step = self._tangent(near) * chart.step_to(plain)[self.index]
        led = chart.at(np.clip(step, -2 * _LONGEST, 2 * _LONGEST))
        for x in (np.where(self.held, value, led), plain):
            if (start := self.objective(x)).sound:
                point = descend(self.objective, start, self.held).point
                return self.points.setdefault(value, point)
        return None

    def _tangent(self, point: Point) -> np.ndarray:
        """How the other parameters follow this one, in the chart."""
        free, matrix = self._others(point), self._in_chart(point)[1]
        tangent = self.held.astype(float)
        tangent[free] = -_solve(matrix[np.ix_(free, free)], matrix[free, self.index])
        return tangent

    def _in_chart(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        slope = self._chart(point).slope
        return slope * point.gradient, np.outer(slope, slope) * point.curvature

    def _chart(self, point: Point) -> Chart:
        """This parameter's part stays the same throughout, so that it can pass zero."""
        lengths = chart_at(
            self.objective, point, self.objective.parameters.guess
        ).lengths
        return Chart(point.x, np.where(self.held, self.length, lengths))

    def _others(self, point: Point) -> np.ndarray:
        return ~(self.held | pressed(self.objective.parameters, point))

    def _nearest(self, value: float) -> Point:
        return self.points[min(self.points, key=lambda x: abs(x - value))]


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """It leaves the flat directions alone."""
    return np.linalg.lstsq(matrix, vector, rcond=1e-12)[0] if vector.size else vector
