"""The optimisers, in optax's conventions."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._front.caching import call_compiled
from .._front.hessian import hessian
from .._front.operators import hessian_operator, on_vectors
from .._front.overrides import override
from .._front.vectors import vectorise
from ._arguments import check, has_masks, with_extras
from ._radius_search import search
from ._subproblem import Plan, Vector, dense_plan, truncated_plan

Curvature = Callable[..., Any]
"""params ↦ a matrix with the tree of a Hessian, or a lineax operator."""


class TrustRegionState(NamedTuple):
    """The state of `trust_region` and `newton_cg`. It holds only arrays.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        print(jaxhess.optim.trust_region().init(jnp.zeros(2)).radius)  # 1.0
        ```
    """

    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    """The updates so far."""
    radius: Float[Array, ""]
    """The longest step that the next update may take."""
    accepted: Bool[Array, ""]
    """Whether the last update found a step that lowers the function."""
    value: Float[Array, ""]
    """After the step, as is `grad`, for `optax.value_and_grad_from_state`."""
    grad: PyTree
    """The gradient after the step."""


def trust_region(
    *, curvature: Curvature | None = None, initial_radius: float = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Newton's method on the dense Hessian, with exact steps in a trust region.

    It leaves saddle points, and does not wander along flat directions. Call it as
    `optax.lbfgs`: `update(grad, state, params, value=, grad=, value_fn=)`.

    Args:
        curvature: A function of the parameters to use in place of the Hessian of
            `value_fn`, such as `jaxhess.gauss_newton(model, loss)`.
        initial_radius: The longest first step.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxhess

        def loss(x):
            return jnp.sum((x - 0.5) ** 2)

        x, optimiser = jnp.zeros(2), jaxhess.optim.trust_region()
        value, grad = jax.value_and_grad(loss)(x)
        step, state = optimiser.update(
            grad, optimiser.init(x), x, value=value, grad=grad, value_fn=loss
        )
        print(jnp.round(x + step, 3))  # [0.5 0.5]
        ```
    """
    return _transformation(_Dense(), curvature, initial_radius)


def newton_cg(
    *,
    curvature: Curvature | None = None,
    initial_radius: float = 1.0,
    rtol: float = 1e-5,
    max_products: int = 100,
) -> optax.GradientTransformationExtraArgs:
    """Newton's method by conjugate gradients in a trust region, with no dense matrix.

    It follows negative curvature to the region's boundary. Call it as `trust_region`.

    Args:
        curvature: A function of the parameters to use in place of the Hessian of
            `value_fn`, such as `jaxhess.gauss_newton(model, loss, operator=True)`.
        initial_radius: The longest first step.
        rtol: The residual, relative to the gradient, at which the iteration stops.
        max_products: The most products with the curvature in one update.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxhess

        def loss(x):
            return jnp.sum((x - 0.5) ** 2)

        x, optimiser = jnp.zeros(2), jaxhess.optim.newton_cg()
        value, grad = jax.value_and_grad(loss)(x)
        step, state = optimiser.update(
            grad, optimiser.init(x), x, value=value, grad=grad, value_fn=loss
        )
        print(jnp.round(x + step, 3))  # [0.5 0.5]
        ```
    """
    check("rtol", rtol, "a number in [0, 1)", lambda x: 0 <= x < 1)
    check("max_products", max_products, "at least 1", lambda x: x >= 1)
    return _transformation(_Truncated(rtol, max_products), curvature, initial_radius)


class _Dense(eqx.Module):
    def exact(
        self, fun: Callable[[Vector], Array], x: Vector
    ) -> lx.AbstractLinearOperator:
        return lx.MatrixLinearOperator(hessian(fun)(x))

    def plan(self, operator: Any, gradient: Vector, radius: Array) -> Plan:
        return dense_plan(operator.as_matrix(), gradient)


class _Truncated(eqx.Module):
    rtol: float
    max_products: int

    def exact(
        self, fun: Callable[[Vector], Array], x: Vector
    ) -> lx.AbstractLinearOperator:
        return hessian_operator(fun, x)

    def plan(self, operator: Any, gradient: Vector, radius: Array) -> Plan:
        return truncated_plan(
            operator.mv, gradient, radius, self.rtol, self.max_products
        )


def _transformation(
    method: _Dense | _Truncated, curvature: Curvature | None, initial_radius: float
) -> optax.GradientTransformationExtraArgs:
    check("initial_radius", initial_radius, "positive", lambda x: 0 < x < math.inf)
    if not (curvature is None or callable(curvature)):
        raise TypeError(
            "`curvature` must be a function of the parameters, such as "
            f"`jaxhess.gauss_newton(model, loss)`, not {curvature!r}."
        )

    def init(params: PyTree) -> TrustRegionState:
        fun, x = vectorise(lambda x: x, params)
        radius, unknown = (jnp.asarray(a, x.dtype) for a in (initial_radius, jnp.inf))
        zeros = fun.coordinates.unflatten(jnp.zeros_like(x))
        return TrustRegionState(jnp.int32(0), radius, jnp.bool(True), unknown, zeros)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Array,
        grad: PyTree,
        value_fn: Callable[..., Array],
        **extras: Any,
    ) -> tuple[PyTree, TrustRegionState]:
        if params is None:
            raise ValueError(
                "This optimiser needs `params`, as `update`'s third argument."
            )
        if has_masks(params):
            raise ValueError(
                "This optimiser evaluates `value_fn`, so it cannot work on a part of "
                "its argument, as under `optax.partition`. Give it only the parameters "
                "to train, and let `value_fn` close over the others."
            )
        fun, x = vectorise(with_extras(value_fn, extras), params)
        given = None if curvature is None else with_extras(curvature, extras)
        vectors = (
            fun.coordinates.flatten(updates, "updates"),
            fun.coordinates.flatten(grad, "grad"),
        )
        value = jnp.asarray(value, x.dtype)
        return call_compiled(_update, method, given, fun, x, value, *vectors, state)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _update(
    method: _Dense | _Truncated,
    curvature: Curvature | None,
    fun: Any,
    x: Vector,
    value: Array,
    updates: Vector,
    gradient: Vector,
    state: TrustRegionState,
) -> tuple[PyTree, TrustRegionState]:
    """The step answers `updates`, but is judged by the function's own gradient."""
    with override(throw=False):
        if curvature is None:
            operator = method.exact(fun, x)
        else:
            operator = on_vectors(curvature(fun.tree(x)), fun.coordinates, x)
        plan = method.plan(operator, updates, state.radius)
        trial = search(fun, x, value, gradient, plan, state.radius)
    step, grad = map(fun.coordinates.unflatten, (trial.step, trial.gradient))
    count = optax.safe_increment(state.count)
    return step, TrustRegionState(
        count, trial.radius, trial.accepted, trial.value, grad
    )
