"""The stages of an ESDIRK tableau, by Newton iterations on a small matrix."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .blocks import Blocks, Solve
from .contractions import combine
from .runge_kutta import (
    Field,
    Stages,
    Trial,
    conclude,
    first_stage,
    row,
    square,
    with_stage,
)

_MOST_ITERATIONS = 10


class Newton(NamedTuple):
    blocks: Blocks
    tolerance: Float[Array, " size"]
    """For the change in the state. In a stiff rate it would lie below the rounding."""
    refresh: bool
    """Whether each iteration gets a new matrix, as a step that cannot shrink needs."""


def implicit_step(
    tableau: diffrax.ButcherTableau,
    field: Field,
    z0: Array,
    dt: Array,
    last_rate: Array,
    restart: Bool[Array, ""],
    newton: Newton,
) -> tuple[Trial, Solve]:
    """Solve k = h F(z0 + Σ aⱼkⱼ + γk) for each stage after the first."""
    a, guess = (square(x, z0.dtype) for x in (tableau.a_lower, tableau.a_predictor))
    gamma = diagonal(tableau)
    linearise = partial(newton.blocks.linearise, gamma * dt)
    first_rate, first_solve = linearise(partial(field, 0), z0)

    def stage(i: Array, carry: tuple[Stages, Array]) -> tuple[Stages, Array]:
        ks, converged = carry
        known = z0 + combine(row(a, i - 1), ks)

        def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, _, count = carry
            if newton.refresh:
                rate, solve = linearise(partial(field, i), known + gamma * k)
            else:
                rate, solve = field(i, known + gamma * k), first_solve
            change = solve(dt * rate - k)
            return k + change, jnp.max(abs(change) / newton.tolerance), count + 1

        k, size, _ = jax.lax.while_loop(
            lambda carry: converged & (carry[1] > 1) & (carry[2] < _MOST_ITERATIONS),
            iterate,
            (
                combine(row(guess, i - 1), ks),
                jnp.array(jnp.inf, z0.dtype),
                jnp.int32(0),
            ),
        )
        return with_stage(ks, i, k), size <= 1

    # The last stage's rate is smooth, where F(z0) magnifies the error in z0.
    ks = first_stage(tableau, dt * jnp.where(restart, first_rate, last_rate))
    ks, converged = jax.lax.fori_loop(1, tableau.num_stages, stage, (ks, True))
    z1 = z0 + combine(tableau.b_sol.astype(z0.dtype), ks)
    trial = conclude(tableau, z0, z1, dt, ks)
    return trial._replace(error=jnp.where(converged, trial.error, jnp.inf)), first_solve


def diagonal(tableau: diffrax.ButcherTableau) -> float:
    return float(np.asarray(tableau.a_diagonal)[-1])


def interpolation_error(
    tableau: diffrax.ButcherTableau,
    trial: Trial,
    increment: Callable[[float, Array], Array],
    solve: Solve,
) -> Float[Array, " size"]:
    """The error of a step's cubic, from its defect d: about γh (I − γh F_z)⁻¹ d.

    An implicit step can end accurately and yet be far too long to interpolate.
    `increment(θ, z)` is h F at the fraction θ of the step.
    """
    # A cubic's slope is worst here, and happens to be right in the middle.
    theta, cubic = 0.21, diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    at = jnp.array(theta, trial.z1.dtype)
    path = cubic(t0=jnp.zeros_like(at), t1=jnp.ones_like(at), **trial.dense)
    z, slope = jax.jvp(path.evaluate, (at,), (jnp.ones_like(at),))
    return diagonal(tableau) * solve(slope - increment(theta, z))
