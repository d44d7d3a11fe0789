"""`nonclosure`: how far a trajectory ends from its start."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from .._front.odeint import odeint
from .._front.trees import ravel
from .._tight_options import tight_options

Field = Callable[[PyTree, Array], PyTree]
Constraint = Callable[[PyTree], PyTree]


# Not an equinox module, whose arrays would keep `jax.jit` from hashing it.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Nonclosure:
    func: Field
    period: Float[Array, ""]
    constraint: Constraint | None
    options: dict[str, Any]

    def __call__(self, y0: PyTree) -> Float[Array, ""]:
        ys = self.solve(y0, jnp.array([0, self.period]))
        gap = jax.tree.map(lambda y: y[1] - y[0], ys)
        misses = ravel((gap, self.violation(y0)))[0]
        return jnp.vdot(misses, misses).real

    def violation(self, y0: PyTree) -> Float[Array, " constraints"]:
        return ravel(() if self.constraint is None else self.constraint(y0))[0]

    def solve(self, y0: PyTree, ts: Float[Array, " times"]) -> PyTree:
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.finfo(jnp.result_type(*jax.tree.leaves(y0), float)).dtype
        return odeint(self.func, y0, ts.astype(dtype), **self.settings(dtype))

    def settings(self, dtype: Any) -> dict[str, Any]:
        return tight_options(dtype) | self.options


def nonclosure(
    func: Field,
    period: ArrayLike,
    *,
    constraint: Constraint | None = None,
    **options: Any,
) -> Nonclosure:
    """y0 ↦ |y(period) − y0|², for y' = func(y, t) from t = 0.

    Args:
        func: The vector field.
        period: The time after which the trajectory should be back.
        constraint: y0 ↦ numbers that should vanish, such as `H(y0) - energy`. Their
            squares are added.
        **options: For `jaxhess.odeint`. The default is Dopri8, at a tolerance of 1e-12
            in float64 and 1e-6 in float32.

    Example:
        ```python
        import jax.numpy as jnp
        from jaxhess import orbits

        loss = orbits.nonclosure(orbits.hamiltonian_field(orbits.oscillator), jnp.pi)
        print(f"{loss(jnp.array([1.0, 0.0])):.3f}")  # 4.000
        ```
    """
    if not callable(func):
        raise TypeError(f"`func` must be a vector field func(y, t), not {func!r}.")
    if jnp.asarray(period).ndim != 0:
        raise ValueError(f"`period` must be one number, not {period!r}.")
    return Nonclosure(func, jnp.asarray(period, float), constraint, options)
