"""The one compiled function of a fit, which serves all its starts, profiles and refits.

The point, the data and the solves' tolerances are all arguments of it.
"""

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

from .._front.columns import chunked_columns
from .._front.operators import on_vectors
from .._rules import options
from .._tracing.host import muted, waited_for, with_named_errors
from .._tracing.programs import Program, stage
from ..curvature.eigen import coarsest_rounding, is_single
from .observations import Observations
from .parameters import Matrix, Parameters, Vector

# Compiling is most of a first fit, and XLA's older code generator is a third sooner.
_SOONER = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version__[:5] == "0.10." else {}
)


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
        self._program, output = _staged(fun, parameters, data)
        self.eps = coarsest_rounding(output, *parameters.coordinates.shapes)
        self._curvature: Program | None = None

    def steered_by(self, curvature: Callable[[PyTree], Any]) -> "Objective":
        """The same with this in place of the Hessian, which compiles on its own."""
        steered, data = copy.copy(self), self.data
        weight = 1 if data is None or data.known_noise else float(data.sigma[0]) ** -2
        matrix = partial(_matrix, curvature, self.parameters, weight)
        steered._curvature, _ = _staged(matrix, self.parameters, None, order=0)
        return steered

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
                parts = _expand(self._program, self._curvature, whole, scale, dial)
        except jax.errors.JaxRuntimeError as error:
            if "EquinoxRuntimeError" not in str(error):
                raise
            return Point(x, np.nan, np.nan * x, np.diag(np.nan * x), None, None, None)
        with np.errstate(all="ignore"):
            return self._point(
                x, scale.astype(float), *(np.asarray(a, float) for a in parts)
            )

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

    def _point(
        self, x: Vector, scale: Vector, output: Any, slope: Any, columns: Any
    ) -> Point:
        matrix, jacobian = np.split(columns.T / scale, [x.size])
        matrix = matrix / scale[:, None]
        matrix, exact = (matrix + matrix.T) / 2, self._curvature is None
        hessian, proxy = (matrix, None) if exact else (None, matrix)
        if self.data is None:
            return Point(x, float(output), slope / scale, hessian, proxy, None, None)
        value, proxy = output @ output / 2, jacobian.T @ jacobian if exact else proxy
        return Point(x, float(value), slope / scale, hessian, proxy, output, jacobian)


def _staged(
    fun: Callable[[PyTree], Any],
    parameters: Parameters,
    data: Observations | None,
    order: int = 2,
) -> tuple[Program, Any]:
    """(whole, shift, dial) ↦ the output, and that output's type."""
    outputs = []

    def shifted(whole: Array, shift: Array, dial: tuple[Array, Array]) -> Array:
        with options.changed(may_throw=False, dial=options.Dial(*dial)):
            output = fun(parameters.shifted(whole, shift))
        output = (
            data.residuals(output) if data else _scalar(output) if order else output
        )
        outputs.append(jax.typeof(output))
        return output

    whole = parameters.whole.astype(parameters.dtype)
    weak = jnp.asarray(1.0)
    program = stage(shifted, whole, whole[parameters.free], (weak, weak), order=order)
    consts = [
        jax.device_put(x.copy()) if isinstance(x, np.ndarray) else x
        for x in program.consts
    ]
    return Program(consts, program.code), outputs[0]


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
    curvature: Callable[[PyTree], Any], parameters: Parameters, weight: float, x: PyTree
) -> Array:
    like = jnp.zeros(parameters.whole.size, parameters.dtype)
    matrix = on_vectors(curvature(x), parameters.coordinates, like).as_matrix()
    return weight * matrix[np.ix_(parameters.free, parameters.free)]


@waited_for
@partial(jax.jit, compiler_options=_SOONER)
def _expand(
    program: Program, curvature: Program | None, whole: Array, scale: Array, dial: Any
) -> tuple[Array, Array, Array]:
    """The output, the gradient, and a row of their derivatives for each parameter.

    Derivatives are in the units `scale`, which keeps them within float32's range.
    """
    zero = jnp.zeros_like(scale)

    def slopes(step: Array) -> tuple[Array, tuple[Array, Array]]:
        output, pull = jax.vjp(lambda step: program(whole, scale * step, dial), step)
        [gradient] = pull(output if output.ndim else jnp.ones_like(output))
        followed = [gradient, output.astype(scale.dtype)][: 1 + output.ndim]
        return jnp.concatenate(followed), (output, gradient)

    def exact() -> tuple[Array, Array, Array]:
        followed, push, first = jax.linearize(slopes, zero, has_aux=True)
        indices = jnp.arange(scale.size)
        return *first, chunked_columns(push, zero, None, followed.size, indices)

    def given() -> tuple[Array, Array, Array]:
        matrix = curvature(whole, zero, dial)  # pyright: ignore[reportOptionalCall]
        return *slopes(zero)[1], scale[None] * matrix * scale[:, None]

    return with_named_errors(exact if curvature is None else given)
