"""Lift a scheme along a direction: its state y becomes the pair (y, dy).

After n lifts the last leaf of the state is the n-th derivative along the n directions.
A solver's own step is differentiated, so it never meets such a pair.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._problem.flatten import pack, unpack
from .._problem.problem import Inputs, Problem
from .._tracing.kinks import looks_up_by_time
from .runge_kutta import Trial
from .schemes import Scheme
from .tolerances import magnitude, probe_direction, typical_sizes


def lift_function(
    fn: Callable[..., Any], direction: Inputs, columns: bool = False
) -> Callable[..., Any]:
    """For a function of a `Scheme`'s kind. With `columns`, directions are stacked."""

    def lifted(fixed: Any, inputs: Inputs, *pairs: PyTree) -> Any:
        def call(free: Inputs, states: PyTree) -> Any:
            return fn(fixed, eqx.combine(free, inputs), *states)

        def along(*change: PyTree) -> Any:
            point = inputs.pick(direction), [pair[0] for pair in pairs]
            return jax.jvp(call, point, change, has_aux=True)

        push = jax.vmap(along, out_axes=(None, 0, None)) if columns else along
        values, changes, more = push(direction, [pair[1] for pair in pairs])
        return tuple(zip(values, changes, strict=True)), more

    return lifted


def lift(problem: Problem, scheme: Scheme, direction: Inputs) -> Scheme:
    sizes = typical_sizes(problem.inputs.pick(direction), problem.dtype)
    size = magnitude(pack(direction, problem.dtype) / sizes)
    start, step, read = (lift_function(fn, direction) for fn in scheme[:3])
    scales = scheme.scales, jax.tree.map(lambda x: size * x, scheme.scales)
    return scheme._replace(start=start, step=step, read=read, scales=scales)


def lift_all(problem: Problem, scheme: Scheme, marks: Inputs) -> Scheme:
    """Along every marked input at once, which adds a leading axis to the blocks."""
    free = problem.inputs.pick(marks)
    sizes = typical_sizes(free, problem.dtype)
    units = unpack(jnp.eye(sizes.size, dtype=sizes.dtype), free)
    start, step, read = (lift_function(fn, units, True) for fn in scheme[:3])
    scales = jax.tree.map(
        lambda x: jnp.tensordot(1 / sizes, jnp.atleast_1d(x), 0), scheme.scales
    )
    return scheme._replace(
        start=start, step=step, read=read, scales=(scheme.scales, scales)
    )


def probed(
    problem: Problem, scheme: Scheme, marks: Inputs, active: Bool[Array, ""] | None
) -> Scheme:
    """Along a fixed random direction in the marked inputs, only to measure errors.

    Steps that are fine enough for it are so for almost any direction. Unless it is
    `active`, a flag that all lanes share, the probe stays zero and costs nothing.
    """
    free = problem.inputs.pick(marks)
    probe = probe_direction(free, problem.dtype, scheme.probes)
    if looks_up_by_time(problem.field, marks.params):
        probe *= probe.size**0.5
    direction = unpack(probe, free)
    start, step = (lift_function(fn, direction) for fn in scheme[:2])

    def idle(span: Any, inputs: Inputs, *pairs: PyTree) -> Any:
        trial, more = scheme.step(span, inputs, *(pair[0] for pair in pairs))
        return tuple(map(padded, Trial(*trial))), more

    def switched(*args: Any) -> Any:
        return jax.lax.cond(active, lambda: step(*args), lambda: idle(*args))

    return scheme._replace(
        start=start,
        step=step if active is None else switched,
        scales=(scheme.scales, scheme.scales),
        probes=scheme.probes + 1,
    )


def padded(state: PyTree) -> PyTree:
    return state, jax.tree.map(jnp.zeros_like, state)


def unprobed(scheme: Scheme, state: PyTree) -> PyTree:
    for _ in range(scheme.probes):
        state = state[0]
    return state
