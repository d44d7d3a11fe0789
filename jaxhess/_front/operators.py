"""`hvp` and `hessian_operator`, for Hessians too large to form."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import lineax as lx
from jaxtyping import Array, Float, PyTree

from .._tracing.host import waited_for
from .._tracing.programs import stage
from .caching import call_compiled
from .vectors import Coordinates, OfVector, vectorise

Scalar = Callable[[PyTree], Float[Array, ""]]


def hvp(fun: Scalar, x: PyTree, v: PyTree) -> PyTree:
    """The Hessian of the scalar function `fun` at `x`, times `v`.

    `v` and the result have the tree of `x`. Leaves of an equinox module that are not
    floating-point arrays are held fixed: ignored in `v`, and None in the result.

    Args:
        fun: A scalar function.
        x: The point: a pytree or an equinox module.
        v: The vector, as a tree like `x`.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        x, v = jnp.array([1.0, 2.0]), jnp.array([1.0, 0.0])
        print(jaxhess.hvp(lambda x: x[0] ** 2 * x[1], x, v))  # [4. 2.]
        ```
    """
    flat_fun, point = vectorise(fun, x)
    return call_compiled(
        _product, flat_fun, point, flat_fun.coordinates.flatten(v, "v")
    )


def hessian_operator(fun: Scalar, x: PyTree) -> lx.FunctionLinearOperator:
    """The Hessian of the scalar function `fun` at `x`, as a symmetric lineax operator.

    `fun` and its gradient are evaluated now, once for all products. `mv` takes and
    returns trees as `hvp` does.

    Args:
        fun: A scalar function.
        x: The point: a pytree or an equinox module.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        hessian = jaxhess.hessian_operator(lambda x: x[0] ** 2 * x[1], jnp.ones(2))
        print(hessian.mv(jnp.array([0.0, 1.0])))  # [2. 0.]
        ```
    """
    flat_fun, point = vectorise(fun, x)
    product = call_compiled(_linearised_gradient, flat_fun, point)
    return as_operator(product, flat_fun.coordinates, lx.symmetric_tag)


def as_operator(
    product: Callable[[Array], Array], coordinates: Coordinates, tag: object
) -> lx.FunctionLinearOperator:
    """`product` is a linear map of vectors, and a pytree of all that it reads."""
    on_trees = _OnTrees(product, coordinates)
    return lx.FunctionLinearOperator(
        on_trees, coordinates.like, tag, closure_convert=False
    )


def on_vectors(
    curvature: Any, coordinates: Coordinates, x: Array
) -> lx.AbstractLinearOperator:
    """A matrix or an operator on the parameters' tree, as an operator on vectors."""
    if not isinstance(curvature, lx.AbstractLinearOperator):
        on_trees = lx.PyTreeLinearOperator(curvature, coordinates.like)
        return lx.MatrixLinearOperator(on_trees.as_matrix().astype(x.dtype))

    def product(v: Array) -> Array:
        return coordinates.flatten(curvature.mv(coordinates.unflatten(v)), "curvature")

    return lx.FunctionLinearOperator(product, jax.ShapeDtypeStruct(x.shape, x.dtype))


class _OnTrees(eqx.Module):
    product: Callable[[Array], Array]
    coordinates: Coordinates = eqx.field(static=True)

    @waited_for
    @eqx.filter_jit
    def _multiply(self, vector: Array) -> PyTree:
        return self.coordinates.unflatten(self.product(vector))

    def __call__(self, v: PyTree) -> PyTree:
        return self._multiply(self.coordinates.flatten(v, "vector"))


def _product(fun: OfVector, point: Array, v: Array) -> PyTree:
    return fun.coordinates.unflatten(jax.jvp(jax.grad(fun), (point,), (v,))[1])


def _linearised_gradient(fun: OfVector, point: Array) -> Callable[[Array], Array]:
    return stage(jax.linearize(jax.grad(fun), point)[1], point, order=0)
