"""What a fit returns, and what can be asked of it afterwards."""

from collections.abc import Callable
from numbers import Integral

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._front.caching import call_compiled
from .._front.gauss_newton import jacobian_rows
from .._problem.flatten import pack
from .._tables import Table
from ..curvature.estimate import Estimate, error_text
from .gaussian import Spread
from .laplace import Laplace, listed
from .objective import Objective, Point
from .observations import as_arrays
from .parameters import Parameters, flattened, unflattened
from .profiles import Profile, profile
from .verdicts import Finding, Verdict

_MOST_COLUMNS, _MOST_ROUNDS = 3, 1000


class Minimum(eqx.Module):
    """One of the distinct minima in `Fit.minima`.

    Example:
        ```python
        import jaxhess

        def two_wells(x):
            return 20 * (x["a"] ** 2 - 1) ** 2 + x["a"]

        result = jaxhess.fit(two_wells, {"a": 0.5}, bounds={"a": (-2, 2)}, starts=7)
        print([f"{minimum.x['a']:.1f}" for minimum in result.minima])  # ['-1.0', '1.0']
        ```
    """

    x: PyTree
    """The parameters there."""
    value: float
    """The negative log-likelihood there."""
    count: int
    """How many starts reached it."""
    verdict: Verdict
    """As for a `Fit`."""


class Fit(Laplace):
    """What `fit` found. It has the fields of `Laplace` too, and prints as a table.

    `stderr` is zero for a fixed parameter, and NaN for one on a bound. The errors of
    the others, and of predictions and samples, are for holding those where they are.

    Example:
        ```python
        import jaxhess

        result = jaxhess.fit(lambda x: 2 * (x["a"] - 3) ** 2, {"a": 1})
        print(result.verdict)  # converged
        print(f"{result.x['a']:.2f} {result.stderr['a']:.2f}")  # 3.00 0.50
        ```
    """

    x: PyTree
    """The best parameters, as a tree like the guess."""
    value: float
    """The negative log-likelihood there."""
    verdict: Verdict
    """One of "converged", "at a bound", "not identifiable", "a saddle", "short of
    precision" and "unfinished", as a string."""
    message: str
    """The verdict in words, with its cause and its remedy."""
    at_bounds: tuple[str, ...]
    """The names of the parameters that are held back by their bounds."""
    minima: tuple[Minimum, ...]
    """The distinct minima that the starts reached, the best first."""
    start_values: Float[np.ndarray, " starts"]
    """The value at which each start ended, in ascending order. NaN is a failure."""
    _notes: tuple[str, ...]
    _objective: Objective
    _found: Finding
    _rivals: tuple[Point, ...]
    """The other minima."""

    @property
    def converged(self) -> bool:
        """Whether `x` is a strict minimum, inside the bounds or on them."""
        return self.verdict in ("converged", "at a bound")

    def predict(self, f: Callable[[PyTree], PyTree]) -> Estimate:
        """Any function of the parameters, with standard errors from its linearisation.

        Args:
            f: A function of a tree like `x`. It may solve ODEs, and return any tree.

        Example:
            ```python
            import jaxhess

            result = jaxhess.fit(lambda x: 2 * (x["a"] - 3) ** 2, {"a": 1})
            print(f"{result.predict(lambda x: x['a'] ** 2).stderr:.2f}")  # 3.00
            ```
        """
        if not callable(f):
            raise TypeError(f"`f` must be a function of the parameters, not {f!r}.")
        parameters, x = self._objective.parameters, self._found.point.x
        scale, whole = (
            parameters.sizes(x),
            parameters.filled(x).astype(parameters.dtype),
        )
        value, rows = call_compiled(_linearised, f, parameters, whole, scale)
        jacobian = np.where(self._found.bound, 0, np.asarray(rows, float).T / scale)
        return Estimate(value, _errors(self._found.spread.of(jacobian), value))

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """A parameter's confidence interval, by fitting the others again as it moves.

        Unlike a standard error, it follows the likelihood's true shape.

        Args:
            name: The parameter's, as the table prints it.
            level: The confidence level.

        Example:
            ```python
            import jaxhess

            # The likelihood levels off as the rate grows, so no upper limit exists.
            result = jaxhess.fit(lambda x: 2 * (1 / x["rate"] - 0.5) ** 2, {"rate": 1})
            profile = result.profile("rate")
            print(f"{profile.lower:.3f} {profile.upper}")  # 0.676 inf
            ```
        """
        parameters = self._objective.parameters
        chosen = parameters.named(name, "profile")
        if chosen.sum() > 1:
            names = tuple(np.array(self.names)[chosen].tolist())
            raise ValueError(f"A profile is of one entry. Choose from {listed(names)}.")
        if not chosen[parameters.free].any():
            raise ValueError(f"{name} is fixed, so it has no profile.")
        index = int(chosen[parameters.free].argmax())
        return profile(self._objective, self._found, index, level, self._rivals)

    def sample(self, key: PRNGKeyArray, count: int) -> PyTree:
        """Draws from the Gaussian of `x` and `covariance`, cut off at the bounds.

        Args:
            key: A JAX random key.
            count: How many to draw.

        Returns:
            A tree like `x`, whose arrays have a new leading axis.

        Example:
            ```python
            import jax
            import jaxhess

            result = jaxhess.fit(lambda x: 2 * (x["a"] - 3) ** 2, {"a": 1})
            draws = result.sample(jax.random.key(0), 5000)
            print(f"{draws['a'].mean():.1f} {draws['a'].std():.1f}")  # 3.0 0.5
            ```
        """
        if not (isinstance(count, Integral) and count > 0):
            raise ValueError(f"`count` must be a positive integer, not {count!r}.")
        if not self.converged:
            raise ValueError(f"This fit has no Gaussian to draw from. {self.message}")
        parameters, root = self._objective.parameters, self._found.spread.root
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        kept = np.zeros((0, len(root)))
        for _ in range(_MOST_ROUNDS):
            normal = random.standard_normal((max(count, 100), root.shape[1]))
            x = self._found.point.x + normal @ root.T
            inside = ((parameters.low <= x) & (x <= parameters.high)).all(axis=1)
            if len(kept := np.vstack([kept, x[inside]])) >= count:
                return parameters.tree(kept[:count])
        raise ValueError(
            "The Gaussian lies almost wholly outside the bounds. Use `profile`, or a "
            "sampler such as NumPyro's."
        )

    def _printable(self) -> bool:
        return True

    def _table(self) -> Table:
        parameters, x = self._objective.parameters, self._found.point.x
        values, errors = parameters.filled(x), flattened(self.stderr, "stderr")[1]
        others = self.minima[1:_MOST_COLUMNS] if self.verdict != "unfinished" else ()
        columns = [parameters.whole_of(other.x) for other in others]
        low = parameters.filled(x <= parameters.low, fixed=0)

        def row(i: int) -> tuple[str, ...]:
            error = error_text(errors[i]) if parameters.free[i] else "fixed"
            if parameters.names[i] in self.at_bounds:
                error = "lower bound" if low[i] else "upper bound"
            rest = (f"{column[i]:.6g}" for column in columns)
            return parameters.names[i], f"{values[i]:.6g}", error, *rest

        title = f"Fit: {self.verdict}, negative log-likelihood {self.value:.6g}"
        more = (f"minimum {number}" for number in range(2, len(others) + 2))
        notes = [self.message] * (self.verdict != "converged") + list(self._notes)
        headings = "parameter", "value", "std. error", *more
        return Table(title, headings, values.size, row, notes)


