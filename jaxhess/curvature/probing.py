"""`trace` and `diagonal`, from products with vectors of random signs."""

from collections.abc import Callable, Iterable, Sized
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from matfree import stochtrace

from .._front.caching import compiled_for
from .._front.operators import hessian_operator, on_vectors
from .._front.trees import with_float_arrays, with_own_arrays
from .._front.vectors import OfVector, vectorise
from .._progress import progress_bar
from .estimate import Estimate

Product = Callable[[Float[Array, " size"]], Float[Array, " size"]]


class Source(eqx.Module):
    """A function's Hessian, or the curvature that stands for it."""

    fun: Callable[..., Any]
    is_curvature: bool
    trees: OfVector
    x: Float[Array, " size"]

    def product(self, *batch: PyTree) -> Product:
        """It solves once, for all the products that follow."""
        if not self.is_curvature:
            return hessian_operator(
                lambda x: self.fun(self.trees(x), *batch), self.x
            ).mv
        operator = self.fun(self.trees(self.x), *batch)
        return on_vectors(operator, self.trees.coordinates, self.x).mv


def source_of(fun: Any, x: PyTree, curvature: Any, probes: Any) -> Source:
    if not callable(fun if curvature is None else curvature):
        raise TypeError("`fun`, and `curvature` if it is given, must be functions.")
    if not (isinstance(probes, Integral) and int(probes) > 1):
        raise ValueError(f"`probes` must be an integer of at least 2, not {probes!r}.")
    trees, point = vectorise(_same, x)
    return Source(curvature or fun, curvature is not None, trees, point)


def as_arguments(batches: Iterable[PyTree] | None) -> Iterable[tuple[PyTree, ...]]:
    if eqx.is_array(batches) or isinstance(batches, dict):
        raise TypeError(
            "`batches` must be a list or an iterator, with a batch in each item."
        )
    return [()] if batches is None else _at_least_one(batches)


def _at_least_one(batches: Iterable[PyTree]) -> Iterable[tuple[PyTree]]:
    empty = True
    for batch in batches:
        empty = False
        yield (with_own_arrays(with_float_arrays(batch)),)
    if empty:
        raise ValueError("`batches` is empty. An iterator can be read only once.")


def form_of(batch: PyTree) -> Any:
    """Batches of one form share their compiled code."""
    leaves, tree = jax.tree.flatten(batch)
    return tree, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


def trace(
    fun: Callable[..., Float[Array, ""]],
    x: PyTree,
    key: PRNGKeyArray,
    *,
    probes: int = 64,
    curvature: Callable[..., Any] | None = None,
    batches: Iterable[PyTree] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The trace of the Hessian of `fun` at `x`, by Hutchinson's estimator.

    Args:
        fun: A scalar function: `fun(x)` or, with `batches`, `fun(x, batch)`.
        x: The point: a pytree or an equinox module.
        key: A JAX random key.
        probes: How many products to take for each batch. The standard error falls
            as the square root of this.
        curvature: A function with the arguments of `fun` to use in place of its
            Hessian, such as `jaxhess.gauss_newton(model, loss, operator=True)`.
        batches: A list or an iterator of batches. The result is the sum over them.
        progress: Whether to show a progress bar. By default batches do, in a terminal
            or a notebook.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxhess

        found = jaxhess.trace(lambda x: jnp.sum(x**3), jnp.ones(100), jax.random.key(0))
        print(found.value, found.stderr)  # 600.0 0.0
        ```
    """
    source = source_of(fun, x, curvature, probes)
    return Estimate(*_summed(source, key, probes, batches, progress, whole=False))


def diagonal(
    fun: Callable[..., Float[Array, ""]],
    x: PyTree,
    key: PRNGKeyArray,
    *,
    probes: int = 64,
    curvature: Callable[..., Any] | None = None,
    batches: Iterable[PyTree] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The diagonal of the Hessian of `fun` at `x`, as a tree like `x`.

    Args:
        fun: As for `trace`.
        x: As for `trace`.
        key: As for `trace`.
        probes: As for `trace`.
        curvature: As for `trace`.
        batches: As for `trace`.
        progress: As for `trace`.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxhess

        x = jnp.array([1.0, 2.0])
        found = jaxhess.diagonal(lambda x: jnp.sum(x**3), x, jax.random.key(0))
        print(found.value)  # [ 6. 12.]
        ```
    """
    source = source_of(fun, x, curvature, probes)
    parts = _summed(source, key, probes, batches, progress, whole=True)
    return Estimate(*map(source.trees.coordinates.unflatten, parts))


def _summed(
    source: Source,
    key: PRNGKeyArray,
    probes: int,
    batches: Iterable[PyTree] | None,
    progress: bool | None,
    whole: bool,
) -> tuple[Array, Array]:
    """Each batch has probes of its own, so their errors add in quadrature."""
    total, error, programs = 0, 0, {}
    length = len(batches) if isinstance(batches, Sized) else None
    bar = progress_bar(
        as_arguments(batches), "batch", progress, batches is not None, length
    )
    for index, batch in enumerate(bar):
        arguments = source, jax.random.fold_in(key, index), int(probes), whole, batch
        if (form := form_of(batch)) not in programs:
            programs[form] = compiled_for(_mean_and_error, *arguments)
        mean, stderr = programs[form](*arguments)
        total, error = total + mean, jnp.hypot(error, stderr)
    return jnp.asarray(total), jnp.asarray(error)


def _mean_and_error(
    source: Source,
    key: PRNGKeyArray,
    probes: int,
    whole: bool,
    batch: tuple[PyTree, ...],
) -> tuple[Array, Array]:
    """One probe at a time, by Welford's recurrence, which keeps memory bounded."""
    product, signs = source.product(*batch), stochtrace.sampler_signs(source.x, num=1)
    integrand = (
        stochtrace.monte_carlo_diagonal() if whole else stochtrace.monte_carlo_trace()
    )

    def add(count: Array, moments: tuple[Array, Array]) -> tuple[Array, Array]:
        sample = integrand(product, signs(jax.random.fold_in(key, count))[0])
        (mean, spread), before = moments, jnp.asarray(count).astype(sample.dtype)
        change = (sample - mean) / (before + 1)
        return mean + change, jnp.hypot(
            spread, change * jnp.sqrt(before * (before + 1))
        )

    zero = jnp.zeros(source.x.shape if whole else (), source.x.dtype)
    mean, spread = jax.lax.fori_loop(0, probes, add, (zero, zero))
    return mean, spread / (probes * (probes - 1)) ** 0.5


def _same(x: PyTree) -> PyTree:
    return x
