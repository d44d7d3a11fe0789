"""Powers whose derivatives at zero do not turn sums into NaN.

Mass action raises absent species to the powers 0 and 1, where autodiff makes 0·∞. A
fractional power's slope is truly infinite there, but mostly meets a sensitivity of
zero. So it is made `steep` instead: finite, and plain to see in any result that it
does enter.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal
from jax.typing import DTypeLike
from jaxtyping import Array

ROOTS = "power", "square_root", "cube_root"
"""The names of the functions below that take the place of JAX's."""


def root_name(jaxpr: Any) -> str | None:
    """Which of the `ROOTS` it was traced from, if any."""
    source = jaxpr.debug_info
    return source.func_name if source.func_filename == __file__ else None


def steep(dtype: DTypeLike) -> float:
    return min(float(jnp.finfo(dtype).max) ** 0.8, 1e140)


def may_be_steep(eqn: Any) -> bool:
    """Whether this is a real power that is finite at zero."""
    if eqn.primitive.name not in ("pow", "sqrt", "cbrt"):
        return False
    has_pole = isinstance(eqn.invars[-1], Literal) and eqn.invars[-1].val < 0
    return jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating) and not has_pole


@jax.custom_jvp
def power(x: Array, p: Array) -> Array:
    return jax.lax.pow(x, p)


@jax.custom_jvp
def square_root(x: Array) -> Array:
    return jax.lax.sqrt(x)


@jax.custom_jvp
def cube_root(x: Array) -> Array:
    return jax.lax.cbrt(x)


def _power_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, p), (dx, dp), terms = primals, tangents, []
    result = power(x, p)
    if not isinstance(dx, SymbolicZero):
        singular = (x == 0) & (p < 1)
        slope = p * power(jnp.where(singular, 1, x), p - 1)
        at_zero = jnp.where(p == 0, 0, steep(x.dtype)).astype(x.dtype)
        terms.append(jnp.where(singular, at_zero, slope) * dx)
    if not isinstance(dp, SymbolicZero):
        terms.append(result * jnp.log(jnp.where(x == 0, 1, x)) * dp)
    return result, sum(terms[1:], terms[0])


def _root_jvp(
    root_of: Any, degree: int, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    root = root_of(*primals)
    slope = (1 / degree) / jnp.where(root == 0, 1, root) ** (degree - 1)
    return root, jnp.where(root == 0, steep(root.dtype), slope) * tangents[0]


square_root.defjvp(partial(_root_jvp, square_root, 2))
cube_root.defjvp(partial(_root_jvp, cube_root, 3))
power.defjvp(_power_jvp, symbolic_zeros=True)
