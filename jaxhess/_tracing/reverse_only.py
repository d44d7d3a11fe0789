"""Forward mode for a `jax.custom_vjp` function: the transpose of its reverse rule."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .interpret import operations

Operation = Callable[[list[Any]], list[Any]]
Mend = Callable[[Any], Any]
Pull = Callable[[PyTree], PyTree]

# A rule is tried on cotangents of this size, which any clipping would cut.
_LARGE = 2.0**12
_NOT_LINEAR = (
    "jaxhess: the reverse rule of a `custom_vjp` function in the vector field is not "
    "linear in its cotangent, so it is no derivative. If it clips gradients, take it "
    "out of the field, and clip the final gradient."
)

# Not a `custom_jvp`, whose rule JAX drops when it differentiates a scan.
_call_p = Primitive("jaxhess_both_modes")
_call_p.multiple_results = True


def with_forward_mode(operation: Operation, operands: Any, mend: Mend) -> list[Any]:
    """The operation's outputs. `mend` treats its traced rule."""
    traced = jax.make_jaxpr(operation)(list(operands))
    lane = partial(_call, jaxpr=traced)
    return _call_p.bind(*operands, jaxpr=traced, mend=mend, lane=lane, axes=())


def _call(*operands: Any, jaxpr: Any, **_: Any) -> list[Any]:
    return jaxpr_as_fun(jaxpr)(*operands)


def _batch(
    operands: Any, dims: Any, *, jaxpr: Any, axes: Any, **rest: Any
) -> tuple[Any, Any]:
    batched = jax.vmap(lambda xs: _call(*xs, jaxpr=jaxpr), (list(dims),))
    traced = jax.make_jaxpr(batched)(list(operands))
    outputs = _call_p.bind(*operands, jaxpr=traced, axes=(*axes, tuple(dims)), **rest)
    return outputs, [0] * len(outputs)


def _jvp(
    primals: Any, tangents: Any, *, jaxpr: Any, mend: Mend, lane: Any, axes: Any
) -> tuple[Any, Any]:
    """`jaxpr` is `lane`, mapped over each of the `axes` in turn."""

    def push(operands: list[Any], tangents: list[Any]) -> PyTree:
        # Rules may refuse operands that were never meant to move.
        free, others = eqx.partition(operands, [x is not None for x in tangents])

        def floats(free: list[Any]) -> PyTree:
            outputs = lane(*eqx.combine(free, others))
            return eqx.filter(outputs, eqx.is_inexact_array)

        outputs, pull = jax.vjp(floats, free)
        return jax.linear_transpose(_linear(pull, outputs), outputs)((tangents,))[0]

    given = list(primals), [x if _moves(x) else None for x in tangents]
    # A whole batch's Jacobian would be huge, and would spread one lane's NaN to all.
    pushes = reduce(lambda fn, dims: jax.vmap(fn, (list(dims),) * 2), axes, push)
    # A reverse rule usually calls its own function, which needs the same treatment.
    traced = mend(jax.make_jaxpr(pushes)(*given))
    changes = iter(_call(*jax.tree.leaves(given), jaxpr=traced))
    outputs = _call_p.bind(*primals, jaxpr=jaxpr, mend=mend, lane=lane, axes=axes)
    return outputs, [
        next(changes) if eqx.is_inexact_array(x) else ad.Zero(aval.to_tangent_aval())
        for x, aval in zip(outputs, jaxpr.out_avals, strict=True)
    ]


def _moves(tangent: Any) -> bool:
    return type(tangent) is not ad.Zero and jax.typeof(tangent).dtype != jax.float0


_call_p.def_impl(_call)
_call_p.def_effectful_abstract_eval(
    lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects)
)
mlir.register_lowering(_call_p, mlir.lower_fun(_call, multiple_results=True))
ad.primitive_jvps[_call_p] = _jvp
batching.primitive_batchers[_call_p] = _batch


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
    rows = jax.lax.map(lambda unit: pull(unravel(unit)), units)

    def linear(cotangents: PyTree) -> PyTree:
        weights = _ravel(cotangents)[0]
        return jax.tree.map(
            lambda x: jnp.tensordot(weights.astype(x.dtype), x, 1), rows
        )

    return linear


def _ravel(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree(tree)
