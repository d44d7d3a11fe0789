"""The derivatives of the equilibrium that a state has all but reached.

They are those of a few long, linearly implicit Euler steps, y + (1/h − F_y)⁻¹F, taken
at the equilibrium. Each leaves little of a decaying change. It keeps every conserved
total, so a singular F_y needs no special care.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from .._solve.glides import change_in

Rate = Callable[[Array], Array]

# A step lasts so many times the slowest decay. There are so many to find the
# equilibrium, and as many to differentiate.
_LENGTH, _STEPS = 30, 12


def settled(rate: Rate, y: Float[Array, " dim"], waited: Array) -> Float[Array, " dim"]:
    """y in value, which has taken the time `waited` to come to rest."""

    def still(y: Array) -> Array:
        return jax.lax.stop_gradient(rate(y))

    def slopes(y: Array) -> Array:
        return jax.lax.stop_gradient(jax.jacfwd(rate)(y))

    def polish(_: int, y: Array) -> Array:
        f_y = slopes(y)
        speed = 1 / jnp.maximum(waited, _LENGTH / _positive(abs(f_y).max()))
        return y + jnp.linalg.solve(speed * identity - f_y, still(y))

    # Near a curve of equilibria, only the true one shows which eigenvalues are zero.
    identity, waited = jnp.eye(y.size, dtype=y.dtype), jax.lax.stop_gradient(waited)
    rest = jax.lax.fori_loop(0, _STEPS, polish, jax.lax.stop_gradient(y))
    f_y = slopes(rest)
    speed = _slowest_decay(f_y) / _LENGTH
    factors = lu_factor(speed * identity - f_y)

    def step(change: Array, _: None) -> tuple[Array, None]:
        f, push = jax.linearize(rate, rest + change)
        more = jax.lax.custom_linear_solve(
            lambda v: speed * v - push(v),
            change_in(f),
            lambda _, b: lu_solve(factors, b),
            lambda _, b: lu_solve(factors, b, trans=1),
        )
        return change + more, None

    return jax.lax.stop_gradient(y) + jax.lax.scan(step, change_in(y), length=_STEPS)[0]


def _slowest_decay(f_y: Array) -> Float[Array, ""]:
    """The least eigenvalue, in size, that is not rounding noise."""
    sizes = abs(jnp.linalg.eigvals(f_y))
    real = sizes > 100 * jnp.finfo(f_y.dtype).eps * sizes.max()
    return _positive(jnp.min(sizes, where=real, initial=sizes.max()))


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)
