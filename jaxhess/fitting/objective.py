"""A fit's function and its derivatives at any point, in NumPy and the user's units."""

import contextlib
import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._front.operators import on_vectors
from .._tracing.host import muted
from ..curvature.eigen import coarsest_rounding, is_single
from .compiled import staged, with_curvature, with_hessian, with_jacobian
from .observations import Observations
from .parameters import Matrix, Parameters, Vector

# With more parameters, Gauss-Newton's cheaper steps repay a second compilation.
_FEW = 10


class Point(NamedTuple):
    x: Vector
    value: float
    """For least squares, half the sum of the residuals' squares."""
    gradient: Vector
    hessian: Matrix | None
    proxy: Matrix | None
    """Gauss-Newton's matrix, or the user's `curvature`."""
    residuals: Float[np.ndarray, " observations"] | None
    jacobian: Float[np.ndarray, "observations free"] | None

    @property
    def sound(self) -> bool:
        return all(x is None or np.isfinite(x).all() for x in self)

    @property
    def curvature(self) -> Matrix:
        """The best that is known."""
        return self.proxy if self.hessian is None else self.hessian  # pyright: ignore[reportReturnType]


class Objective:
    """Traced once, so later changes to the data do not reach a finished fit."""

    def __init__(
        self,
        fun: Callable[[PyTree], Any],
        parameters: Parameters,
        data: Observations | None,
    ) -> None:
        self.parameters, self.data = parameters, data
        finish = _scalar if data is None else data.residuals
        self._program, output = staged(lambda x: finish(fun(x)), parameters)
        self.eps = coarsest_rounding(output, *parameters.coordinates.shapes)
        self._expand, self.is_exact = partial(with_hessian, self._program), True

    def rough(self, curvature: Callable[[PyTree], Any] | None) -> "Objective":
        """What steers the search. Unless that is itself, it compiles on its own."""
        rough, data, parameters = copy.copy(self), self.data, self.parameters
        rough.is_exact = False
        if curvature is not None:
            unit = np.ones(1) if data is None or data.known_noise else data.sigma[:1]
            matrix, _ = staged(
                partial(_matrix, curvature, parameters, unit), parameters
            )
            rough._expand = partial(with_curvature, self._program, matrix)
        elif data is not None and parameters.guess.size > _FEW:
            rough._expand = partial(with_jacobian, self._program)
        else:
            return self
        return rough

    def __call__(
        self, x: Vector, factor: float = 1.0, stretch: float = 1.0, quiet: bool = True
    ) -> Point:
        """At tolerances times `factor`. Where anything fails, it is not `sound`."""
        x = self.parameters.nearest(x)
        scale = self.parameters.sizes(x, stretch)
        whole = self.parameters.filled(x).astype(scale.dtype)
        # Only a looser tolerance need start from the tightest that float32 can reach.
        dial = factor, 4 * self.eps * (factor > 1 and is_single(self.eps))
        try:
            with muted() if quiet else contextlib.nullcontext():
                parts = self._expand(whole, scale, dial)
        except jax.errors.JaxRuntimeError as error:
            if "EquinoxRuntimeError" not in str(error):
                raise
            return Point(x, np.nan, np.nan * x, np.diag(np.nan * x), None, None, None)
        parts = jax.tree.map(lambda part: np.asarray(part, float), parts)
        return self._point(x, scale.astype(float), *parts)

    def variance(self, point: Point) -> float:
        """The value divided by this is a negative log-likelihood."""
        if self.data is None or self.data.known_noise:
            return 1.0
        return max(2 * point.value / self.freedom, np.finfo(float).tiny ** 0.5)

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the noise's estimate."""
        if self.data is None or self.data.known_noise:
            return np.inf
        return self.data.count - self.parameters.guess.size

    def reported(self, value: float) -> float:
        return value if self.data is None else self.data.negative_log_likelihood(value)

    def reads_nan(self) -> bool:
        arrays = filter(eqx.is_inexact_array, self._program.consts)
        return any(np.isnan(x).any() for x in arrays)

    @np.errstate(all="ignore")
    def _point(
        self, x: Vector, scale: Vector, output: Any, slope: Any, matrix: Any, rows: Any
    ) -> Point:
        if matrix is not None:
            matrix = (matrix + matrix.T) / 2 / scale / scale[:, None]
        hessian, proxy = (matrix, None) if self.is_exact else (None, matrix)
        if self.data is None:
            return Point(x, float(output), slope / scale, hessian, proxy, None, None)
        jacobian = None if rows is None else rows.T / scale
        proxy = proxy if jacobian is None else jacobian.T @ jacobian
        value = float(output @ output / 2)
        return Point(x, value, slope / scale, hessian, proxy, output, jacobian)


def _scalar(value: Any) -> Float[Array, ""]:
    shape = jax.tree.map(jnp.shape, value)
    if not (
        jnp.isscalar(value) and jnp.issubdtype(jnp.result_type(value), jnp.floating)
    ):
        raise TypeError(
            f"The function must return one real float, but returned the shape {shape}. "
            "Sum over the observations, or use `jaxhess.least_squares`."
        )
    return jnp.asarray(value)


def _matrix(
    curvature: Callable[[PyTree], Any], parameters: Parameters, unit: Any, x: PyTree
) -> Array:
    """That of the free parameters, for residuals that are divided by `unit`."""
    like = jnp.zeros(parameters.whole.size, parameters.dtype)
    matrix = on_vectors(curvature(x), parameters.coordinates, like).as_matrix()
    weight = np.array(unit[None] ** -2, like.dtype)
    return matrix[np.ix_(parameters.free, parameters.free)] * weight
