"""Forward mode for a `jax.custom_vjp` function: the transpose of its reverse rule."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .interpret import operations

Operation = Callable[[list[Any]], list[Any]]
Pull = Callable[[PyTree], PyTree]

# A rule is tried on cotangents of this size, which any clipping would cut.
_LARGE = 2.0**12
_NOT_LINEAR = (
    "jaxhess: the reverse rule of a `custom_vjp` function in the vector field is not "
    "linear in its cotangent, so it is no derivative. If it clips gradients, take it "
    "out of the field, and clip the final gradient."
)


def with_forward_mode(
    operation: Operation, mend: Callable[[Any], Any], fixed: int
) -> Operation:
    """The first `fixed` operands are constants. `mend` treats the traced rule."""

    def push(operands: list[Any], tangents: list[Any]) -> PyTree:
        free, others = eqx.partition(operands[fixed:], eqx.is_inexact_array)

        def floats(free: list[Any]) -> PyTree:
            outputs = operation(operands[:fixed] + eqx.combine(free, others))
            return eqx.filter(outputs, eqx.is_inexact_array)

        outputs, pull = jax.vjp(floats, free)
        return jax.linear_transpose(_linear(pull, outputs), outputs)((tangents,))[0]

    def jvp(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        given = primals[0], eqx.filter(tangents[0][fixed:], eqx.is_inexact_array)
        # A reverse rule usually calls its own function, which needs the same treatment.
        traced, outputs = mend(jax.make_jaxpr(push)(*given)), wrapped(*primals)
        changes = iter(jax.extend.core.jaxpr_as_fun(traced)(*jax.tree.leaves(given)))
        return outputs, [
            next(changes) if eqx.is_inexact_array(x) else np.zeros(x.shape, jax.float0)
            for x in outputs
        ]

    wrapped = jax.custom_jvp(lambda operands: operation(operands))
    wrapped.defjvp(jvp)
    return lambda operands: wrapped(jax.tree.map(jnp.asarray, operands))


def _linear(pull: Pull, outputs: PyTree) -> Pull:
    """The rule in a form that JAX can transpose, checked if it had to be recast."""
    zeros = jax.tree.map(jnp.zeros_like, outputs)
    traced = jax.make_jaxpr(pull)(zeros)
    names = {eqn.primitive.name for eqn in operations(traced.jaxpr)}
    if any(name == "while" or name.endswith("callback") for name in names):
        linear = _by_rows(pull, zeros)
    elif _transposes(pull, zeros):
        return pull
    else:
        linear = jax.linearize(pull, zeros)[1]
    flat, unravel = _ravel(zeros)
    trial = unravel(
        jnp.asarray(_LARGE * np.cos(2.0 * np.arange(flat.size)), flat.dtype)
    )
    both = jax.tree.map(jnp.negative, trial), trial
    given, expected = (_ravel(list(map(fn, both)))[0] for fn in (pull, linear))
    given, expected = jax.lax.stop_gradient((given, expected))
    differs = abs(given - expected).max(initial=0) > abs(given).max(initial=0) / 100
    one = eqx.error_if(jnp.ones(()), differs, _NOT_LINEAR)
    return lambda c: jax.tree.map(lambda x: one.astype(x.dtype) * x, linear(c))


def _transposes(pull: Pull, zeros: PyTree) -> bool:
    try:
        jax.eval_shape(lambda: jax.linear_transpose(pull, zeros)(pull(zeros)))
    except Exception:
        return False
    return True


def _by_rows(pull: Pull, zeros: PyTree) -> Pull:
    """Through the Jacobian, since a loop or a callback can only be evaluated."""
    flat, unravel = _ravel(zeros)
    units = jnp.eye(flat.size, dtype=flat.dtype)
    rows = jax.vmap(lambda unit: pull(unravel(unit)))(units)

    def linear(cotangents: PyTree) -> PyTree:
        weights = _ravel(cotangents)[0]
        return jax.tree.map(
            lambda x: jnp.tensordot(weights.astype(x.dtype), x, 1), rows
        )

    return linear


def _ravel(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree(tree)
