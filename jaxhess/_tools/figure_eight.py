"""Three equal masses on Moore's figure-eight orbit.

The state and the eigenvalues are from Ciceri and Fischbacher, "On backpropagating
Hessians through ODEs" (arXiv:2301.08085), section 5.3.
"""

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import odeint

PERIOD = 6.324449
POSITIONS = (
    (-9.99845589e-01, -5.69207692e-06),
    (9.99845620e-01, 5.70200735e-06),
    (-3.08148821e-08, -9.93042629e-09),
)
VELOCITIES = (
    (3.47140692e-01, 5.32768073e-01),
    (3.47140612e-01, 5.32768034e-01),
    (-6.94281303e-01, -1.06553611e00),
)
PUBLISHED_EIGENVALUES = (
    *(-2.9436638e-05, -2.214641e-06, 3.956369e-06, 1.3811708e-05),
    *(0.000595885249, 0.009097681599, 11.10411162849, 17.795125948157),
    *(79.997311426776, 79.997322634127, 2626.009830021427, 10534.09893184725),
)


def gravity(y: Float[Array, "2 3 2"], t: Array) -> Float[Array, "2 3 2"]:
    position, velocity = y
    to_next = jnp.roll(position, -1, axis=0) - position
    pull = to_next / jnp.sum(to_next**2, axis=1, keepdims=True) ** 1.5
    return jnp.stack([velocity, pull - jnp.roll(pull, 1, axis=0)])


def nonclosure(y0: Float[Array, "2 3 2"]) -> Float[Array, ""]:
    """The squared distance by which the orbit misses its start after one period."""
    ts = jnp.array([0.0, PERIOD])
    ys = odeint(gravity, y0, ts, rtol=1e-12, atol=1e-12, solver=diffrax.Dopri8())
    return jnp.sum((ys[-1] - y0) ** 2)
