"""What kind of point a descent has ended at, and how well the data determine it."""

from typing import Any, Literal, NamedTuple

import numpy as np

from ..curvature.eigen import (
    NUDGE,
    STRETCH,
    Sample,
    is_single,
    other_factor,
    with_errors,
)
from .descent import End, Stop, pressed
from .gaussian import STATIONARY, Spread, gaussian, moments, spread_of
from .objective import Objective, Point
from .parameters import Mask, Vector

Verdict = Literal[
    "converged",
    "at a bound",
    "not identifiable",
    "a saddle",
    "short of precision",
    "unfinished",
]

# How far, in standard errors, the solve's error and rounding may move the minimum.
_PRECISE = 0.1
# Residuals below this part of the data, in float64 and float32, may hold no noise.
_EXACT = 1e-5, 1e-4
_ALL_ON_BOUNDS = {"stationary": True, "indefinite": False, "singular": False}


class Finding(NamedTuple):
    point: Point
    stop: Stop
    bound: Mask
    variance: float
    """The point's value divided by this is a negative log-likelihood."""
    noiseless: bool
    """Whether that is the solve's error, since the residuals are smaller still."""
    spread: Spread
    fields: dict[str, Any]
    """Those of a `Laplace`, for the free parameters that are not on a bound."""
    blur: float = 0.0
    """How far the solve's error and rounding move the minimum, in standard errors."""
    blurred: bool = False
    drifts: bool = False
    """Whether the best fit lies at infinity."""

    @property
    def verdict(self) -> Verdict:
        if self.blurred:
            return "short of precision"
        if not self.fields["stationary"]:
            return "unfinished"
        if self.fields["indefinite"]:
            return "a saddle"
        if self.fields["singular"]:
            return "not identifiable"
        return "at a bound" if self.bound.any() else "converged"


@np.errstate(all="ignore")
def judge(objective: Objective, end: End) -> Finding:
    point, bound = end.point, pressed(objective.parameters, end.point)
    nudged = np.where(bound, point.x, point.x * (1 + NUDGE * objective.eps))
    others = [
        _resample(objective, point, point.x),
        _resample(objective, point, nudged, STRETCH),
    ]
    variance, noiseless = _noise(objective, point, others)
    nothing: Any = np.zeros((bound.size, 0))
    found = Finding(
        *end, bound, variance, noiseless, Spread(nothing, nothing), _ALL_ON_BOUNDS
    )
    if bound.all():
        return found
    found = _with_distances(objective, _with_gaussian(objective, found, others), others)
    is_minimum = found.fields["stationary"] and not found.fields["indefinite"]
    found = _without_drift(objective, found) if is_minimum else found
    if found.verdict in ("converged", "at a bound") or found.stop == "falling":
        return found
    error = abs(others[0].value - point.value) - 64 * objective.eps * abs(point.value)
    if not found.blurred and (
        error > variance or _only_rounding(objective, found, others)
    ):
        return found._replace(blurred=True, blur=np.inf)
    return found


def _resample(
    objective: Objective, point: Point, x: Vector, stretch: float = 1.0
) -> Point:
    """At other tolerances: looser ones, if the tighter solve meets its step cap."""
    factors = (other_factor(objective.eps), 4.0) if np.isfinite(x).all() else ()
    trials = (objective(x, factor, stretch) for factor in factors)
    return next((trial for trial in trials if trial.sound), point)


def _noise(objective: Objective, point: Any, others: list[Any]) -> tuple[float, bool]:
    """Data with no noise leave residuals that only the solve's error accounts for."""
    variance, data = objective.variance(point), objective.data
    if data is None or data.known_noise:
        return variance, False
    if np.sqrt(2 * point.value) > _EXACT[is_single(objective.eps)] * data.norm():
        return variance, False
    errors = [np.linalg.norm(x.residuals - point.residuals) for x in others]
    least = float(3 / _PRECISE * max(*errors, objective.eps * data.norm())) ** 2
    return max(variance, least), least > variance


