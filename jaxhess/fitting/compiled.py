"""The compiled function of a fit, which serves all its starts, profiles and refits.

The point, the data and the solves' tolerances are all arguments of it. Derivatives are
in the units `scale`, which keeps them within float32's range.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._front.columns import chunked_columns
from .._front.trees import with_own_arrays
from .._rules import options
from .._tracing.host import with_named_errors
from .._tracing.outermost import outermost_jit
from .._tracing.programs import Program, stage
from .parameters import Parameters


class Parts(NamedTuple):
    output: Float[Array, "*observations"]
    """The function's value, or the residuals."""
    gradient: Float[Array, " free"]
    matrix: Float[Array, "free free"] | None
    rows: Float[Array, "free observations"] | None
    """The residuals' derivatives."""


def staged(
    fun: Callable[[PyTree], Array], parameters: Parameters
) -> tuple[Program, Any]:
    """(whole, shift, dial) ↦ the output, and that output's type."""
    outputs = []

    def shifted(whole: Array, shift: Array, dial: tuple[Array, Array]) -> Array:
        with options.changed(
            may_throw=False, shows_loss=True, dial=options.Dial(*dial)
        ):
            output = fun(parameters.shifted(whole, shift))
        outputs.append(jax.typeof(output))
        return output

    whole, weak = parameters.whole.astype(parameters.dtype), jnp.asarray(1.0)
    program = stage(shifted, whole, whole[parameters.free], (weak, weak), order=2)
    own = with_own_arrays(program.consts)
    return Program(jax.device_put(own), program.code), outputs[0]


def _compiled(fn: Callable[..., Parts]) -> Callable[..., Parts]:
    return outermost_jit(partial(with_named_errors, fn), jax.jit, runs_often=True)


@_compiled
def with_hessian(program: Program, whole: Array, scale: Array, dial: Any) -> Parts:
    def followed(step: Array) -> tuple[Array, tuple[Array, Array]]:
        output, gradient = _first_order(program, whole, scale, dial, step)
        both = [gradient, output.astype(scale.dtype)][: 1 + output.ndim]
        return jnp.concatenate(both), (output, gradient)

    zero = jnp.zeros_like(scale)
    both, push, first = jax.linearize(followed, zero, has_aux=True)
    rows = chunked_columns(push, zero, None, both.size, jnp.arange(scale.size))
    return Parts(*first, *jnp.split(rows, [scale.size], axis=1))


@_compiled
def with_jacobian(program: Program, whole: Array, scale: Array, dial: Any) -> Parts:
    zero = jnp.zeros_like(scale)
    output, push = jax.linearize(lambda step: program(whole, scale * step, dial), zero)
    rows = chunked_columns(push, zero, None, output.size, jnp.arange(scale.size))
    return Parts(output, jnp.matmul(rows, output, precision="highest"), None, rows)


@_compiled
def with_curvature(
    program: Program, curvature: Program, whole: Array, scale: Array, dial: Any
) -> Parts:
    zero = jnp.zeros_like(scale)
    matrix = scale[None] * curvature(whole, zero, dial) * scale[:, None]
    return Parts(*_first_order(program, whole, scale, dial, zero), matrix, None)


def _first_order(
    program: Program, whole: Array, scale: Array, dial: Any, step: Array
) -> tuple[Array, Array]:
    """The output, and the gradient of that or of half its sum of squares."""
    output, pull = jax.vjp(lambda step: program(whole, scale * step, dial), step)
    return output, pull(output if output.ndim else jnp.ones_like(output))[0]
