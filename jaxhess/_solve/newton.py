"""The stages of an ESDIRK step: k = h F(known + γk), by Newton's method."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from .._problem.stepping import Stepping
from .._problem.tableaus import Tableau
from .._tracing.rows import row, with_row
from .runge_kutta import FirstRate, StageRate, mix, no_stages

Map = Callable[[Array], Array]


def newton_stages(
    tableau: Tableau,
    rate: StageRate,
    y: Float[Array, " size"],
    h: Array,
    first: FirstRate,
    stepping: Stepping,
    coupled: int | None = None,
    nonlinear: int | None = None,
) -> tuple[Float[Array, "stages size"], Bool[Array, ""]]:
    """The stages, and whether they converged.

    Only the first `coupled` entries enter the matrix. No rate may depend on the others.
    Given the first `nonlinear` entries, the equations of the others are linear.
    """
    a, predictor = (jnp.asarray(x, y.dtype) for x in (tableau.a, tableau.predictor))
    gamma, size = tableau.gamma, abs(y)
    noise = 8 * stepping.epsilon * size
    tolerance = (stepping.atol + stepping.rtol * size) / 30 + noise

    def allowed(last: Array) -> Array:
        if nonlinear is None or stepping.adaptive:
            return tolerance
        # Fresh matrices have by then solved the linear equations. What is left is the
        # rounding of terms that cancel, which no tolerance foresees.
        linear = jnp.arange(y.size) >= nonlinear
        return jnp.where(last & linear, jnp.inf, tolerance)

    def residual(i: Any, known: Array, k: Array) -> Array:
        return k - h * rate(i, known + gamma * k)

    # A step that cannot shrink needs a new matrix at every iteration.
    shared = stepping.adaptive and _inverse(partial(residual, 0, y), 0 * y, coupled)

    def newton(fn: Map, guess: Array) -> tuple[Array, Array]:
        def inverse_at(k: Array) -> Map:
            return shared or _inverse(fn, k, coupled)

        return _iterate(fn, inverse_at, guess, allowed, noise, tableau.iterations)

    def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ks, converged = carry
        fn = partial(residual, i, y + mix(row(a, i), ks))
        guess = mix(row(predictor, i), ks)
        k, done = newton(fn, guess)
        return with_row(ks, i, k), converged & done

    # The last stage's rate is smooth, where F(y) magnifies the error in y.
    f = rate(jnp.int32(0), y)
    f = f if first is None else jnp.where(first[1], f, first[0])
    ks = with_row(no_stages(tableau, y), 0, h * f)
    return jax.lax.fori_loop(1, len(a), stage, (ks, True))


def _iterate(
    fn: Map,
    inverse_at: Callable[[Array], Map],
    k: Array,
    allowed: Map,
    noise: Array,
    most_iterations: int,
) -> tuple[Array, Array]:
    """Newton's method. A stale matrix makes small changes, so residuals must fall.

    Where stiffness magnifies rounding, they cannot. The change must then be as small
    as rounding, and be one that would remove the residual in exact arithmetic.
    """

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, before, _, count = carry
        residual, tolerance = fn(k), allowed(count == most_iterations - 1)
        change = inverse_at(k)(residual)
        falls = abs(residual) <= jnp.maximum(before / 2, tolerance)
        small = (abs(change) <= jnp.where(falls, tolerance, noise)).all()

        def would_fall() -> Array:
            left = residual - jax.jvp(fn, (k,), (change,))[1]
            return _worst(left, tolerance) <= _worst(residual, tolerance) / 2

        stalls = small & ~falls.all()
        sound = jax.lax.cond(eqxi.unvmap_any(stalls), would_fall, lambda: stalls)
        return k - change, abs(residual), small & (sound | ~stalls), count + 1

    k, _, done, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < most_iterations),
        iterate,
        (k, jnp.zeros_like(k), jnp.asarray(False), jnp.int32(0)),
    )
    return k, done


def _worst(x: Array, tolerance: Array) -> Float[Array, ""]:
    return jnp.max(abs(x) / tolerance, where=x != 0, initial=0)


def _inverse(fn: Map, at: Array, coupled: int | None) -> Map:
    def part(head: Array) -> Array:
        return fn(jnp.append(head, at[head.size :]))[: head.size]

    factors = lu_factor(jax.jacfwd(part)(at[:coupled]))
    size = len(factors[0])
    return lambda r: jnp.append(lu_solve(factors, r[:size]), r[size:])
