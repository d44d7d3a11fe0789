"""The Gaussian with a given Hessian, which may be flat in some directions."""

import math
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from ..curvature.eigen import Eigen, Expansion
from ..curvature.namespaces import namespace

# A point is stationary if Newton's step from it is within so many standard errors.
STATIONARY = 0.01


class Spread(NamedTuple):
    """A row for each quantity, and a column for each independent direction."""

    root: Float[Array, "quantities directions"]
    """The standard deviations along the directions that curve upwards."""
    slack: Float[Array, "quantities directions"]
    """The least that they are along the others."""

    @property
    def determined(self) -> Bool[Array, " quantities"]:
        slack = (self.slack**2).sum(axis=1)
        return (slack < (self.root**2).sum(axis=1)) | (slack == 0)

    @property
    def stderr(self) -> Float[Array, " quantities"]:
        xp = namespace(self)
        return xp.where(self.determined, xp.sqrt((self.root**2).sum(axis=1)), xp.inf)

    def of(self, jacobian: Any) -> "Spread":
        """That of some functions of these quantities."""
        return Spread(jacobian @ self.root, jacobian @ self.slack)


def spread_of(eigen: Eigen) -> Spread:
    (values, vectors, errors), xp = eigen, namespace(eigen)
    positive = values > errors
    lengths = vectors * xp.where(positive, values, errors)[None] ** -0.5
    return Spread(*(xp.where(x[None], lengths, 0) for x in (positive, ~positive)))


def moments(spread: Spread, scale: Any) -> dict[str, Any]:
    """Those of the quantities divided by `scale`, by their names in `Laplace`."""
    xp = namespace(spread)
    exactly = {} if xp.__name__ == "numpy" else {"precision": "highest"}
    covariance = xp.matmul(spread.root, spread.root.T, **exactly)
    sizes, stderr = xp.sqrt(xp.diag(covariance)), spread.stderr / scale
    pairs = spread.determined[:, None] & spread.determined[None]
    correlation = xp.clip(covariance / sizes[None] / sizes[:, None], -1, 1)
    covariance = xp.where(pairs, covariance / scale[None] / scale[:, None], xp.nan)
    diagonal = xp.eye(scale.size, dtype=bool)
    return {
        "stderr": stderr,
        "covariance": xp.where(diagonal, stderr[None] ** 2, covariance),
        "correlation": xp.where(pairs, xp.where(diagonal, 1, correlation), xp.nan),
    }


def gaussian(expansion: Expansion) -> dict[str, Any]:
    """The fields of a `Laplace`, with `stderr` as a vector."""
    value, _, _, _, scale, gradient, (values, vectors, errors) = expansion
    xp = namespace(values)
    stiffness = xp.maximum(xp.abs(values), errors)
    distance = xp.sqrt(xp.sum((gradient @ vectors) ** 2 / stiffness))
    log_determinant = xp.log(stiffness).sum() + 2 * xp.log(scale).sum()
    log_volume = (scale.size * math.log(2 * math.pi) - log_determinant) / 2
    softest = vectors[:, 0] / scale
    peak = xp.abs(softest).max()
    length = peak * xp.linalg.norm(softest / peak)
    return moments(spread_of(expansion.eigen), scale) | {
        "log_evidence": xp.where((values > errors).all(), log_volume - value, xp.nan),
        "stationary": distance <= STATIONARY,
        "indefinite": (values < -errors).any(),
        "singular": (xp.abs(values) <= errors).any(),
        "_distance": distance,
        "_softest": softest / length,
        "_softest_shares": xp.abs(vectors[:, 0]),
        "_softest_curvature": values[0] / length / length,
        "_concave": values.sum() < 0,
    }
