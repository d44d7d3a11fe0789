"""`neighbours`: other periodic orbits along the soft directions of one."""

import itertools
from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from ._closing import Orbit
from ._shooting import extent, first_nodes


def neighbours(
    orbit: Orbit,
    *,
    directions: int = 2,
    distances: Sequence[float] = (0.003, 0.01, 0.03),
    progress: bool = True,
) -> list[Orbit]:
    """Push an orbit both ways along its softest directions, and close it again.

    A symmetry keeps the period and the Floquet multipliers, so orbits that agree in
    these count as one, and `orbit` itself is left out.

    Args:
        orbit: A result of `close`, whose options apply here too.
        directions: How many of the Hessian's eigenvectors to try, after the flat ones.
        distances: How far to push, as fractions of the orbit's extent.
        progress: Whether to show a progress bar.

    Returns:
        The new orbits, in the order in which they were found.

    Example:
        ```python
        import jax.numpy as jnp
        from jaxhess import orbits

        field = orbits.hamiltonian_field(orbits.oscillator)
        orbit = orbits.close(field, jnp.array([1.0, 0.0]), 6.0, free_period=True)
        # Every nearby orbit has the same period and multipliers, so none is new.
        print(orbits.neighbours(orbit, progress=False))  # []
        ```
    """
    if not (isinstance(orbit, Orbit) and orbit.converged):
        raise ValueError("`orbit` must be a result of `close` that has converged.")
    if not (isinstance(directions, int) and directions > 0):
        raise ValueError(
            f"`directions` must be a positive integer, not {directions!r}."
        )
    shooter, spectrum = orbit._shooter, orbit.spectrum
    y0 = np.asarray(shooter.flow.loss.coordinates.flatten(orbit.y0, "y0"), float)
    size = extent(first_nodes(shooter.flow, y0, orbit.period, shooter.segments))
    stiff = ~np.asarray(spectrum.is_flat)
    soft = np.asarray(spectrum.eigenvectors).T[stiff][:directions]
    pushes = list(itertools.product(soft, distances, (size, -size)))

    found = [orbit]
    with tqdm(pushes, "Closing neighbours", unit="try", disable=not progress) as bar:
        for direction, distance, scale in bar:
            trial = shooter.close(y0 + scale * distance * direction, orbit.period)
            if trial.converged and not any(_alike(trial, known) for known in found):
                found.append(trial)
                bar.set_postfix(found=len(found) - 1)
    return found[1:]


def _alike(a: Orbit, b: Orbit) -> bool:
    """Sums of powers stay accurate where repeated multipliers themselves do not."""
    tolerance = 10 * a._shooter.flow.rtol**0.5
    powers = [orbit.multipliers[:, None] ** np.arange(1, 4) for orbit in (a, b)]
    gaps = np.abs(powers[0].sum(axis=0) - powers[1].sum(axis=0))
    same_multipliers = (gaps <= tolerance * np.abs(powers[0]).sum(axis=0)).all()
    return bool(same_multipliers) and abs(a.period / b.period - 1) <= tolerance
