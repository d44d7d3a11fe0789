"""Newton's method in a trust region, within bounds, and free of the parameters' units.

Steps are taken in u = asinh(x/s). That is a logarithm far from zero, which suits rates
and amounts, but it lets a parameter reach zero and change its sign.
"""

from typing import Literal, NamedTuple

import numpy as np

from ..optim._subproblem import exact_plan
from .objective import Objective, Point
from .parameters import NEAR_ZERO, Mask, Matrix, Parameters, Vector

Stop = Literal["settled", "blocked", "falling", "exhausted"]
"""Blocked is by trial points that fail, and falling is without limit."""

MOST_TRIALS = 1000
# A factor of 20, since a wild trial point can make a solve very slow.
_WIDEST = 3.0
# Gains in log-likelihood that end it: any one, or several on the way to infinity.
_NOTHING, _LITTLE, _PATIENCE = 1e-8, 1e-5, 3
# The gain at which a proxy leaves the rest to the Hessian.
_HANDOVER = 1e-6
_SHORT, _ABYSS = 0.03, 1e12


class End(NamedTuple):
    point: Point
    stop: Stop


class Chart(NamedTuple):
    """The coordinates u, measured from their value at x."""

    x: Vector
    lengths: Vector

    @property
    def slope(self) -> Vector:
        return np.hypot(self.x, self.lengths)

    def at(self, step: Vector) -> Vector:
        return self.x + self.slope * np.sinh(step) + 2 * self.x * np.sinh(step / 2) ** 2

    def step_to(self, x: Vector) -> Vector:
        return np.arcsinh(x / self.lengths) - np.arcsinh(self.x / self.lengths)


@np.errstate(all="ignore")
def chart_at(objective: Objective, point: Point, start: Vector) -> Chart:
    """It is linear as far from zero as the function is simple, or nearly constant."""
    matrix = point.curvature if point.proxy is None else point.proxy
    bend, slope = abs(np.diag(matrix)), abs(point.gradient)
    one, newton = objective.variance(point), slope / bend
    lengths = np.where(bend > 0, np.maximum(newton, np.sqrt(one / bend)), one / slope)
    lengths = np.fmin(lengths, np.where(start == 0, np.inf, NEAR_ZERO * abs(start)))
    # A start that is too small for the function to feel says nothing of its units.
    unfelt = np.where(slope > 0, np.minimum(1e-4 * newton, 1e-6 * one / slope), 0)
    lengths = np.maximum(lengths, unfelt)
    lengths = np.fmin(lengths, objective.parameters.high - objective.parameters.low)
    return Chart(point.x, np.where(np.isfinite(lengths) & (lengths > 0), lengths, 1))


def unit(point: Point, variance: float) -> float:
    """One unit of log-likelihood, or less if the whole function is smaller."""
    bend = abs(point.x * np.diag(point.curvature) * point.x).max()
    return min(variance, max(abs(point.value), 1e-4 * float(bend)))


def pressed(parameters: Parameters, point: Point) -> Mask:
    """Which parameters the function pushes against their bounds."""
    return _leaves(parameters, point.x, -point.gradient)


@np.errstate(all="ignore")
def descend(objective: Objective, point: Point, held: Mask | bool = False) -> End:
    """From a sound point. A trial point at which anything fails is a rejected step."""
    start, radius, use_proxy, idle, failures = point, 1.0, True, 0, 0.0
    enough = _NOTHING if objective.is_exact else _HANDOVER
    for _ in range(MOST_TRIALS):
        one = unit(point, objective.variance(point))
        plan = _plan(objective, point, start.x, held, radius, use_proxy)
        if not plan.promise > 0 or (plan.length <= objective.eps and not plan.lands):
            break
        trial = objective(plan.x)
        gain = _gain(objective, point, trial, plan)
        if trial.sound and plan.promise > enough * one:
            trial, gain = _corrected(objective, trial, gain, plan, start.x, held)
        ratio, use_proxy = gain / plan.promise, plan.favours_proxy(gain)
        failures = 0.8 * failures + (not trial.sound)
        outwards = (abs(plan.x) > 1.05 * abs(point.x)).any()
        idle = idle + 1 if outwards and 0 < gain < _LITTLE * one else 0
        point = trial if ratio > 0.01 else point
        if point.value < -_ABYSS * max(abs(start.value), 1):
            return End(point, "falling")
        # A gain that only a bound or the radius kept small may yet grow.
        confined = plan.lands or 0.9 * radius < plan.length < 0.9 * _WIDEST
        spent = plan.promise <= enough * one or idle >= _PATIENCE
        if spent and not (confined and ratio > 0.75):
            break
        radius = _next_radius(radius, plan.length, ratio)
    else:
        return End(point, "exhausted")
    return End(point, "blocked" if failures > 0.5 else "settled")


def _next_radius(radius: float, length: float, ratio: float) -> float:
    if ratio > 0.75:
        return min(max(radius, 2 * length), _WIDEST)
    return length / 3 if ratio < 0.25 else radius


class _Model(NamedTuple):
    gradient: Vector
    matrix: Matrix

    def gain(self, step: Vector) -> float:
        return float(-step @ (self.gradient + self.matrix @ step / 2))


