"""Hamilton's equations, and three Hamiltonians of a state y = (q, p)."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

Hamiltonian = Callable[..., Float[Array, ""]]


def hamiltonian_field(H: Hamiltonian) -> Callable[..., PyTree]:
    """The vector field (q', p') = (∂H/∂p, −∂H/∂q), as `func(y, t, *args)`.

    Args:
        H: The energy `H(y, *args)`. The state is a pair (q, p), or an array whose
            first half along its first axis is q.

    Example:
        ```python
        import jax.numpy as jnp
        from jaxhess import orbits

        field = orbits.hamiltonian_field(orbits.oscillator)
        print(field(jnp.array([1.0, 2.0]), 0.0))  # [ 2. -1.]
        ```
    """
    return Partial(_hamiltons_equations, H)


def _hamiltons_equations(H: Hamiltonian, y: PyTree, t: Array, *args: Any) -> PyTree:
    h_q, h_p = _halves(jax.grad(H)(y, *args))
    if isinstance(y, tuple | list):
        return jax.tree.structure(y).unflatten(
            jax.tree.leaves((h_p, jax.tree.map(jnp.negative, h_q)))
        )
    return jnp.concatenate([h_p, -h_q])


def oscillator(y: PyTree) -> Float[Array, ""]:
    """The energy of the isotropic harmonic oscillator, whose period is 2π.

    Args:
        y: The state: a pair (q, p), or an array whose first half is q.

    Example:
        ```python
        import jax.numpy as jnp
        from jaxhess import orbits

        print(orbits.oscillator(jnp.array([1.0, 2.0])))  # 2.5
        ```
    """
    q, p = _halves(y)
    return (jnp.sum(q**2) + jnp.sum(p**2)) / 2


def kepler(y: PyTree) -> Float[Array, ""]:
    """The energy of a unit mass in the potential −1/|q|.

    Args:
        y: The state: a pair (q, p), or an array whose first half is q.

    Example:
        ```python
        import jax.numpy as jnp
        from jaxhess import orbits

        print(orbits.kepler(jnp.array([1.0, 0.0, 0.0, 1.0])))  # -0.5
        ```
    """
    q, p = _halves(y)
    return jnp.sum(p**2) / 2 - jnp.sum(q**2) ** -0.5


def gravity(masses: Sequence[float] | ArrayLike) -> Hamiltonian:
    """The energy of bodies in the potential −Σ mᵢmⱼ/|qᵢ − qⱼ|, in any dimension.

    q and p list the bodies one after another.

    Args:
        masses: One for each body.

    Example:
        ```python
        import jax.numpy as jnp
        from jaxhess import orbits

        q, p = jnp.array([0.0, 0.0, 2.0, 0.0]), jnp.zeros(4)
        print(orbits.gravity([1, 3])((q, p)))  # -1.5
        ```
    """
    masses = jnp.asarray(masses, float)
    if masses.ndim != 1 or masses.size == 0:
        raise ValueError(f"`masses` must have one entry for each body, not {masses}.")
    return Partial(_gravity, masses)


def _gravity(masses: Float[Array, " bodies"], y: PyTree) -> Float[Array, ""]:
    q, p = _halves(y)
    if q.size % masses.size:
        raise ValueError(
            f"{q.size} coordinates cannot be shared among {masses.size} bodies."
        )
    q, p = q.reshape(masses.size, -1), p.reshape(masses.size, -1)
    masses = masses.astype(q.dtype)
    # Distinct pairs only: a masked 0/0 would still be NaN in reverse mode.
    i, j = np.triu_indices(masses.size, 1)
    pairs = np.eye(masses.size, dtype=q.dtype)
    distances = jnp.linalg.norm((pairs[i] - pairs[j]) @ q, axis=1)
    kinetic = jnp.sum(p**2 / masses[:, None]) / 2
    return kinetic - jnp.sum(masses[i] * masses[j] / distances)


def figure_eight() -> tuple[Float[Array, " 12"], float]:
    """The state and period of Moore's orbit, for `gravity([1, 1, 1])` in the plane.

    They are from Ciceri and Fischbacher (arXiv:2301.08085), section 5.3.

    Example:
        ```python
        from jaxhess import orbits

        y0, period = orbits.figure_eight()
        print(f"{orbits.gravity([1, 1, 1])(y0):.4f} {period:.4f}")  # -1.2873 6.3244
        ```
    """
    positions = [
        (-9.99845589e-01, -5.69207692e-06),
        (9.99845620e-01, 5.70200735e-06),
        (-3.08148821e-08, -9.93042629e-09),
    ]
    momenta = [
        (3.47140692e-01, 5.32768073e-01),
        (3.47140612e-01, 5.32768034e-01),
        (-6.94281303e-01, -1.06553611e00),
    ]
    return jnp.array([positions, momenta]).ravel(), 6.324449


def _halves(y: PyTree) -> tuple[Any, Any]:
    if isinstance(y, tuple | list) and len(y) == 2:
        return y[0], y[1]
    if not (isinstance(y, jax.Array | np.ndarray) and y.ndim and len(y) % 2 == 0):
        raise ValueError(
            "The state must be a pair (q, p), or an array of even length with q first, "
            f"but it has shape {jax.tree.map(jnp.shape, y)}."
        )
    return y[: len(y) // 2], y[len(y) // 2 :]
