"""Have XLA compile small operations, and whole loops of them, into few CPU kernels.

That runs and compiles sooner than a kernel for each. XLA does it unasked only for the
tiniest loops. It fails on library calls and scatters, so an operation qualifies only if
it is seen to need neither.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.core
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from .grouping import grouped
from .inlining import inlined
from .interpret import opened, operations
from .once import once_before_transposes
from .products import LONGEST_SIDE, MOST_REDUCED

# The request is no documented interface, so only tested releases get it.
_TESTED = ("0.10.",)
# Beyond this, a kernel of its own costs an operation next to nothing.
_MOST_ENTRIES = 8192
_MOVES = """while scan cond jit closed_call custom_jvp_call jaxhess_once jaxhess_put
    reshape squeeze dynamic_update_slice transpose stop_gradient convert_element_type"""
_COMPUTES = """abs add add_any and argmax argmin atan2 broadcast_in_dim cbrt ceil clamp
    concatenate copy cos cosh div dynamic_slice eq erf exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jaxhess_sparse le le_to log log1p logistic lt lt_to max
    min mul ne neg nextafter nondifferentiable not optimization_barrier or pad pow
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem rev round rsqrt select_n
    sign sin sinh slice split sqrt square stack sub tan tanh tile unstack unvmap_any
    unvmap_max xor"""
_PUTS = "jaxhess_put", "dynamic_update_slice"
_ELIGIBLE = {"dot_general", *_MOVES.split(), *_COMPUTES.split()}

_kernels_p, _kernel_p = Primitive("jaxhess_kernels"), Primitive("jaxhess_kernel")
_kernels_p.multiple_results = _kernel_p.multiple_results = True


def in_kernels(fn: Callable[[], PyTree], apart: bool = False) -> PyTree:
    """`fn()`, which must not be differentiated.

    If `apart`, it shares no kernel with the code around it. XLA can then still drop it
    if it is not needed, or do it once if it comes twice.
    """
    if not jax.__version__.startswith(_TESTED):
        return fn()
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    outputs = _kernels_p.bind(*traced.consts, jaxpr=opened(traced), apart=apart)
    return jax.tree.structure(shapes).unflatten(outputs)


def _qualifies(eqn: JaxprEqn) -> bool:
    inner = (x for jaxpr in jaxprs_in_params(eqn.params) for x in operations(jaxpr))
    return all(map(_is_small, (eqn, *inner)))


def _is_small(eqn: Any) -> bool:
    name, operands = eqn.primitive.name, [var.aval for var in eqn.invars]
    if eqn.effects or name not in _ELIGIBLE:
        return False
    if name == "dot_general":
        return _needs_no_library(eqn.params["dimension_numbers"], *operands)
    if name.startswith(("reduce", "arg")):
        return operands[0].size <= MOST_REDUCED
    if name in _PUTS:
        return operands[1].size <= _MOST_ENTRIES
    small = all(var.aval.size <= _MOST_ENTRIES for var in eqn.outvars)
    return small or name in _MOVES.split()


def _needs_no_library(dimension_numbers: Any, a: Any, b: Any) -> bool:
    (contracted, _), (batch, _) = dimension_numbers
    ranks, sides = sorted([a.ndim, b.ndim]), a.shape + b.shape
    if batch or ranks[1] > 2:
        return False
    if ranks == [1, 1] and contracted:
        return a.size <= MOST_REDUCED
    by_vector = len(contracted) == 1 == ranks[0] and 1 not in sides
    return by_vector or max(sides, default=1) <= LONGEST_SIDE


def _inline(*operands: Array, jaxpr: Any, **_: bool) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *operands)


def _as_kernel(*operands: Array, jaxpr: Any) -> list[Array]:
    # XLA aborts if a kernel never reads an operand. So all are returned, and none may
    # show as a constant, which XLA would copy in.
    jaxpr = once_before_transposes(jaxpr)
    edited = {eqn.invars[0] for eqn in jaxpr.eqns if _edits(eqn, jaxpr)}
    others = [x not in edited for x in jaxpr.invars]
    kernel: Any = xla_metadata_call(
        lambda *xs: (_inline(*xs, jaxpr=jaxpr), list(compress(xs, others))),
        xla_cpu_small_call="true",
        inlineable="false",
    )
    return kernel(*jax.lax.optimization_barrier(operands))[0]


def _edits(eqn: Any, jaxpr: Any) -> bool:
    """Whether a result is an operand with a part replaced. Both would take a copy."""
    if eqn.primitive.name not in _PUTS:
        return False
    whole, part = eqn.invars[:2]
    own = whole in jaxpr.invars and eqn.outvars[0] in jaxpr.outvars
    return own and part.aval.size < whole.aval.size


def _lower_for_cpu(context: Any, *operands: Any, jaxpr: Any, **_: bool) -> Any:
    if getattr(context.module_context.axis_context, "num_devices", None) == 1:
        jaxpr = grouped(_qualifies, _kernel_p, inlined(jaxpr))
    return mlir.lower_fun(_inline)(context, *operands, jaxpr=jaxpr)


def _batch(operands: Any, axes: Any, *, jaxpr: Any, apart: bool) -> Any:
    batched = jax.vmap(partial(_inline, jaxpr=jaxpr), tuple(axes))
    outputs = in_kernels(lambda: batched(*operands), apart)
    return outputs, [0] * len(outputs)


def _abstract(*_: Any, jaxpr: Any, **__: bool) -> Any:
    return [var.aval for var in jaxpr.outvars], jaxpr.effects


_kernels_p.def_impl(_inline)
_kernels_p.def_effectful_abstract_eval(_abstract)
_kernel_p.def_effectful_abstract_eval(_abstract)
mlir.register_lowering(_kernel_p, mlir.lower_fun(_as_kernel))
mlir.register_lowering(_kernels_p, mlir.lower_fun(_inline))
mlir.register_lowering(_kernels_p, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_kernels_p] = _batch
