"""The stages of a Rosenbrock step. Each is one product with the inverse of W.

W kᵢ = h F(tᵢ, Yᵢ) + Σⱼ cᵢⱼkⱼ + dᵢh²F_t,    W = I − γh F_y(t, y).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem.tableaus import Tableau
from .._tracing.kernels import in_kernels
from .._tracing.once import once
from .._tracing.rows import row, with_row
from .inverses import Inverse, stage_inverse
from .runge_kutta import mix, no_stages

Rate = Callable[[Array, Array], Array]
Product = Callable[[Array], Array]


def rosenbrock_stages(
    tableau: Tableau, rate: Rate, ts: Array, h: Array, y: Array
) -> tuple[Float[Array, "stages dim"], Inverse, Float[Array, " dim"]]:
    """The stages, W⁻¹, and a factor on the error estimate."""
    assert tableau.coupling is not None
    weights = jnp.asarray(np.stack([tableau.a, tableau.coupling], 1), y.dtype)
    inverse = stage_inverse(partial(rate, ts[0]), tableau.gamma * h, y)

    def w(t: Array, y: Array, v: Array) -> Array:
        return v - jax.jvp(partial(rate, t), (y,), (tableau.gamma * h * v,))[1]

    def stages() -> tuple[Array, Array]:
        f_t = jax.jvp(lambda t: rate(t, y), (ts[0],), (h * h,))[1]
        shares = jnp.asarray(tableau.d, y.dtype)

        def stage(i: Array, ks: Array) -> Array:
            (a, coupling), t, d = row((weights, ts, shares), i)
            source = h * rate(t, once(y + mix(a, ks))) + mix(coupling, ks) + d * f_t
            return with_row(ks, i, inverse @ source)

        ks = jax.lax.fori_loop(0, len(ts), stage, no_stages(tableau, y))
        y1 = y + mix(tableau.b, ks)
        ends = partial(w, ts[0], y), partial(w, ts[-1], y1)
        return ks, _stale_damping(inverse, *ends, jnp.fmax(abs(y), abs(y1)))

    ks, gain = in_kernels(stages)
    return ks, inverse, gain


def _stale_damping(
    inverse: Inverse, at_start: Product, at_end: Product, sizes: Array
) -> Float[Array, " dim"]:
    """How much W damps each state that is no longer stiff at the step's end; else 1.

    Such a state hardly moves, and its error estimate is damped alike. It shows as an
    entry that repeated products with I − W⁻¹W_end fail to shrink.
    """
    # Derivatives move in a state that rests at zero, too.
    sizes = jnp.where(sizes > jnp.finfo(sizes.dtype).tiny ** 0.5, sizes, 1)
    irregular = np.cos(np.arange(sizes.size) ** 2 + 0.5)
    probe = sizes * (irregular + np.sign(irregular)).astype(sizes.dtype)
    first, second = jax.lax.fori_loop(
        0, 2, lambda _, vs: (vs[1], vs[1] - inverse @ at_end(vs[1])), (probe, probe)
    )
    stale = (abs(second - first) < abs(first) / 8) & (abs(first) > sizes / 32)
    return jnp.where(stale, jnp.maximum(abs(at_start(second) / second), 1), 1)
