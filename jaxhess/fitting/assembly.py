"""From the free parameters' vectors to a result's trees."""

import dataclasses
from typing import Any

import numpy as np

from ..curvature.estimate import Estimate
from .laplace import Laplace
from .messages import notes, verdict_in_words
from .objective import Objective, Point
from .observations import Observations
from .parameters import Parameters, on_device, unflattened
from .results import Fit, LeastSquaresFit, Minimum
from .starts import Basin
from .verdicts import Finding


@np.errstate(all="ignore")
def assemble(
    objective: Objective, basins: list[Basin], values: list[float], start: Point
) -> Fit:
    """`values` are those at which the starts ended."""
    parameters, found = objective.parameters, basins[0].found
    gaussian = _laplace(parameters, found)

    def minimum(basin: Basin) -> Minimum:
        x, value = parameters.tree(basin.found.point.x), basin.found.point.value
        return Minimum(
            x, objective.reported(value), len(basin.starts), basin.found.verdict
        )

    fields = {x.name: getattr(gaussian, x.name) for x in dataclasses.fields(gaussian)}
    fields |= {
        "x": parameters.tree(found.point.x),
        "value": objective.reported(found.point.value),
        "verdict": found.verdict,
        "message": verdict_in_words(objective, found, gaussian, start),
        "at_bounds": parameters.names_where(found.bound),
        "minima": tuple(minimum(basin) for basin in basins if basin.is_minimum),
        "start_values": np.sort(list(map(objective.reported, values))),
        "_notes": tuple(notes(objective, basins, len(values))),
        "_objective": objective,
        "_found": found,
        "_rivals": tuple(x.found.point for x in basins[1:] if x.is_minimum),
    }
    if objective.data is None:
        return Fit(**fields)
    return LeastSquaresFit(**fields, **_of_data(parameters, objective.data, found))


def _laplace(parameters: Parameters, found: Finding) -> Laplace:
    inner = np.flatnonzero(parameters.free)[~found.bound]
    # Zero for the fixed parameters, and NaN for those on bounds.
    held = parameters.filled(np.where(found.bound, np.nan, 0), fixed=0)
    defaults = {
        "stderr": held,
        "covariance": np.add.outer(held, held),
        "correlation": np.full((held.size, held.size), np.nan),
        "_softest": np.zeros(held.size),
        "_softest_shares": np.zeros(held.size),
    }
    fields: dict[str, Any] = {
        "_distance": 0.0,
        "_softest_curvature": 0.0,
        "_concave": False,
    }
    fields |= found.fields
    for name, whole in defaults.items():
        whole = whole.copy()
        whole[np.ix_(*[inner] * whole.ndim)] = fields.get(name, 0)
        fields[name] = whole
    if found.bound.any():
        fields["log_evidence"] = np.nan
    stderr = unflattened(fields.pop("stderr"), parameters.coordinates)
    fields["_point"] = parameters.filled(found.point.x)
    for name, x in fields.items():
        fields[name] = on_device(
            x, bool if np.result_type(x).kind == "b" else parameters.dtype
        )
    return Laplace(**fields, stderr=stderr, _coordinates=parameters.coordinates)


def _of_data(
    parameters: Parameters, data: Observations, found: Finding
) -> dict[str, Any]:
    point: Any = found.point
    noise = found.variance**0.5
    stderr = found.spread.of(point.jacobian * ~found.bound).stderr
    fitted = data.values + data.sigma * point.residuals, data.sigma * stderr
    unit = 1 if data.known_noise else float(data.sigma[0])
    return {
        "observed": data.tree(data.values),
        "fitted": Estimate(*map(data.tree, fitted)),
        "residuals": data.tree(-point.residuals / noise),
        "sum_of_squares": 2 * point.value * unit**2,
        "sigma": data.tree(data.sigma) if data.known_noise else unit * noise,
        "missing": data.values.size - data.count,
        "gauss_newton_stderr": _gauss_newton_errors(parameters, found),
    }


def _gauss_newton_errors(parameters: Parameters, found: Finding) -> Any:
    """Through J's own factors, which keep twice the digits of JᵀJ's."""
    point: Any = found.point
    stderr, jacobian = (
        np.where(found.bound, np.nan, np.inf),
        point.jacobian[:, ~found.bound],
    )
    sizes = np.linalg.norm(jacobian, axis=0)
    rows = np.linalg.pinv(jacobian / np.where(sizes > 0, sizes, 1))
    stderr[~found.bound] = found.variance**0.5 * np.linalg.norm(rows, axis=1) / sizes
    stderr = np.where(found.spread.determined, stderr, np.inf)
    return unflattened(parameters.filled(stderr, fixed=0), parameters.coordinates)
