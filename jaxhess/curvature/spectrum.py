"""`spectrum`: a Hessian's eigenvalues, and which of them are zero."""

from collections.abc import Callable
from numbers import Integral

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._front.vectors import Coordinates, OfVector, vectorise
from .._problem.problem import check_choice
from .._tables import Table, Tabular, is_traced
from .eigen import SAFETY, Eigen, Expansion, expand
from .graded import graded_eigh, magnitudes
from .lanczos import Which, extreme_indices, lanczos

# Up to this size, the dense matrix settles what bad scaling hides from Lanczos.
_MOST_DENSE = 2048


class Spectrum(Tabular):
    """What `spectrum` found. It prints as a table.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        found = jaxhess.spectrum(lambda x: (x[0] - x[1]) ** 2, jnp.ones(2))
        print(found.is_flat)  # [ True False]
        ```
    """

    eigenvalues: Float[Array, " count"]
    """In ascending order."""
    eigenvectors: Float[Array, "size count"]
    """Columns of unit length, whose rows are in the order of `names`."""
    error: Float[Array, " count"]
    """An estimate for each eigenvalue."""
    flat: Int[Array, ""]
    """How many are zero to within their errors, in units that suit each input."""
    is_flat: Bool[Array, " count"]
    """Which of them those are."""
    converged: Bool[Array, " count"]
    """False where Lanczos did not settle it. Such an eigenvalue is not counted flat."""
    _coordinates: Coordinates = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names, such as `rates[2]`."""
        return self._coordinates.names()

    def direction(self, index: int) -> PyTree:
        """An eigenvector, as a tree like the point.

        Args:
            index: Its eigenvalue's place in `eigenvalues`.
        """
        return self._coordinates.unflatten(self.eigenvectors[:, index])

    def _table(self) -> Table:
        values, errors, vectors = jax.device_get(
            (self.eigenvalues, self.error, self.eigenvectors)
        )

        def row(i: int) -> tuple[str, ...]:
            largest = self._coordinates.name(int(abs(vectors[:, i]).argmax()))
            kind = (
                "flat"
                if self.is_flat[i]
                else ""
                if self.converged[i]
                else "unconverged"
            )
            return str(i), f"{values[i]:.7g}", f"{errors[i]:.1e}", largest, kind

        title = f"{values.size} of {len(vectors)} eigenvalues, {self.flat} flat"
        headings = "", "eigenvalue", "error", "largest entry", ""
        notes = []
        if not jnp.isfinite(values + errors).all():
            notes.append("The Hessian is not finite here. Check the solve.")
        elif not self.converged.all():
            notes.append(
                "Lanczos has not converged. Raise `iterations` or, if the parameters' "
                "units differ widely, rescale them or leave out `k`."
            )
        return Table(title, headings, values.size, row, notes)


def spectrum(
    fun: Callable[[PyTree], Float[Array, ""]],
    x: PyTree,
    k: int | None = None,
    *,
    which: Which = "magnitude",
    iterations: int | None = None,
) -> Spectrum:
    """The eigenvalues of the Hessian of the scalar function `fun` at `x`.

    Args:
        fun: A scalar function.
        x: The point: a pytree or an equinox module.
        k: How many extreme eigenvalues to find by Lanczos' iteration, without forming
            the Hessian. By default, all are found from the dense matrix.
        which: The `k` of largest "magnitude", the "largest", the "smallest", or half
            from each end for "both".
        iterations: How many products Lanczos takes, by default 5k + 40. If that is no
            less than the size of `x`, the dense matrix is used. So it is, outside
            `jit` and for at most 2048 inputs, where their units defeat Lanczos.

    Returns:
        A result with `eigenvalues`, `eigenvectors`, `error` and `flat`.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        found = jaxhess.spectrum(lambda x: (x[0] - x[1]) ** 2, jnp.ones(2))
        print(f"{found.eigenvalues[-1]:.1f} {found.flat}")  # 4.0 1
        ```
    """
    check_choice("which", which, Which)
    flat_fun, point = vectorise(fun, x)
    k = point.size if k is None else k
    if not (isinstance(k, Integral) and 0 < k <= point.size):
        raise ValueError(f"`k` must be an integer from 1 to {point.size}, not {k!r}.")
    iterations = 5 * k + 40 if iterations is None else iterations
    if not (isinstance(iterations, Integral) and iterations >= k):
        raise ValueError(
            f"`iterations` must be an integer of at least k = {k}, not {iterations!r}."
        )
    if iterations < point.size:
        found = lanczos(flat_fun, point, int(k), which, int(iterations))
        eigen, converged, swamped = found
        if is_traced(swamped) or point.size > _MOST_DENSE or not swamped:
            is_flat = converged & (jnp.abs(eigen.values) <= eigen.errors)
            return _result(eigen, is_flat, converged, flat_fun)
    eigen, is_flat = _in_given_units(expand(flat_fun, point))
    chosen = extreme_indices(eigen.values, k, which)
    eigen = Eigen(*(part[..., chosen] for part in eigen))
    converged = jnp.isfinite(eigen.values)
    return _result(eigen, is_flat[chosen], converged, flat_fun)


def _result(eigen: Eigen, is_flat: Array, converged: Array, fun: OfVector) -> Spectrum:
    return Spectrum(*eigen, is_flat.sum(), is_flat, converged, fun.coordinates)


@eqx.filter_jit
def _in_given_units(expansion: Expansion) -> tuple[Eigen, Bool[Array, " size"]]:
    """The Hessian's own eigenpairs, and which are flat.

    A change of units keeps the number of zero eigenvalues, so natural units count them.
    """
    with jax.default_matmul_precision("highest"):
        values, vectors = graded_eigh(expansion.hessian)
        errors = _errors(*jax.lax.stop_gradient((values, vectors)), expansion)
    count = jnp.sum(jnp.abs(expansion.eigen.values) <= expansion.eigen.errors)
    sizes = jax.lax.stop_gradient(jnp.abs(values))
    is_flat = jnp.argsort(jnp.argsort(jnp.where(sizes > 0, sizes / errors, 0))) < count
    errors = jnp.where(is_flat, jnp.maximum(errors, sizes), errors)
    return Eigen(values, vectors, errors), is_flat


def _errors(values: Array, vectors: Array, expansion: Expansion) -> Array:
    """How far each eigenvalue moves in the other Hessian, to second order."""
    other = vectors.T @ expansion.other @ vectors
    noise = 4 * values.size**0.5 * expansion.eps * magnitudes(expansion.other, vectors)
    moved = jnp.diag(other)
    gaps = jnp.maximum(jnp.abs(moved[None] - moved[:, None]), noise[:, None])
    couplings = jnp.fill_diagonal(jnp.abs(other), 0, inplace=False)
    pushes = couplings * jnp.fmin(couplings / gaps, 1)
    return SAFETY * (jnp.abs(moved - values) + pushes.sum(axis=0)) + noise
