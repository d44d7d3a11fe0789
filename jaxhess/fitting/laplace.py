"""`laplace`: error bars from the Hessian of a negative log-likelihood."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._front.trees import floats_and_rest, with_integers_as_floats
from .._front.vectors import Coordinates, vectorise
from .._tables import Table, Tabular, is_traced
from ..curvature.eigen import Expansion, expand
from ..curvature.estimate import error_text
from .gaussian import gaussian

_MOST_NAMES = 8
WRONG_SIGN = "If the function is a log-likelihood, it needs a minus sign."


class LaplaceWarning(UserWarning):
    """The point is no strict minimum, so no Gaussian fits there.

    Example:
        ```python
        import warnings
        import jaxhess

        warnings.simplefilter("error", jaxhess.LaplaceWarning)  # stop at the first one
        ```
    """


class Laplace(Tabular):
    """What `laplace` found. Vectors and matrices are in the order of `names`.

    Example:
        ```python
        import jaxhess

        found = jaxhess.laplace(lambda x: 2 * (x["a"] - 3) ** 2, {"a": 3.0})
        print(found.ok, found.names, found.covariance)  # True ('a',) [[0.25]]
        ```
    """

    stderr: PyTree
    """A tree like the point. It is infinite for an undetermined parameter."""
    covariance: Float[Array, "size size"]
    """The Hessian's inverse. It is NaN between a parameter and an undetermined one."""
    correlation: Float[Array, "size size"]
    """The covariance, divided by the standard errors."""
    log_evidence: Float[Array, ""]
    """log ∫ exp(−nll) dx for the Gaussian, or NaN if there is none."""
    stationary: Bool[Array, ""]
    """Whether Newton's step from the point is a negligible part of a standard error."""
    indefinite: Bool[Array, ""]
    """Whether an eigenvalue of the Hessian is negative by more than its error."""
    singular: Bool[Array, ""]
    """Whether one is zero to within its error."""
    _point: Float[Array, " size"]
    _distance: Float[Array, ""]
    """The length of Newton's step, in standard errors."""
    _softest: Float[Array, " size"]
    _softest_shares: Float[Array, " size"]
    """Each parameter's part in that direction, whatever its units."""
    _softest_curvature: Float[Array, ""]
    _concave: Bool[Array, ""]
    _coordinates: Coordinates = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the point is a strict minimum."""
        return self.stationary & jnp.isfinite(self.log_evidence)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, such as `rates[2]`."""
        return self._coordinates.names()

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters that take part in a flat or falling direction."""
        indices = np.flatnonzero(np.isinf(np.diag(self.covariance)))
        return tuple(map(self._coordinates.name, indices.tolist()))

    def _table(self) -> Table:
        values, errors = np.asarray(self._point), np.sqrt(np.diag(self.covariance))

        def row(i: int) -> tuple[str, ...]:
            return self._coordinates.name(i), f"{values[i]:.6g}", error_text(errors[i])

        title = f"Laplace approximation, log evidence {float(self.log_evidence):.6g}"
        headings = "parameter", "value", "std. error"
        return Table(title, headings, values.size, row, _faults(self))


def laplace(nll: Callable[[PyTree], Float[Array, ""]], x: PyTree) -> Laplace:
    """The Gaussian that matches exp(−nll) at its mode `x`.

    It gives a `LaplaceWarning`, under `jit` too, if `x` is not stationary or the
    Hessian there is indefinite or singular.

    Args:
        nll: The negative log-likelihood, or the negative log-posterior.
        x: Its minimum: a pytree or an equinox module.

    Returns:
        A result with `stderr`, `covariance`, `correlation` and `log_evidence`.

    Example:
        ```python
        import jaxhess

        found = jaxhess.laplace(lambda x: 2 * (x["a"] - 3) ** 2, {"a": 3.0})
        print(found.stderr["a"])  # 0.5
        ```
    """
    has_floats = bool(jax.tree.leaves(floats_and_rest(x)[0]))
    flat_nll, point = vectorise(nll, x if has_floats else with_integers_as_floats(x))
    expansion = expand(flat_nll, point)
    result = _laplace(point, expansion, flat_nll.coordinates)
    if is_traced(result.log_evidence):
        jax.debug.callback(_warn_of_faults, result)
    else:
        _warn_of_faults(result)
    return result


@eqx.filter_jit
def _laplace(point: Array, expansion: Expansion, coordinates: Coordinates) -> Laplace:
    fields = gaussian(expansion)
    fields["stderr"] = coordinates.unflatten(fields["stderr"])
    return Laplace(**fields, _point=point, _coordinates=coordinates)


def _warn_of_faults(result: Laplace) -> None:
    if faults := _faults(result):
        warnings.warn(" ".join(faults), LaplaceWarning, stacklevel=3)


def _faults(result: Laplace) -> list[str]:
    # A callback runs this, and must not start JAX computations.
    result, faults = jax.tree.map(np.asarray, result), []
    definite = not (result.indefinite or result.singular)
    if np.isnan(result._distance) or (
        definite and not np.isfinite(result.log_evidence)
    ):
        return [
            "The function or its derivatives are not finite here. Check the solve, and "
            "look for NaN in the data."
        ]
    if not result.stationary:
        faults.append(
            "The point is not stationary: Newton's step from it is "
            f"{result._distance:.2g} standard errors long. Optimise further."
        )
    if result.indefinite:
        faults.append(
            "The Hessian is indefinite, so the point is not a minimum: its curvature "
            f"is {result._softest_curvature:.3g} along {softest(result)}."
        )
        faults += [WRONG_SIGN] * bool(result._concave)
    elif result.singular:
        faults.append(f"The Hessian is singular: it is flat along {softest(result)}.")
    if names := result.undetermined:
        remedy = " Fix one of them, or add data or a prior." * bool(result.singular)
        faults.append(f"The data do not determine {listed(names)}.{remedy}")
    return faults


def listed(names: tuple[str, ...]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
    return ", ".join(names[:_MOST_NAMES]) + more


def softest(result: Laplace) -> str:
    """The direction's largest terms, as in "+0.71 a -0.71 b"."""
    v, shares = np.asarray(result._softest), np.asarray(result._softest_shares)
    largest = np.argsort(-shares.round(3), kind="stable")[:_MOST_NAMES]
    v = v * np.sign(v[largest[0]])
    name = result._coordinates.name
    return " ".join(f"{v[i]:+.2g} {name(i)}" for i in largest if shares[i] > 1e-3)
