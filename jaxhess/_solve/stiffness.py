"""Notice an explicit solver that stability, not accuracy, holds to tiny steps."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._problem.problem import Problem
from .attempts import Run

_PATIENCE = 1024
_TOO_MANY_STEPS = 1e5


def crawls(problem: Problem, run: Run) -> Bool[Array, ""]:
    """Whether a solve with no step cap has very many steps still to go."""
    stepping = problem.stepping
    far = stepping.end - run.t > _TOO_MANY_STEPS * (run.goal - run.t)
    return (run.steps >= _PATIENCE) & far & (stepping.max_steps == jnp.inf)


def hopelessly_stiff(problem: Problem, run: Run) -> Bool[Array, ""]:
    """Whether the steps are at the edge of stability, with very many still to go.

    A user who has set a step cap has chosen how long to wait, and is left alone.
    """
    stepping, dt = problem.stepping, run.goal - run.t
    if stepping.implicit or not stepping.adaptive or stepping.max_steps != jnp.inf:
        return jnp.asarray(False)
    due = crawls(problem, run) & (stepping.end < jnp.inf)
    return jax.lax.cond(
        eqxi.unvmap_any(due),
        lambda: due & (dt * _decay_rate(problem, run.t, run.y) > 1),
        lambda: due,
    )


def _decay_rate(problem: Problem, t: Array, y: Array) -> Array:
    """−λ, if power iteration finds F_y's dominant eigenvalue λ to be real; else 0."""
    _, pull = jax.vjp(lambda y: problem.rate(t, y), y)

    def iterate(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        v = pair[1] / jnp.linalg.norm(pair[1])
        return v, pull(v)[0]

    start = jnp.cos(jnp.arange(y.size, dtype=y.dtype) ** 2)
    v, image = jax.lax.fori_loop(0, 12, iterate, (start, start))
    return jnp.where(abs(v @ image) > 0.9 * jnp.linalg.norm(image), -v @ image, 0)
