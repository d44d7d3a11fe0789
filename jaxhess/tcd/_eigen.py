"""`&eigvals` and `&eigvecs`, which warn if a matrix is not its symmetric part."""

import functools
import warnings

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np

from . import syntax as s
from ._arrays import library_for, plain
from ._budget import Budget
from ._costs import eigen_work
from ._errors import MOST_SHOWN, Fault, TcdWarning
from ._values import Tensor


class Warner:
    """Warns once for each place in a program, which a solve may pass at every step."""

    def __init__(self) -> None:
        self._said = set[str]()

    def __call__(self, text: str) -> None:
        if text not in self._said and len(self._said) < MOST_SHOWN:
            self._said.add(text)
            warnings.warn(text, TcdWarning, stacklevel=1)


@np.errstate(all="ignore")
def decompose(budget: Budget, node: s.Special, matrix: Tensor, warn: Warner) -> Tensor:
    size, what = len(matrix), f"This `&{node.name}`"
    if matrix.shape != (size, size):
        raise Fault(f"The matrix must be square, but has shape {matrix.shape}.")
    budget.spend(eigen_work(size), what)
    budget.require_room(4 * matrix.size, what)
    message = (
        f"This matrix is not symmetric, and `&{node.name}` uses only its symmetric "
        "part, so the result is not that of the matrix. If the part is meant, pass "
        "`(m + &es(m @ i, j -> j, i)) / 2`."
    )
    text = Fault(message, node.at).shown_as("warning")
    is_lopsided = _is_lopsided(matrix)
    if library_for(is_lopsided) is jnp:
        _warn_when_run(is_lopsided, warn, text)
    elif is_lopsided:
        warn(text)
    values, vectors = jnp.linalg.eigh((matrix + matrix.T) / 2)
    return plain(values if node.name == "eigvals" else vectors)


def _is_lopsided(matrix: Tensor) -> Tensor:
    """Each pair is judged in its own units, and may have the noise of a solve."""
    xp = library_for(matrix)
    matrix = jax.lax.stop_gradient(matrix) if xp is jnp else matrix
    precision = jnp.finfo(jnp.result_type(float))
    tolerance = 1e-6 if precision.bits == 64 else 1e-3
    sizes = abs(matrix)
    roots = xp.sqrt(xp.diagonal(sizes))
    scales = xp.maximum(xp.outer(roots, roots), sizes)
    rounding = 16 * float(precision.eps) * xp.max(sizes, initial=0)
    return (abs(matrix - matrix.T) > tolerance * scales + rounding).any()


# Without `jit`, each trace would have a new callback, and so be compiled again.
@functools.partial(jax.jit, static_argnums=(1, 2))
def _warn_when_run(condition: Tensor, warn: Warner, text: str) -> None:
    callback = functools.partial(jax.debug.callback, lambda: warn(text))
    jax.lax.cond(eqxi.unvmap_any(condition), callback, lambda: None)
