"""Failures, padding and rows that the loss does not read, and so must not feel."""

import jax
import jax.numpy as jnp

from .solvers import SOLVES


def _breaking(call, when):
    """The field is NaN past this time."""
    start, _, _, _, end = call.plain_times

    def rate(t, y, args):
        past = (t - when) * jnp.sign(end - start) > 0
        return call.rate(t, y, args) + jnp.where(past, jnp.nan, 0).astype(y.dtype)

    return call._replace(rate=rate, throw=False)


def none(program, call):
    return SOLVES[program.solve](program, call)


def failed_members(program, call):
    """Of three solves that share their inputs, one fails at once and one midway."""
    start, first, second, _, end = call.plain_times
    whens = jnp.stack([2 * start - end, 3 * end - 2 * start, (first + second) / 2])
    return jax.vmap(lambda when: none(program, _breaking(call, when)))(whens)[1]


def unreached_output(program, call):
    ys = none(program, _breaking(call, call.plain_times[3:].mean()))
    return jnp.concatenate([ys[:4], jnp.zeros_like(ys[4:])])


def padded_times(program, call):
    """`diffeqsolve` itself refuses an infinite time."""
    padding = [jnp.nan, jnp.inf if program.solve == "odeint" else jnp.nan]
    return none(program, call._replace(padding=padding))


def another_row(program, call):
    """The solve is the second row of a matrix state."""
    y0s, rates = (
        jnp.stack([0.9 * call.y0, call.y0]),
        jax.vmap(call.rate, (None, 0, None)),
    )
    return none(program, call._replace(rate=rates, y0=y0s))[:, 1]


MISHAPS = {
    "none": none,
    "failed members": failed_members,
    "unreached output": unreached_output,
    "padded times": padded_times,
    "another row": another_row,
}
# These pass `throw=False`.
QUIET = {"failed members", "unreached output"}
