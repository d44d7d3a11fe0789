"""`spectrum`: a Hessian's eigenvalues, and which of them are zero."""

from collections.abc import Callable
from numbers import Integral

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._front.vectors import Coordinates, vectorise
from .._problem.problem import check_choice
from .._tables import Table, Tabular
from .eigen import Eigen, expand
from .lanczos import Which, extreme_indices, lanczos


class Spectrum(Tabular):
    """What `spectrum` found."""

    eigenvalues: Float[Array, " count"]
    """In ascending order."""
    eigenvectors: Float[Array, "size count"]
    """Columns of unit length, whose rows are in the order of `names`."""
    error: Float[Array, " count"]
    """An estimate for each eigenvalue."""
    flat: Int[Array, ""]
    """How many of the eigenvalues are zero to within their errors."""
    is_flat: Bool[Array, " count"]
    converged: Bool[Array, " count"]
    """False where Lanczos stopped too soon. Such an eigenvalue is not counted flat."""
    _coordinates: Coordinates = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        return self._coordinates.names()

    def direction(self, index: int) -> PyTree:
        """An eigenvector, as a tree like the point."""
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
        if not jnp.isfinite(values).all():
            notes.append("The Hessian is not finite here. Check the solve.")
        elif not self.converged.all():
            notes.append("Lanczos has not converged. Raise `iterations`.")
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
            less than the size of `x`, the dense matrix is used.

    Returns:
        A result with `eigenvalues`, `eigenvectors`, `error` and `flat`.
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
        eigen, converged = lanczos(flat_fun, point, int(k), which, int(iterations))
    else:
        eigen = expand(flat_fun, point, equilibrate=False).eigen
        chosen = extreme_indices(eigen.values, k, which)
        eigen = Eigen(*(part[..., chosen] for part in eigen))
        converged = jnp.isfinite(eigen.values)
    is_flat = converged & (jnp.abs(eigen.values) <= eigen.errors)
    return Spectrum(*eigen, is_flat.sum(), is_flat, converged, flat_fun.coordinates)
