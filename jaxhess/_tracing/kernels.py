"""Have XLA compile a loop on small arrays into one CPU kernel.

That runs and compiles two or three times sooner than a kernel for each operation. XLA
does it unasked only for the tiniest loops. It fails on library calls and scatters, so
a loop qualifies only if it is seen to hold neither.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.core
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

# The request is no documented interface, so only tested releases get it.
_TESTED = ("0.10.",)
# From these sizes on, XLA hands reductions and matrix products to a library.
_MOST_REDUCED, _LONGEST_SIDE = 2048, 7
# Beyond this, a kernel of its own costs an operation next to nothing.
_MOST_ENTRIES = 8192
_MOVES = """while scan cond jit closed_call custom_jvp_call jaxhess_put jaxhess_kernel
    reshape squeeze dynamic_update_slice transpose stop_gradient convert_element_type"""
_COMPUTES = """abs add add_any and argmax argmin atan2 broadcast_in_dim cbrt ceil clamp
    concatenate copy cos cosh div dynamic_slice eq erf exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jaxhess_sparse le le_to log log1p logistic lt lt_to max
    min mul ne neg nextafter nondifferentiable not or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem rev round rsqrt select_n sign sin sinh slice
    split sqrt square stack sub tan tanh tile unstack unvmap_any unvmap_max xor"""

_kernel_p = Primitive("jaxhess_kernel")
_kernel_p.multiple_results = True


def in_one_kernel(fn: Callable[[], PyTree]) -> PyTree:
    """`fn()`, which must not be differentiated."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    if jax.__version__.startswith(_TESTED) and _qualifies(traced.jaxpr):
        outputs = _kernel_p.bind(*traced.consts, jaxpr=traced.jaxpr)
    else:
        outputs = _inline(*traced.consts, jaxpr=traced.jaxpr)
    return jax.tree.structure(shapes).unflatten(outputs)


def _qualifies(jaxpr: Any) -> bool:
    return not jaxpr.effects and all(
        _is_small(eqn) and all(map(_qualifies, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _is_small(eqn: Any) -> bool:
    name, operands = eqn.primitive.name, [var.aval for var in eqn.invars]
    if name == "dot_general":
        (contracted, _), (batch, _) = eqn.params["dimension_numbers"]
        by_vector = len(contracted) == 1 == min(x.ndim for x in operands)
        tiny = all(
            x.ndim <= 2 and max(x.shape, default=1) <= _LONGEST_SIDE for x in operands
        )
        plain = all(x.ndim <= 2 and 1 not in x.shape for x in operands)
        return not batch and (tiny or (by_vector and plain))
    if name.startswith(("reduce", "arg")):
        return name in _COMPUTES.split() and operands[0].size <= _MOST_REDUCED
    small = all(var.aval.size <= _MOST_ENTRIES for var in eqn.outvars)
    return name in _MOVES.split() or (name in _COMPUTES.split() and small)


def _inline(*operands: Array, jaxpr: Any) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, operands)


def _lower_for_cpu(context: Any, *operands: Any, jaxpr: Any) -> Any:
    inline = partial(_inline, jaxpr=jaxpr)

    def in_kernel(*operands: Array) -> list[Array]:
        # XLA aborts if a kernel never reads an operand. So all are returned, and none
        # may show as a constant, which XLA would copy in.
        kernel: Any = xla_metadata_call(
            lambda *xs: (inline(*xs), xs), xla_cpu_small_call="true", inlineable="false"
        )
        return kernel(*jax.lax.optimization_barrier(operands))[0]

    alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    return mlir.lower_fun(in_kernel if alone else inline)(context, *operands)


def _batch(operands: Any, axes: Any, *, jaxpr: Any) -> Any:
    batched = jax.vmap(partial(_inline, jaxpr=jaxpr), tuple(axes))
    outputs = in_one_kernel(lambda: batched(*operands))
    return outputs, [0] * len(outputs)


_kernel_p.def_impl(_inline)
_kernel_p.def_abstract_eval(lambda *_, jaxpr: [var.aval for var in jaxpr.outvars])
mlir.register_lowering(_kernel_p, mlir.lower_fun(_inline, multiple_results=True))
mlir.register_lowering(_kernel_p, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_kernel_p] = _batch