class LeastSquaresFit(Fit):
    """What `least_squares` found: a `Fit`, and how it matches the data.

    `value` is the negative log-likelihood of Gaussian noise, with its constant. If the
    noise was estimated, it is at the likeliest level of noise.

    Example:
        ```python
        import numpy as np
        import jaxhess

        observed = np.array([1.0, 2.0, np.nan, 3.0])
        result = jaxhess.least_squares(lambda mean: mean * np.ones(4), observed, 1)
        print(result.missing, f"{result.sigma:.2f}")  # 1 1.00
        ```
    """

    observed: PyTree
    """The data, as a tree like the model's output."""
    fitted: Estimate
    """The model's output at `x`, with standard errors. It is NaN at missing data."""
    residuals: PyTree
    """(observed − fitted) / sigma, and NaN at missing data."""
    sum_of_squares: float
    """That of observed − fitted, divided by `sigma` if that was given."""
    sigma: PyTree
    """The noise's standard deviation: as given, or estimated as one number."""
    missing: int
    """How many observations were NaN, and left out."""
    gauss_newton_stderr: PyTree
    """The standard errors from JᵀJ in place of the Hessian, as most tools give."""


def _linearised(
    f: Callable[[PyTree], PyTree], parameters: Parameters, whole: Array, scale: Array
) -> tuple[PyTree, Float[Array, "free outputs"]]:
    def flat(step: Array) -> tuple[Array, PyTree]:
        value = as_arrays(f(parameters.shifted(whole, scale * step)))
        return pack(value, scale.dtype), value

    zero = jnp.zeros_like(scale)
    _, push, value = jax.linearize(flat, zero, has_aux=True)
    return value, jacobian_rows(push, zero)


def _errors(spread: Spread, like: PyTree) -> PyTree:
    coordinates, values = flattened(like, "prediction")
    unknown = np.isnan(values) | np.isnan(spread.root).any(axis=1)
    return unflattened(np.where(unknown, np.nan, spread.stderr), coordinates)
