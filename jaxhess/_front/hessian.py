"""`hessian` and `value_grad_hessian`, in the conventions of `jax.hessian`."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.sharding import NamedSharding
from jaxtyping import Array, PyTree

from .._problem.problem import check_choice
from .._rules import options
from .._rules.options import Method
from .caching import call_compiled
from .columns import derivatives
from .meshes import column_sharding
from .trees import nest, ravel, split_argument, with_float_arrays


class _Settings(NamedTuple):
    argnums: int | tuple[int, ...]
    has_aux: bool
    holomorphic: bool
    chunk_size: int | None
    method: Method
    flow_curvature: bool
    sharding: NamedSharding | None


def hessian(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    holomorphic: bool = False,
    *,
    method: Method = "auto",
    chunk_size: int | None = None,
    flow_curvature: bool = True,
    sharding: NamedSharding | None = None,
) -> Callable[..., Any]:
    """The Hessian of `fun`, which may contain any number of ODE solves.

    A replacement for `jax.hessian`. The result is symmetric. `fun` is traced at every
    call, and compiled again only if it has changed. In a loop, use `jax.jit`.

    Args:
        fun: The function to differentiate.
        argnums: Which positional arguments to differentiate in. Leaves of an equinox
            module that are not floating-point arrays are held fixed.
        has_aux: Whether `fun` returns a pair, whose second part is only passed on.
        holomorphic: Whether `fun` is promised to be holomorphic.
        method: "dp" solves the Hessian ODE. "fwd_rev" and "rev_fwd" mix forward and
            reverse mode. "bp2" and "stacked" backpropagate twice, from the exact and
            from the reconstructed initial state. "fd" takes central differences of the
            gradient. "auto" differentiates each solve's recorded steps, in the way that
            its shapes make fastest.
        chunk_size: How many columns to compute at once, which bounds the memory. The
            default takes as many as keep each intermediate below 2²² entries, or the
            size of the Hessian if that is more.
        flow_curvature: False drops the σ·F_yy term from the Hessian ODE. That is exact
            only for a field linear in the state, or where the gradient in the solve's
            outputs vanishes.
        sharding: How to spread the columns over devices, as the sharding of a vector.

    Returns:
        A function with the arguments of `fun` that returns the Hessian, or
        `(hessian, aux)`. Its tree nests output, input, input.

    Example:
        ```python
        import jaxhess

        def end(k):  # y' = -ky, so y(1) = exp(-k)
            return jaxhess.odeint(lambda y, t: -k * y, 1.0, [0.0, 1.0])[-1]

        print(f"{jaxhess.hessian(end)(1.0):.4f}")  # 0.3679
        ```
    """
    settings = _settings(
        argnums, has_aux, holomorphic, method, chunk_size, flow_curvature, sharding
    )
    return _transform(fun, settings, hessian_only=True)


def value_grad_hessian(
    fun: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    holomorphic: bool = False,
    *,
    method: Method = "auto",
    chunk_size: int | None = None,
    flow_curvature: bool = True,
    sharding: NamedSharding | None = None,
) -> Callable[..., Any]:
    """The value, gradient and Hessian of `fun`, from one forward solve.

    Args:
        fun: As for `hessian`.
        argnums: As for `hessian`.
        has_aux: As for `hessian`.
        holomorphic: As for `hessian`.
        method: As for `hessian`.
        chunk_size: As for `hessian`.
        flow_curvature: As for `hessian`.
        sharding: As for `hessian`.

    Returns:
        A function that returns `(value, gradient, hessian)` or, as
        `jax.value_and_grad` does with `has_aux`, `((value, aux), gradient, hessian)`.

    Example:
        ```python
        import jaxhess

        print(*jaxhess.value_grad_hessian(lambda x: x**3)(2.0))  # 8.0 12.0 12.0
        ```
    """
    settings = _settings(
        argnums, has_aux, holomorphic, method, chunk_size, flow_curvature, sharding
    )
    return _transform(fun, settings, hessian_only=False)


def _settings(
    argnums: int | Sequence[int],
    has_aux: bool,
    holomorphic: bool,
    method: Method,
    chunk_size: int | None,
    flow_curvature: bool,
    sharding: NamedSharding | None,
) -> _Settings:
    check_choice("method", method, Method)
    if chunk_size is not None and not (
        isinstance(chunk_size, Integral) and chunk_size > 0
    ):
        raise ValueError(
            f"`chunk_size` must be a positive integer or None, not {chunk_size!r}."
        )
    if not flow_curvature:
        if method not in ("auto", "dp"):
            raise ValueError(
                f"flow_curvature=False drops a term of the Hessian ODE, which "
                f'method="{method}" does not solve. Use method="dp".'
            )
        method = "dp"
    argnums = tuple(argnums) if isinstance(argnums, Sequence) else int(argnums)
    sharding = column_sharding(sharding)
    return _Settings(
        argnums, has_aux, holomorphic, chunk_size, method, flow_curvature, sharding
    )


def _transform(
    fun: Callable[..., Any], settings: _Settings, hessian_only: bool
) -> Callable[..., Any]:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}.")

    def transformed(*args: Any, **kwargs: Any) -> Any:
        x, others = _separate(args, settings)
        try:
            return call_compiled(
                _differentiate,
                fun,
                x,
                *with_float_arrays((others, kwargs)),
                settings,
                hessian_only,
            )
        except NEEDS_VALUES:
            # Unlike jit, `jax.hessian` lets Python branch on the arguments' values.
            return _differentiate(fun, x, others, kwargs, settings, hessian_only)

    return transformed


def _separate(args: tuple[Any, ...], settings: _Settings) -> tuple[PyTree, list[Any]]:
    """The arrays to differentiate in, and the arguments with None in their places."""
    positions = _positions(settings.argnums, len(args))
    others, x = list(args), []
    for position in positions:
        free, others[position] = split_argument(args[position], settings.holomorphic)
        x.append(free)
    if not jax.tree.leaves(x):
        raise ValueError(
            f"argnums={settings.argnums} selects no floating-point array to "
            "differentiate in. Select an argument that holds one."
        )
    return (x[0] if isinstance(settings.argnums, int) else tuple(x)), others


def _positions(argnums: int | tuple[int, ...], count: int) -> list[int]:
    numbers = [argnums] if isinstance(argnums, int) else argnums
    positions = [number % count for number in numbers if -count <= number < count]
    if len(set(positions)) != len(numbers):
        raise TypeError(
            f"argnums={argnums} must name distinct positional arguments, but the "
            f"function was called with {count}."
        )
    return positions


def _differentiate(
    fun: Callable[..., Any],
    x: PyTree,
    others: list[Any],
    kwargs: dict[str, Any],
    settings: _Settings,
    hessian_only: bool,
) -> Any:
    flat_x, unravel = ravel(x)
    positions = _positions(settings.argnums, len(others))

    def flat_fun(flat_x: Array) -> tuple[Array, PyTree]:
        x, args = unravel(flat_x), list(others)
        parts = [x] if isinstance(settings.argnums, int) else x
        for position, free in zip(positions, parts, strict=True):
            args[position] = eqx.combine(free, args[position])
        output = fun(*args, **kwargs)
        value, aux = _pair(output) if settings.has_aux else (output, None)
        return ravel(value)[0], (value, aux)

    with options.changed(
        method=settings.method, flow_curvature=settings.flow_curvature
    ):
        (value, aux), slopes, curvature = derivatives(
            flat_fun,
            flat_x,
            settings.method,
            settings.chunk_size,
            settings.holomorphic,
            settings.sharding,
        )
    curvature = nest(curvature, value, x, x)
    if hessian_only:
        return (curvature, aux) if settings.has_aux else curvature
    return (
        (value, aux) if settings.has_aux else value,
        nest(slopes, value, x),
        curvature,
    )


def _pair(output: Any) -> tuple[Any, Any]:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, `fun` must return a pair (value, aux).")
    return output[0], output[1]


NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
