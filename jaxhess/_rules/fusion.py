"""A primitive for terms that are cheaper to evaluate together.

Under autodiff it falls apart, so only the terms need rules of their own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._problem.flatten import shapes_of
from .._tracing.host import waited_for
from .form import Layout, with_batch_axis, without_zeros

Sum = Callable[..., list[Array]]
"""(*operands, layout) ↦ arrays of the layout's shapes. All have its batch axes."""

_fused_p = Primitive("jaxhess_fused")
_fused_p.multiple_results = True


def fused(apart: Sum, together: Sum, *operands: Array, layout: Layout) -> list[Array]:
    """`together`, which must equal `apart`, with the transformations of `apart`."""
    return _fused_p.bind(*operands, apart=apart, together=together, layout=layout)


def _evaluate(*operands: Array, together: Sum, layout: Layout, **_: Sum) -> list[Array]:
    return together(*operands, layout=layout)


def _of_some(
    some: list[Any], others: list[Any], *, apart: Sum, layout: Layout, **_: Sum
) -> list[Array]:
    return apart(*eqx.combine(some, others), layout=layout)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    tangents = without_zeros(tangents)
    free, fixed = eqx.partition(list(primals), [x is not None for x in tangents])
    return jax.jvp(partial(_of_some, others=fixed, **params), (free,), (tangents,))


def _transpose(cotangents: Any, *operands: Any, **params: Any) -> list[Any]:
    wanted = [x.aval if ad.is_undefined_primal(x) else None for x in operands]
    known = [None if ad.is_undefined_primal(x) else x for x in operands]
    cotangents = without_zeros(cotangents)

    def paired_outputs(linear: list[Any]) -> list[Any]:
        outputs = _of_some(linear, known, **params)
        return eqx.filter(outputs, [x is not None for x in cotangents])

    return jax.linear_transpose(paired_outputs, shapes_of(wanted))(cotangents)[0]


def _batch(operands: Any, axes: Any, *, layout: Layout, **sums: Sum) -> Any:
    operands, layout = with_batch_axis(operands, axes, layout)
    outputs = _fused_p.bind(*operands, layout=layout, **sums)
    return outputs, [0] * len(outputs)


_fused_p.def_impl(waited_for(_evaluate))
_fused_p.def_abstract_eval(lambda *_, layout, **__: layout.avals)
mlir.register_lowering(_fused_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_fused_p] = _jvp
ad.primitive_transposes[_fused_p] = _transpose
batching.primitive_batchers[_fused_p] = _batch
