"""`fit` and `least_squares`: from a guess to the best parameters and their errors."""

import re
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, NoReturn, cast

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._front.hessian import NEEDS_VALUES, hessian
from .._front.trees import with_float_arrays
from .._progress import progress_bar
from .assembly import assemble
from .descent import End, chart_at, descend
from .laplace import WRONG_SIGN
from .messages import FitWarning
from .objective import Objective, Point
from .observations import Observations
from .parameters import Bounds, Parameters
from .results import Fit, LeastSquaresFit
from .starts import basins, further_starts

_LOOK = " Look for a logarithm, a root or a division, and move the guess."


def fit(
    nll: Callable[..., Float[Array, ""]],
    guess: PyTree,
    *,
    args: tuple[Any, ...] = (),
    bounds: Bounds | None = None,
    fixed: Iterable[str] = (),
    starts: int = 1,
    curvature: Callable[..., Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Minimise a negative log-likelihood, and say how well the data fix the parameters.

    It takes Newton steps with the exact Hessian, in whatever units the parameters have.
    A trial point at which a solve fails is a rejected step. Unless it converges, it
    gives a `FitWarning`. The first call compiles, and one with new data does not.

    Args:
        nll: `nll(x, *args)` is minus the log-likelihood, or minus the log-posterior.
        guess: Where to start: a dict, an array or any other pytree of numbers.
        args: Further arguments for `nll`, such as the data.
        bounds: `{name: (low, high)}`, by the names that the table prints. None leaves a
            side open, and an array's name stands for all its entries.
        fixed: The names of the parameters to hold at their guess.
        starts: How many points to start from. The first is the guess. The others are
            spread between the bounds, or within a factor of ten of the guess.
        curvature: A function of `(x, *args)` that steers the search in place of the
            Hessian, such as `jaxhess.gauss_newton(model, loss)`. The standard errors
            are still the Hessian's.
        progress: Whether to show a progress bar. By default several starts do, in a
            terminal or a notebook.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        def nll(x, counts):  # of Poisson counts
            return jnp.sum(x["mean"] - counts * jnp.log(x["mean"]))

        result = jaxhess.fit(nll, {"mean": 1}, args=(jnp.array([3.0, 5.0, 2.0, 6.0]),))
        print(f"{result.x['mean']:.2f} {result.stderr['mean']:.2f}")  # 4.00 1.00
        ```
    """
    parameters = Parameters(guess, bounds, fixed)
    return _fit(nll, parameters, None, args, starts, curvature, progress)


def least_squares(
    model: Callable[..., PyTree],
    observed: PyTree,
    guess: PyTree,
    *,
    sigma: PyTree | None = None,
    args: tuple[Any, ...] = (),
    bounds: Bounds | None = None,
    fixed: Iterable[str] = (),
    starts: int = 1,
    curvature: Callable[..., Any] | None = None,
    progress: bool | None = None,
) -> LeastSquaresFit:
    """Fit a model to observations with Gaussian noise, as `fit` does a likelihood.

    Args:
        model: `model(x, *args)` predicts the observations, as an array or a pytree.
        observed: The data, in the shapes of the model's output. NaN marks a missing
            observation, which is left out.
        guess: Where to start: a dict, an array or any other pytree of numbers.
        sigma: The noise's standard deviation: a number, or a tree like `observed`.
            None estimates one level for all the data, from the residuals.
        args: Further arguments for `model`.
        bounds: As for `fit`.
        fixed: As for `fit`.
        starts: As for `fit`.
        curvature: As for `fit`, in place of JᵀJ/σ². If `sigma` is None, take σ = 1.
        progress: As for `fit`.

    Example:
        ```python
        import numpy as np
        import jaxhess

        def model(x):
            return jaxhess.odeint(lambda y, t: -x["rate"] * y, x["start"], np.arange(5))

        observed = [10.1, 6.0, 3.7, 2.1, 1.4]
        result = jaxhess.least_squares(model, observed, {"rate": 1, "start": 5})
        print(f"{result.x['rate']:.2f} {result.stderr['rate']:.3f}")  # 0.51 0.008
        ```
    """
    parameters, data = Parameters(guess, bounds, fixed), Observations(observed, sigma)
    result = _fit(model, parameters, data, args, starts, curvature, progress)
    return cast(LeastSquaresFit, result)


def _fit(
    fun: Callable[..., Any],
    parameters: Parameters,
    data: Observations | None,
    args: tuple[Any, ...],
    starts: int,
    curvature: Callable[..., Any] | None,
    progress: bool | None,
) -> Fit:
    _check(fun, args, starts, curvature)
    try:
        exact, rough = _objectives(
            fun, parameters, data, with_float_arrays(args), curvature
        )
    except NEEDS_VALUES:
        # Python may branch on a number among the arguments, if it is compiled in.
        exact, rough = _objectives(fun, parameters, data, args, curvature)
    if exact.freedom < 1:
        raise ValueError(
            "There must be more observations than free parameters, to estimate the "
            "noise. Pass `sigma`, or fix some parameters."
        )
    first = rough(parameters.guess)
    lengths = chart_at(rough, first, first.x).slope
    points = [first.x, *further_starts(parameters, starts - 1, lengths)]
    ends: dict[int, End] = {}
    with progress_bar(points, "start", progress, starts > 1) as bar:
        for index, x in enumerate(bar):
            if end := _run(exact, rough, rough(x) if index else first):
                ends[index] = end
                best = min(end.point.value for end in ends.values())
                bar.set_postfix(best=f"{exact.reported(best):.6g}", refresh=False)
    if not ends:
        _explain_failure(lambda x: fun(x, *args), exact)
    values = [ends[i].point.value if i in ends else np.nan for i in range(starts)]
    found = basins(exact, ends)
    # What the solves have to say of the answer, and not of the way there.
    exact(found[0].found.point.x, quiet=False)
    result = assemble(exact, found, values, first)
    if not result.converged or WRONG_SIGN in result.message:
        warnings.warn(result.message, FitWarning, stacklevel=3)
    return result


def _objectives(
    fun: Callable[..., Any],
    parameters: Parameters,
    data: Observations | None,
    args: tuple[Any, ...],
    curvature: Callable[..., Any] | None,
) -> tuple[Objective, Objective]:
    """With the Hessian, and with what steers the search."""
    exact = Objective(lambda x: fun(x, *args), parameters, data)
    return exact, exact.rough(curvature and (lambda x: curvature(x, *args)))


def _run(exact: Objective, rough: Objective, start: Point) -> End | None:
    if start.sound and rough is not exact:
        start = exact(descend(rough, start).point.x)
    return descend(exact, start) if start.sound else None


def _check(fun: Any, args: Any, starts: Any, curvature: Any) -> None:
    if not callable(fun):
        raise TypeError(f"The first argument must be a function, not {fun!r}.")
    if not isinstance(args, tuple | list):
        raise TypeError("`args` must be a tuple, such as `args=(data,)`.")
    if not (isinstance(starts, Integral) and int(starts) > 0):
        raise ValueError(f"`starts` must be a positive integer, not {starts!r}.")
    if not (curvature is None or callable(curvature)):
        raise TypeError(f"`curvature` must be a function or None, not {curvature!r}.")


def _explain_failure(fun: Callable[[PyTree], Any], objective: Objective) -> NoReturn:
    """Evaluate at the guess once more, so that a failing solve can name its cause."""
    guess, hint = objective.parameters.tree(objective.parameters.guess), ""
    if objective.reads_nan():
        hint = " The data that it reads hold NaN. Leave those out, or pass them to "
        hint += "`jaxhess.least_squares` as `observed`, which does."
    elif objective.data and not objective.data.present.all():
        hint = f"{_LOOK} The model must be finite where an observation is missing too."
    try:
        finite = all(np.isfinite(x).all() for x in jax.tree.leaves(fun(guess)))
        if finite:
            hessian(fun)(guess)
    except RuntimeError as error:
        [cause, *_] = re.findall(
            "jaxhess: (.*?)(?: With `throw|$)", str(error), re.M
        ) or [error]
        raise ValueError(
            f"The fit cannot start: at the guess, {cause}{hint}"
        ) from error
    what = "derivatives are" if finite else "value is"
    hint = hint or _LOOK
    raise ValueError(f"The fit cannot start: the {what} not finite at the guess.{hint}")