class _Plan(NamedTuple):
    x: Vector
    step: Vector
    promise: float
    models: list[_Model]
    lands: bool
    """Whether it takes a parameter to its bound."""

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.step))

    def favours_proxy(self, gain: float) -> bool:
        misses = [abs(model.gain(self.step) - gain) for model in self.models]
        return misses[0] <= misses[-1]


def _plan(
    objective: Objective,
    point: Point,
    start: Vector,
    held: Mask | bool,
    radius: float,
    use_proxy: bool,
) -> _Plan:
    chart = chart_at(objective, point, start)
    free, models = ~(held | pressed(objective.parameters, point)), _models(point, chart)

    def by(model: _Model) -> _Plan:
        x = _propose(objective.parameters, chart, model, free, radius)
        step, limits = (
            chart.step_to(x),
            [objective.parameters.low, objective.parameters.high],
        )
        lands = bool(((x == limits) & (x != point.x)).any())
        return _Plan(x, step, model.gain(step), models, lands)

    plan = by(_choose(models, free, use_proxy))
    # Only the Hessian can tell a minimum from a saddle.
    done = plan.promise <= _NOTHING * unit(point, objective.variance(point))
    return by(models[-1]) if done else plan


def _corrected(
    objective: Objective,
    trial: Point,
    gain: float,
    plan: _Plan,
    start: Vector,
    held: Mask | bool,
) -> tuple[Point, float]:
    """A long step leaves a curved valley, and a short one from there returns to it."""
    for shrinking in (8, 32, 128):
        if gain > 0.75 * plan.promise:
            break
        back = _plan(objective, trial, start, held, plan.length / shrinking, True)
        # Each return also undoes most of what the last one has left.
        hopeful = (
            gain + back.promise > plan.promise / 4 or back.promise > -0.9 * gain > 0
        )
        if not hopeful or back.promise < plan.promise / 4:
            break
        nearer = objective(back.x)
        if not (more := _gain(objective, trial, nearer, back)) > 0:
            break
        trial, gain = nearer, gain + more
    return trial, gain


def _models(point: Point, chart: Chart) -> list[_Model]:
    """In u: the proxy's, if there is one, and then the Hessian's."""
    gradient, squares = chart.slope * point.gradient, np.outer(chart.slope, chart.slope)
    matrices = [] if point.proxy is None else [squares * point.proxy]
    if point.hessian is not None:
        matrices.append(squares * point.hessian + np.diag(point.gradient * point.x))
    return [_Model(gradient, matrix) for matrix in matrices]


def _choose(models: list[_Model], free: Mask, use_proxy: bool) -> _Model:
    """The Hessian, if it foresaw the last gain better and it has a minimum."""
    if use_proxy or len(models) == 1:
        return models[0]
    matrix = models[-1].matrix[np.ix_(free, free)]
    convex = np.isfinite(matrix).all() and (np.linalg.eigvalsh(matrix) > 0).all()
    return models[-1 if convex else 0]


def _propose(
    parameters: Parameters, chart: Chart, model: _Model, free: Mask, radius: float
) -> Vector:
    step, matrix = np.zeros(free.size), model.matrix[np.ix_(free, free)]
    size = max(abs(matrix).max(initial=0), abs(model.gradient[free]).max(initial=0))
    if not 0 < size < np.inf:
        return chart.x
    step[free] = exact_plan(matrix / size, model.gradient[free] / size)(radius)  # pyright: ignore[reportArgumentType]
    if (leaving := _leaves(parameters, chart.x, step)).any():
        # From a saddle on a bound, the other way falls as well.
        rest = _propose(parameters, chart, model, free & ~leaving, radius)
        trials = [rest, chart.at(-step)]
    else:
        limits = np.where(step > 0, parameters.high, parameters.low)
        shares = np.where(step != 0, chart.step_to(limits) / step, np.inf)
        share = min(shares.min(), 1)
        trials = [
            chart.at(step),
            np.where(shares <= share, limits, chart.at(share * step)),
        ]
    return max(
        map(parameters.nearest, trials), key=lambda x: model.gain(chart.step_to(x))
    )


def _leaves(parameters: Parameters, x: Vector, direction: Vector) -> Mask:
    below, above = x <= parameters.low, x >= parameters.high
    return below & (direction < 0) | above & (direction > 0)


def _gain(objective: Objective, point: Point, trial: Point, plan: _Plan) -> float:
    """Where the solve's error or rounding hides it in the values, slopes show it."""
    if not trial.sound:
        return -np.inf
    gain, move = point.value - trial.value, trial.x - point.x
    by_slopes = -(point.gradient + trial.gradient) @ move / 2
    if point.hessian is not None and trial.hessian is not None:
        by_slopes += move @ (trial.hessian - point.hessian) @ move / 12
    smooth = abs(plan.step).max() <= _SHORT and abs(by_slopes / plan.promise - 1) < 0.4
    noise = 10 * unit(point, objective.variance(point))
    noise += 64 * objective.eps * abs(point.value)
    return float(by_slopes if smooth and abs(gain - by_slopes) <= noise else gain)
