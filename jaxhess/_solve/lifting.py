"""Lift a scheme along a direction: its state y becomes the pair (y, dy).

After n lifts the last leaf of the state is the n-th derivative along the n directions.
A solver's own step is differentiated, so it never meets such a pair.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.flatten import pack, size_of, unpack
from .._problem.problem import Inputs, Problem
from .._tracing.kinks import looks_up_by_time
from .runge_kutta import Trial
from .schemes import Scheme
from .tolerances import magnitude, probe_direction, typical_sizes


def lift_function(
    fn: Callable[..., Any], direction: Inputs, stacked: bool = False
) -> Callable[..., Any]:
    """For a function of a `Scheme`'s kind. Directions may be `stacked`."""

    def lifted(fixed: Any, inputs: Inputs, *pairs: PyTree) -> Any:
        def call(free: Inputs, states: PyTree) -> Any:
            return fn(fixed, eqx.combine(free, inputs), *states)

        def along(*change: PyTree) -> Any:
            point = inputs.pick(direction), [pair[0] for pair in pairs]
            return jax.jvp(call, point, change, has_aux=True)

        push = jax.vmap(along, out_axes=(None, 0, None)) if stacked else along
        values, changes, more = push(direction, [pair[1] for pair in pairs])
        return tuple(zip(values, changes, strict=True)), more

    return lifted


def lift(
    problem: Problem, scheme: Scheme, direction: Inputs, stacked: bool = False
) -> Scheme:
    """Directions that are `stacked` share the steps, and add a leading axis."""
    sizes = typical_sizes(problem.inputs.pick(direction), problem.dtype)

    def scales(direction: Inputs) -> PyTree:
        size = magnitude(pack(direction, problem.dtype) / sizes)
        shaped = jnp.atleast_1d if stacked else jnp.asarray
        return jax.tree.map(lambda x: size * shaped(x), scheme.scales)

    start, step, read = (lift_function(fn, direction, stacked) for fn in scheme[:3])
    more = jax.vmap(scales)(direction) if stacked else scales(direction)
    return scheme._replace(
        start=start, step=step, read=read, scales=(scheme.scales, more)
    )


def units(problem: Problem, marks: Inputs) -> Inputs:
    """A direction for each entry of the marked inputs, stacked."""
    free = problem.inputs.pick(marks)
    return unpack(jnp.eye(size_of(free), dtype=problem.dtype), free)


def probe(problem: Problem, marks: Inputs, seed: int) -> Float[Array, " inputs"]:
    vector = probe_direction(problem.inputs.pick(marks), problem.dtype, seed)
    one_at_a_time = looks_up_by_time(problem.field, marks.params)
    return vector * vector.size**0.5 if one_at_a_time else vector


def probed(
    problem: Problem, scheme: Scheme, marks: Inputs, active: Bool[Array, ""] | None
) -> Scheme:
    """Along a fixed random direction in the marked inputs, only to measure errors.

    Steps that are fine enough for it are so for almost any direction. Unless it is
    `active`, a flag that all lanes share, the probe stays zero and costs nothing.
    """
    direction = unpack(probe(problem, marks, scheme.probes), problem.inputs.pick(marks))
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


def beside(scheme: Scheme, other: Scheme) -> Scheme:
    """With another lift of the same steps, which only measures errors."""

    def start(times: Array, inputs: Inputs) -> Any:
        (states, flags), (more, _) = (x.start(times, inputs) for x in (scheme, other))
        return tuple(zip(states, more, strict=True)), flags

    def step(span: Any, inputs: Inputs, *pairs: PyTree) -> Any:
        own, others = zip(*pairs, strict=True)
        trial, fixed = scheme.step(span, inputs, *own)
        more, _ = other.step(span._replace(solved=fixed[2]), inputs, *others)
        return tuple(zip(trial, more, strict=True)), fixed

    def upright(pair: PyTree) -> PyTree:
        return scheme.upright(pair[0]), pair[1]

    scales = scheme.scales, other.scales
    return Scheme(start, step, scheme.read, scales, scheme.resumes, 1, upright)


def padded(state: PyTree) -> PyTree:
    return state, jax.tree.map(jnp.zeros_like, state)


def unprobed(scheme: Scheme, state: PyTree) -> PyTree:
    for _ in range(scheme.probes):
        state = state[0]
    return state