def _with_gaussian(
    objective: Objective, found: Finding, others: list[Point]
) -> Finding:
    """As `laplace` finds it, with the parameters on bounds held there."""
    point, inner = found.point, ~found.bound

    def sample(point: Point) -> Sample:
        parts: Any = point.gradient[inner], point.curvature[np.ix_(inner, inner)]
        return Sample(*(part / found.variance for part in parts))

    def sample_at(values: Vector) -> Sample:
        x = point.x.copy()
        x[inner] = values
        return sample(_resample(objective, point, x))

    samples = list(map(sample, [point, *others]))
    value, eps = objective.reported(point.value), objective.eps
    expansion = with_errors(point.x[inner], value, samples, sample_at, eps)
    in_given_units = np.eye(inner.size)[:, inner] / expansion.scale
    spread = spread_of(expansion.eigen).of(in_given_units)
    return found._replace(spread=spread, fields=gaussian(expansion))


def _with_distances(
    objective: Objective, found: Finding, others: list[Point]
) -> Finding:
    """Measure Newton's step and its error in standard errors, flat directions apart."""
    point, hessian = found.point, found.point.curvature

    def lengths(gradient: Vector) -> list[Any]:
        return [np.linalg.norm(gradient @ x) / found.variance for x in found.spread]

    errors = [x.gradient - point.gradient - hessian @ (x.x - point.x) for x in others]
    blur, flat_blur = np.max(list(map(lengths, errors)), axis=0)
    # The dtype holds only points that are so far apart.
    grain = (objective.eps * point.x / 2) ** 2 * abs(np.diag(hessian))
    blur = max(blur, np.sqrt(grain[~found.bound].sum() / found.variance))
    distance, flat = lengths(point.gradient)
    finite = found.stop != "falling"
    stationary = finite and distance <= np.clip(10 * blur, STATIONARY, _PRECISE)
    fields = {
        "stationary": stationary and flat <= max(STATIONARY, 10 * flat_blur),
        "_distance": np.hypot(distance, flat),
    }
    blurred = finite and distance <= 10 * blur and max(distance, blur) > _PRECISE
    blur = max(distance, blur) if blurred else blur
    return found._replace(fields=found.fields | fields, blur=blur, blurred=blurred)


def _without_drift(objective: Objective, found: Finding) -> Finding:
    """A direction is flat if Newton's step, short as it is, changes its curvature.

    So it does where the best fit is at infinity, and the Hessian alone shows nothing.
    """
    point, (root, slack) = found.point, map(np.asarray, found.spread)
    root = root[:, root.any(axis=0)]
    step = -root @ (point.gradient @ root) / found.variance
    # If the solve fails out there, a look back serves as well.
    trials = (objective(point.x + share * step) for share in (1, -0.5))
    ahead = next((trial for trial in trials if trial.sound), point)
    ratios, turn = np.linalg.eigh(root.T @ ahead.curvature @ root / found.variance)
    root, drifts = root @ turn, abs(ratios - 1) > 1 / 3
    if not drifts.any():
        return found
    parts: Any = root[:, ~drifts], np.hstack([slack, root[:, drifts]])
    inner = Spread(*(part[~found.bound] for part in parts))
    fields = moments(inner, np.ones(len(inner.root)))
    fields |= {"singular": True, "log_evidence": np.nan}
    return found._replace(
        spread=Spread(*parts), fields=found.fields | fields, drifts=True
    )


def _only_rounding(objective: Objective, found: Finding, others: list[Any]) -> bool:
    """Whether float32 alone makes the Hessian flat. J keeps twice as many digits."""
    jacobian = found.point.jacobian
    flat = found.verdict == "not identifiable" and not found.drifts
    if jacobian is None or not (flat and is_single(objective.eps)):
        return False
    inner, sizes = ~found.bound, np.linalg.norm(jacobian, axis=0)
    if not (sizes[inner] > 0).all() or len(jacobian) < inner.sum():
        return False
    errors = [
        np.linalg.norm(((x.jacobian - jacobian) / sizes)[:, inner]) for x in others
    ]
    least = np.linalg.svdvals((jacobian / sizes)[:, inner])[-1]
    return bool(least > 10 * max(*errors, objective.eps))
