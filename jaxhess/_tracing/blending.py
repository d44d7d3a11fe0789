"""A field whose hinges have given slopes and curvatures, in place of their own.

A hinge's slope is a step function of time, and its curvature is a point mass. Stages
cannot sample either, so a derivative pass hands them smooth stand-ins.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .branches import Branches
from .continuity import copied
from .interpret import apply
from .sites import Site
from .twins import Path

Values = dict[int, Any]


class Blend(NamedTuple):
    slopes: Float[Array, "*stages hinges"]
    """The share of the upper branch in each hinge's derivative."""
    masses: Float[Array, "*stages hinges"]
    """What stands in for δ(z), where z is the hinge's level."""


class Clock(NamedTuple):
    """What such a field takes for the time."""

    t: Float[Array, "*stages"]
    blend: Blend


def blended_rate(
    branches: Branches, chosen: tuple[int, ...], clock: Clock, y: Array, params: Any
) -> Float[Array, " dim"]:
    """F in value."""

    def visit(site: Site, values: Values, blend: Blend, rule: Any) -> list[Array]:
        level, above, below = branches.hinge(site, values)
        value = jax.lax.stop_gradient(jnp.where(level > 0, above, below))
        if path := branches.twins.from_guards(site):
            upper, lower = (
                branches.hinge(site, _continued(branches, site, path, x, values, rule))
                for x in (True, False)
            )
            above, below = upper.above, lower.below
        slope, mass = (x.reshape(value.shape).astype(value.dtype) for x in blend)
        share = slope + mass * _change_in(level).astype(value.dtype) / 2
        return [value + share * _change_in(above) + (1 - share) * _change_in(below)]

    return branches.evaluate(chosen, clock.t, y, params, clock.blend, visit)


def _change_in(x: Array) -> Array:
    """Zero, with the derivatives of x. A bound may be infinite, and a branch NaN."""
    return jnp.where(jnp.isfinite(x), x - jax.lax.stop_gradient(x), 0)


def _continued(
    branches: Branches,
    site: Site,
    path: Path,
    upper: bool,
    values: Values,
    rule: Callable[[int, Values], Any],
) -> Values:
    """The values, with the derivatives that the guards have on one side of the site.

    With slopes of their own, they would count its kink again.
    """
    assert site.choice is not None
    flat, values = branches.flat, dict(values)
    left, right, *_ = *(values[copied(flat, x)] for x in site.choice.test.inputs), 0
    for index, guard in path.items():
        op = flat.operations[index]
        if guard is None:
            outputs = rule(index, values) or apply(
                op.eqn, [values[x] for x in op.inputs]
            )
        else:
            level, above, below = branches.hinge(guard, values)
            is_above = jnp.asarray(left, level.dtype) > jnp.asarray(right, level.dtype)
            branch = jnp.where(((level > 0) == is_above) == upper, above, below)
            outputs = [
                jax.lax.stop_gradient(values[op.outputs[0]]) + _change_in(branch)
            ]
        values.update(zip(op.outputs, outputs, strict=True))
    return values
