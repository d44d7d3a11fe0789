"""What implicit solvers need: small Newton systems, and a check between steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import size_of
from .._problem.stepping import Stepping


class Tally(NamedTuple):
    """A block of a state that only accumulates: no rate depends on it."""

    total: Float[Array, " size"]


class _BlockSolver(lx.AbstractLinearSolver):
    """Factorises the block of the active entries, and gets tallies by substitution.

    diffrax's stage equation is f − F(y + γhf) = 0, so a tally's column is that of I.
    """

    active: tuple[int, ...] = eqx.field(static=True)

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Any:
        active, vector = np.array(self.active), operator.in_structure()
        units = jax.nn.one_hot(active, vector.size, dtype=vector.dtype)
        columns = jax.vmap(operator.mv)(units)
        return columns, lu_factor(columns[:, active].T)

    def compute(self, state: Any, vector: Array, options: dict[str, Any]) -> Any:
        (columns, factors), active = state, np.array(self.active)
        part = lu_solve(factors, vector[active])
        return (vector - part @ columns).at[active].set(part), lx.RESULTS.successful, {}

    def transpose(self, state: Any, options: dict[str, Any]) -> Any:
        raise NotImplementedError("A pass's own steps are never differentiated.")

    conj = transpose

    def assume_full_rank(self) -> bool:
        return True


def newton_solver(state: PyTree) -> lx.AbstractLinearSolver:
    """A linear solver for this state once flattened."""
    blocks = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, Tally))
    active = [not isinstance(block, Tally) for block in blocks]
    entries = np.repeat(active, [size_of(block) for block in blocks])
    if entries.all():
        return lx.LU()
    return _BlockSolver(tuple(np.flatnonzero(entries).tolist()))


def chord(
    stepping: Stepping, state: PyTree, tolerance: Float[Array, " size"], dt: Array
) -> diffrax.VeryChord:
    """A root finder for one step's stages, whose unknowns are rates.

    The state's tolerance, applied to a stiff rate itself, lies below its rounding.
    """
    rtol, atol = stepping.rtol, tolerance / dt
    return diffrax.VeryChord(rtol, atol, _norm, linear_solver=newton_solver(state))  # pyright: ignore[reportArgumentType]


def _norm(correction: Array) -> Array:
    """Zero for mere noise, whose ratios would otherwise read as divergence."""
    largest = jnp.abs(correction).max()
    return jnp.where(largest < 1e-2, 0, largest)


def interpolation_error(
    rate: Callable[[Array, Array], Array],
    path: Callable[[Array], Array],
    t0: Array,
    t1: Array,
) -> Float[Array, " size"]:
    """The error of a step's interpolant, from its defect d: about (I/h − F_y)⁻¹ d.

    An implicit step can end accurately and yet be far too long to interpolate.
    """
    # A cubic's slope is worst here, and happens to be right in the middle.
    t = t0 + 0.21 * (t1 - t0)
    z, slope = jax.jvp(path, (t,), (jnp.ones_like(t),))
    matrix = jnp.eye(z.size, dtype=z.dtype) / (t1 - t0) - jax.jacfwd(rate, 1)(t, z)
    return jnp.linalg.solve(matrix, slope - rate(t, z))
