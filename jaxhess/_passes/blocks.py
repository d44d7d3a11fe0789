"""Keep derivatives out of an implicit solver's Newton matrix, by their structure."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import size_of

Solve = Callable[[Array], Array]
"""r ↦ (I − γh F_z)⁻¹ r, or near enough for Newton's method."""


class Tally(NamedTuple):
    """A block of a state that only accumulates: no rate depends on it."""

    total: Float[Array, " size"]


class Tangents(NamedTuple):
    """Columns that obey the linearised equation of the state's other entries."""

    columns: Float[Array, "dim count"]


class Blocks:
    """Where the kinds of block lie in a state once it is flattened."""

    def __init__(self, state: PyTree) -> None:
        blocks = jax.tree.leaves(state, lambda x: isinstance(x, Tally | Tangents))
        ends = np.cumsum([size_of(block) for block in blocks])
        pairs = list(zip(blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.active = np.hstack([i for x, i in pairs if not isinstance(x, tuple)])
        tangents = [i.reshape(x[0].shape) for x, i in pairs if isinstance(x, Tangents)]
        self.solved = np.hstack([self.active[:, None], *tangents])
        """The entries that the one matrix solves for, a column at a time."""

    def linearise(
        self, gamma_dt: Array, rate: Callable[[Array], Array], z: Array
    ) -> tuple[Array, Solve]:
        """F(z), and a `Solve` that factorises only the active entries' matrix."""
        value, linear = jax.linearize(rate, z)
        units = jax.nn.one_hot(self.active, z.size, dtype=z.dtype)
        columns = gamma_dt * jax.vmap(linear)(units)
        lu, _, order = jax.lax.linalg.lu((units - columns)[:, self.active].T)
        substitute: Any = partial(jax.lax.linalg.triangular_solve, lu, left_side=True)

        def solve(r: Array) -> Array:
            part = substitute(r[self.solved][order], lower=True, unit_diagonal=True)
            part = substitute(part)
            if self.solved.size == z.size:
                return part.ravel()[np.argsort(self.solved.ravel())]
            return (r + part[:, 0] @ columns).at[self.solved].set(part)

        return value, solve
