"""`density`: where a Hessian's eigenvalues lie, by stochastic Lanczos quadrature."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from matfree import stochtrace

from .._front.caching import compiled_for
from .._progress import progress_bar
from .._tables import Table, Tabular
from .eigen import coarsest_rounding
from .lanczos import tridiagonalise
from .probing import Product, Source, as_arguments, form_of, source_of

_POINTS_IN_A_WIDTH, _MARGIN = 4, 4


class Density(Tabular):
    """What `density` found: the eigenvalues' distribution, smoothed by a Gaussian.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxhess

        x = jnp.linspace(-1, 2, 200)
        found = jaxhess.density(lambda x: jnp.sum(x**3) / 6, x, jax.random.key(0))
        print(f"{jnp.trapezoid(found.value, found.grid):.2f}")  # 1.00
        ```
    """

    grid: Float[Array, " points"]
    """Evenly spaced eigenvalues."""
    value: Float[Array, " points"]
    """The density at each. Its integral is 1."""
    stderr: Float[Array, " points"]
    """Its standard error, from the scatter between the probes."""
    width: Float[Array, ""]
    """The Gaussian's standard deviation."""
    nodes: Float[Array, "probes iterations"]
    """Each probe's quadrature nodes. The outermost approach the extreme eigenvalues."""
    weights: Float[Array, "probes iterations"]
    """Their weights, which add up to 1 for each probe."""

    def _table(self) -> Table:
        means = (self.weights * self.nodes).sum(axis=1)
        error = means.std(ddof=1) / len(means) ** 0.5
        rows = [
            ("smallest node", f"{self.nodes.min():.6g}", ""),
            ("mean", f"{means.mean():.6g}", f"{error:.4g}"),
            ("largest node", f"{self.nodes.max():.6g}", ""),
        ]
        title = f"Density of eigenvalues, smoothed over {self.width:.3g}"
        return Table(title, ("", "value", "std. error"), 3, rows.__getitem__, [])


def density(
    fun: Callable[..., Float[Array, ""]],
    x: PyTree,
    key: PRNGKeyArray,
    *,
    probes: int = 8,
    iterations: int = 64,
    curvature: Callable[..., Any] | None = None,
    batches: Iterable[PyTree] | None = None,
    progress: bool | None = None,
) -> Density:
    """The density of the eigenvalues of the Hessian of `fun` at `x`, from products.

    Args:
        fun: As for `trace`.
        x: As for `trace`.
        key: As for `trace`.
        probes: How many random vectors to start Lanczos' iteration from.
        iterations: How many products to take from each. The density resolves about
            this many features, and memory holds this many copies of `x`.
        curvature: As for `trace`.
        batches: As for `trace`, but all are kept in memory, since each product
            goes through them in turn.
        progress: Whether to show a progress bar. By default there is one in a terminal
            or a notebook.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxhess

        x = jnp.linspace(-1, 2, 200)
        found = jaxhess.density(lambda x: jnp.sum(x**3) / 6, x, jax.random.key(0))
        print(f"{found.nodes.min():.2f} {found.nodes.max():.2f}")  # -1.00 2.00
        ```
    """
    source = source_of(fun, x, curvature, probes)
    if not (isinstance(iterations, Integral) and int(iterations) > 0):
        raise ValueError(
            f"`iterations` must be a positive integer, not {iterations!r}."
        )
    stacks = None if batches is None else _stacked(as_arguments(batches))
    rest, keys = (
        (min(int(iterations), source.x.size), stacks),
        jax.random.split(key, probes),
    )
    quadrature = compiled_for(_quadrature, source, keys[0], *rest)
    rules = [
        quadrature(source, key, *rest) for key in progress_bar(keys, "probe", progress)
    ]
    nodes, weights = map(jnp.stack, zip(*rules, strict=True))
    return _smoothed(nodes, weights, int(iterations))


def _stacked(batches: Iterable[tuple[PyTree, ...]]) -> list[PyTree]:
    """Those of each form, along a new first axis."""
    groups: dict[Any, list[PyTree]] = {}
    for batch in batches:
        groups.setdefault(form_of(batch), []).append(batch)

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return [(len(group), jax.tree.map(stack, *group)) for group in groups.values()]


def _quadrature(
    source: Source, key: PRNGKeyArray, iterations: int, stacks: list[PyTree] | None
) -> tuple[Array, Array]:
    product = source.product() if stacks is None else _over_batches(source, stacks)
    [start] = stochtrace.sampler_signs(source.x, num=1)(key)
    noise = jax.random.normal(jax.random.fold_in(key, 1), start.shape, start.dtype)
    size = abs(product(noise)).max()
    unit = jnp.where(size == 0, 1, size)
    eps = coarsest_rounding(*source.trees.coordinates.shapes)
    _, small, _ = tridiagonalise(
        lambda v: product(v) / unit, start, noise, iterations, eps
    )
    nodes, vectors = jnp.linalg.eigh(small)
    return size * nodes, vectors[0] ** 2


def _over_batches(source: Source, stacks: list[PyTree]) -> Product:
    def product(v: Array) -> Array:
        total = jnp.zeros_like(v)
        for length, stack in stacks:
            arrays, rest = eqx.partition(stack, eqx.is_array)

            def add(
                total: Array, batch: PyTree, rest: PyTree = rest
            ) -> tuple[Array, None]:
                return total + source.product(*eqx.combine(batch, rest))(v), None

            total, _ = jax.lax.scan(add, total, arrays, length)
        return total

    return product


@eqx.filter_jit
def _smoothed(nodes: Array, weights: Array, iterations: int) -> Density:
    """At this width, the quadrature's own error is far below the probes' scatter."""
    low, high = nodes.min(), nodes.max()
    size = jnp.maximum(high - low, jnp.maximum(high, -low) / 10)
    width = jnp.where(size > 0, size, 1) / iterations
    points = _POINTS_IN_A_WIDTH * (iterations + 2 * _MARGIN)
    grid = jnp.linspace(low - _MARGIN * width, high + _MARGIN * width, points)
    bumps = norm.pdf((grid[None, None] - nodes[..., None]) / width)
    each = jnp.sum(weights[..., None] * bumps, axis=1)
    stderr = each.std(axis=0, ddof=1) / len(each) ** 0.5
    return Density(
        grid, each.mean(axis=0) / width, stderr / width, width, nodes, weights
    )
