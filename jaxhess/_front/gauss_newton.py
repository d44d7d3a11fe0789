"""`gauss_newton`: the Hessian of loss(model(x)), without the model's own curvature."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, unpack
from .._tracing.programs import stage
from .caching import call_compiled
from .leaning import linearised, with_atol_warning
from .operators import Scalar, as_operator
from .trees import nest, with_float_arrays
from .vectors import OfVector, vectorise

Linear = Callable[[Array], Array]

# An operator keeps a Jacobian with so few entries, and then solves nothing more.
_SMALL_JACOBIAN = 2**19


def gauss_newton(
    model: Callable[..., PyTree],
    loss: Scalar,
    *,
    operator: bool = False,
    convex: bool = True,
) -> Callable[..., Any]:
    """x ↦ Jᵀ L'' J, for the Jacobian J of `model` and the Hessian L'' of `loss`.

    It is positive semi-definite if `loss` is convex, and is the Fisher information if
    `loss` is the negative log-likelihood of Gaussian noise about the model's outputs.

    Args:
        model: (x, *args, **kwargs) ↦ a pytree of outputs.
        loss: The outputs ↦ a real scalar.
        operator: Whether to return a lineax operator, whose memory is linear in the
            size of x. Otherwise the matrix has the tree of `jaxhess.hessian`'s result.
        convex: Whether `loss` is promised to be convex. The operator is then tagged
            positive semi-definite, as `lineax.CG` requires.

    Returns:
        A function with the arguments of `model`.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        def model(rate):
            return jnp.exp(-rate * jnp.arange(3.0))

        print(jaxhess.gauss_newton(model, lambda ys: jnp.sum(ys**2) / 2)(0.0))  # 5.0
        ```
    """
    if not (callable(model) and callable(loss)):
        raise TypeError(
            f"`model` and `loss` must be functions, not {model!r} and {loss!r}."
        )
    return _GaussNewton(model, loss, operator, convex)


class _GaussNewton(eqx.Module):
    model: Callable[..., PyTree]
    loss: Scalar
    operator: bool
    convex: bool

    @property
    def __wrapped__(self) -> Callable[..., PyTree]:
        """Gives `inspect.signature` the model's arguments."""
        return self.model

    def __call__(self, x: PyTree, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = with_float_arrays((args, kwargs))
        model, point = vectorise(eqx.Partial(_call, self.model, args, kwargs), x)
        if not self.operator:
            return call_compiled(_matrix, model, self.loss, point)
        tag = lx.positive_semidefinite_tag if self.convex else lx.symmetric_tag
        product = call_compiled(_product, model, self.loss, point)
        return as_operator(product, model.coordinates, tag)


def _call(model: Callable[..., PyTree], args: Any, kwargs: Any, x: PyTree) -> PyTree:
    return model(x, *args, **kwargs)


def _linearise(model: OfVector, loss: Scalar, point: Array) -> tuple[Linear, Linear]:
    """Products with J and with L'', on real vectors."""

    def flat_model(point: Array) -> tuple[Array, PyTree]:
        outputs = model(point)
        return pack(outputs, jnp.result_type(float)), outputs

    flat, push, outputs = linearised(flat_model, point, has_aux=True)
    slope = jax.grad(lambda flat: loss(unpack(flat, outputs)))
    return push, jax.linearize(slope, flat)[1]


def jacobian_rows(push: Linear, point: Array) -> Float[Array, "inputs outputs"]:
    """Jᵀ, by whichever mode takes fewer directions."""
    outputs = jax.eval_shape(push, point)
    if point.size <= outputs.size:
        return jax.vmap(push)(jnp.eye(point.size, dtype=point.dtype))
    units = jnp.eye(outputs.size, dtype=outputs.dtype)
    return jax.vmap(partial(_pull, push, point))(units).T.astype(outputs.dtype)


def _columns(push: Linear, bend: Linear, point: Array) -> Array:
    columns = jacobian_rows(push, point)
    return with_atol_warning(columns, push, point, bend(columns.sum(axis=0)))


def _matrix(model: OfVector, loss: Scalar, point: Array) -> PyTree:
    push, bend = _linearise(model, loss, point)
    columns, like = _columns(push, bend, point), model.coordinates.like
    matrix = _matmul(columns, jax.vmap(bend)(columns).T)
    return nest((matrix + matrix.T)[None] / 2, 0.0, like, like)


def _product(model: OfVector, loss: Scalar, point: Array) -> Linear:
    push, bend = _linearise(model, loss, point)
    if point.size * jax.eval_shape(push, point).size <= _SMALL_JACOBIAN:
        push = partial(_matmul, _columns(push, bend, point).T)
    return stage(partial(_sandwich, push, bend), point, order=0)


def _matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _sandwich(push: Linear, bend: Linear, v: Float[Array, " inputs"]) -> Array:
    return _pull(push, v, bend(push(v)))


def _pull(push: Linear, like: Array, cotangent: Array) -> Array:
    return jax.linear_transpose(push, like)(cotangent)[0]
