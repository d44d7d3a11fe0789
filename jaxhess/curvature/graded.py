"""Eigenvalues of a symmetric matrix whose rows differ hugely in size.

`eigh` errs by the rounding of the largest eigenvalue, which swamps the small ones. This
is Jacobi's method by blocks: `eigh` mixes only rows of like size, and small rotations
part the others, so each eigenvalue errs by the rounding of the entries that make it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Matrix = Float[Array, "size size"]

_SMALL_ANGLE, _MOST_SWEEPS = 0.01, 100


@jax.custom_jvp
def graded_eigh(matrix: Matrix) -> tuple[Float[Array, " size"], Matrix]:
    """Ascending eigenvalues, and eigenvectors as columns."""
    # The early rotations can overshoot, and leave rounding that a second run removes.
    vectors = jax.lax.fori_loop(
        0, 2, lambda _, v: _improve(matrix, v), jnp.eye(len(matrix), dtype=matrix.dtype)
    )
    vectors /= jnp.linalg.norm(vectors, axis=0, keepdims=True)
    values = jnp.sum(vectors * (matrix @ vectors), axis=0)
    order = jnp.argsort(values)
    return values[order], vectors[:, order]


@graded_eigh.defjvp
def _perturbation(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Any, Any]:
    values, vectors = graded_eigh(*primals)
    change = vectors.T @ tangents[0] @ vectors
    gaps = values[None] - values[:, None]
    gaps = jnp.fill_diagonal(gaps, jnp.inf, inplace=False)
    return (values, vectors), (jnp.diag(change), vectors @ (change / gaps))


def magnitudes(matrix: Matrix, vectors: Matrix) -> Float[Array, " size"]:
    """What vᵀMv would be for each column v, if none of its terms cancelled."""
    return jnp.sum(jnp.abs(vectors) * (jnp.abs(matrix) @ jnp.abs(vectors)), axis=0)


def _improve(matrix: Matrix, vectors: Matrix) -> Matrix:
    """Rotate the columns until `rest`, the matrix in their basis, is diagonal."""

    def rotate(rest: Matrix, vectors: Matrix, by: Matrix) -> tuple[Matrix, Matrix]:
        rest, vectors = by.T @ rest @ by, vectors @ by
        noise = jnp.finfo(matrix.dtype).eps * magnitudes(matrix, vectors)
        rest, roots = rest / 2 + rest.T / 2, jnp.sqrt(noise)
        # A diagonal entry that cancels to zero must not attract the smaller rows.
        lost = jnp.abs(rest) < 2 * jnp.outer(roots, roots)
        return jnp.where(lost, jnp.diag(noise), rest), vectors

    def sweep(state: tuple[int, Matrix, Matrix]) -> tuple[int, Matrix, Matrix]:
        count, rest, vectors = state
        rest, vectors = rotate(rest, vectors, _largest_block(rest))
        return count + 1, *rotate(rest, vectors, _small_rotations(rest))

    return jax.lax.while_loop(
        lambda state: (state[0] < _MOST_SWEEPS) & _coupled(state[1]).any(),
        sweep,
        (0, *rotate(matrix, jnp.eye(len(matrix), dtype=matrix.dtype), vectors)),
    )[2]


def _coupled(matrix: Matrix) -> Bool[Array, "size size"]:
    """The entries off the diagonal that still move an eigenvalue."""
    roots = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    rounding = 4 * len(matrix) ** 0.5 * float(jnp.finfo(matrix.dtype).eps)
    large = jnp.abs(matrix) > rounding * jnp.outer(roots, roots)
    return large & ~jnp.eye(len(matrix), dtype=bool)


def _angles(matrix: Matrix) -> Matrix:
    """To first order, the rotation that removes each coupling."""
    gaps = jnp.diag(matrix)[None] - jnp.diag(matrix)[:, None]
    return jnp.where(_coupled(matrix), matrix / gaps, 0)


def _small_rotations(matrix: Matrix) -> Matrix:
    """All of them at once, made orthogonal by Cayley's transform."""
    angles, identity = _angles(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    strong, sizes = jnp.abs(angles) > _SMALL_ANGLE, jnp.abs(jnp.diag(matrix))
    # An angle is only as good as the larger diagonal entry, which a block may change.
    waits = strong | strong.any(axis=1)[:, None] & (sizes[:, None] >= sizes[None])
    half = jnp.where(waits | waits.T, 0, angles / 2)
    return jnp.linalg.solve(identity - half, identity + half)


def _largest_block(matrix: Matrix) -> Matrix:
    """The rotation that parts the largest rows for which small angles will not do."""
    strong = jnp.abs(_angles(matrix)) > _SMALL_ANGLE
    sizes = jnp.maximum(jnp.abs(matrix), jnp.abs(jnp.diag(matrix))[:, None])
    sizes = jnp.where(strong, sizes, 0).max(axis=1)
    chosen = sizes > float(jnp.finfo(matrix.dtype).eps) ** 0.3 * sizes.max()
    # The chosen rows go first, and the others' eigenvalues lie above all of theirs.
    order = jnp.argsort(~chosen)
    inside = chosen[order][:, None] & chosen[order][None]
    block = jnp.where(inside, matrix[order][:, order], 0)
    block /= jnp.where(chosen.any(), jnp.abs(block).sum(axis=1).max(), 1)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    vectors = jnp.linalg.eigh(jnp.where(inside, block, 2 * identity))[1]
    back = jnp.argsort(order)
    return jnp.where(inside, vectors, identity)[back][:, back]
