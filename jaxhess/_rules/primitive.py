"""The primitive that makes a solve differentiable to any order, in any mode.

It evaluates a `Form`, and forms are closed under JAX's transformations: differentiating
one adds a direction, transposing it opens another slot, and batching it adds an axis.
Each rule binds the primitive again, so passes are chosen only at the very end, when it
is known how many directions there are.
"""

import dataclasses
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import shapes_of
from .._problem.problem import Problem
from .._solve.batches import batch_shape, fit
from .._solve.contacts import warn_of_contacts
from .._solve.failures import report_steepness
from .._solve.sunken import warn_if_leaned_on, warn_if_sunken
from .._solve.tape import Tape, until_sliding
from .._tracing.host import waited_for
from .._tracing.kernels import in_kernels
from .evaluate import (
    evaluate,
    evaluate_with_curvature,
    evaluate_with_gradient,
    has_own_sweep,
    takes_curvature,
)
from .form import Form, Layout, split, widest_axis, with_batch_axis, without_zeros
from .fusion import fused
from .options import Options, current
from .salvage import despite_failures
from .separation import by_blocks
from .sites import warn_of_missed_sites, warn_of_steep_switches
from .times import evaluate_with_times

_form_p = Primitive("jaxhess_solve")
_form_p.multiple_results = True


def attach(
    problem: Problem, tape: Tape, options: Options, differentiated: bool = False
) -> Float[Array, "outputs dim"]:
    """Give the tape's outputs their derivatives."""
    form = Form(problem, tape, (shapes_of(tape.ys),), open=0, rank=0, options=options)
    return _bind(dataclasses.replace(form, differentiated=differentiated))


def _bind(form: Form) -> PyTree:
    operands, layout = split(form)
    return layout.result.unflatten(_form_p.bind(*operands, layout=layout))


@partial(jax.jit, static_argnames="layout")
def _implementation(*operands: Array, layout: Layout) -> list[Array]:
    form = layout.fill(operands)
    if form.order == 0:
        return [fit(form.tape.ys, form.like)]
    if form.timed and form.problem.inputs.knots is None:
        return _guarded(partial(evaluate_with_times, attach=attach), form)
    return _guarded(evaluate, form)


def _guarded(passes: Callable[..., PyTree], form: Form, *more: Array) -> list[Array]:
    """The passes' result, with the checks that they all need. `more` are cotangents."""
    problem, tape = form.problem, until_sliding(form.problem, form.tape)
    form = dataclasses.replace(form, tape=tape)
    for cotangents in (form.arrays().slots[0], *more):
        warn_if_leaned_on(problem, tape.ys, tape.doubt, cotangents)
    if form.options.only_warn:
        return [jnp.zeros(x.shape, x.dtype) for x in jax.tree.leaves(form.like)]
    warn_of_contacts(problem, tape.contacts, form.order)
    warn_of_steep_switches(form)
    sees_loss = form.order == 1 and (form.differentiated or form.options.shows_loss)
    if form.open == 0 and not sees_loss:
        warn_if_sunken(problem, tape.ys, tape.doubt, form.order)
    with jax.default_matmul_precision("highest"):
        result = in_kernels(partial(despite_failures, passes, form, *more))
    steep = problem.field.steep  # pyright: ignore[reportFunctionMemberAccess]
    return jax.tree.leaves(report_steepness(result, problem, steep, form.rank))


def _product_apart(change: Array, *operands: Array, layout: Layout) -> list[Array]:
    """A gradient's derivative: a second-order form, and a gradient for `change`."""
    form = layout.fill(operands)
    return _sum([dataclasses.replace(form, slots=(change, form.like)), form])


@partial(jax.jit, static_argnames="layout")
def _product_together(change: Array, *operands: Array, layout: Layout) -> list[Array]:
    if not has_own_sweep(form := layout.fill(operands)):
        return _product_apart(change, *operands, layout=layout)
    return _guarded(evaluate_with_gradient, form, change)


def is_tangent(eqn: Any) -> bool:
    if eqn.primitive is not _form_p:
        return False
    form = eqn.params["layout"].fill(eqn.invars)
    return (form.order, form.open) == (1, 0)


def is_product(eqn: Any) -> bool:
    return eqn.params.get("together") is _product_together


def _curved_apart(curvature: Array, *operands: Array, layout: Layout) -> list[Array]:
    """Such a product, whose change is each output's `curvature` times its tangent."""
    form = layout.fill(operands)
    lanes = batch_shape(form, form.rank)
    like = jax.ShapeDtypeStruct(lanes + form.tape.ys.shape[-2:], curvature.dtype)
    tangent = _bind(dataclasses.replace(form, slots=(like, *form.directions), open=0))
    change = (curvature * by_blocks(form, tangent, curvature.shape[-1])).sum(-1)
    return _product_apart(change, *operands, layout=layout)


@partial(jax.jit, static_argnames="layout")
def _curved_together(curvature: Array, *operands: Array, layout: Layout) -> list[Array]:
    form = layout.fill(operands)
    directions = widest_axis(form, form.slots[0], curvature)[1]
    if not takes_curvature(form, directions, curvature.shape[-1]):
        return _curved_apart(curvature, *operands, layout=layout)
    # For the checks, a change that is never zero where the curvature counts.
    sizes = by_blocks(form, abs(form.tape.ys), curvature.shape[-1])
    sizes += jnp.finfo(curvature.dtype).tiny ** 0.5
    change = jnp.where(curvature == 0, 0, abs(curvature) * sizes).sum(-1)
    return _guarded(lambda f, _: evaluate_with_curvature(f, curvature), form, change)


product_with_curvature = partial(fused, _curved_apart, _curved_together)


def _sum(forms: list[Form]) -> list[Array]:
    terms = [jax.tree.leaves(_bind(form)) for form in forms]
    return [reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _jvp(primals: Any, tangents: Any, *, layout: Layout) -> tuple[Any, Any]:
    form = layout.fill(primals)
    change = layout.operands.unflatten(without_zeros(tangents))
    moved = [*change.slots, change.problem.inputs]
    if jax.tree.leaves(moved[-1]):
        warn_of_missed_sites(form, moved[-1])
    # Whatever is differentiated again is part of a higher derivative.
    marked = dataclasses.replace(form, differentiated=True)
    terms = [
        (marked if form.order else form).with_slot(index, slot)
        for index, slot in enumerate(moved)
        if jax.tree.leaves(slot)
    ]
    outputs = _form_p.bind(*primals, layout=split(marked)[1])
    if not terms:
        return outputs, [ad.Zero(aval) for aval in layout.avals]
    if (form.order, form.open, len(terms)) == (1, 1, 2) and has_own_sweep(terms[1]):
        operands, layout = split(terms[1])
        return outputs, fused(
            _product_apart, _product_together, moved[0], *operands, layout=layout
        )
    return outputs, _sum(terms)


def _transpose(cotangents: Any, *operands: Any, layout: Layout) -> list[Any]:
    wanted = [
        shapes_of(x.aval) if ad.is_undefined_primal(x) else None for x in operands
    ]
    given = layout.result.unflatten(without_zeros(cotangents))
    if not jax.tree.leaves(given):
        return [None] * len(operands)
    slots = layout.operands.unflatten(wanted).slots
    [index] = [i for i, slot in enumerate(slots) if jax.tree.leaves(slot)]
    form = layout.fill(operands)
    form = form.with_slot(form.open, given).with_slot(index, slots[index], open=index)
    if current.value.only_warn:
        form = dataclasses.replace(form, options=form.options._replace(only_warn=True))
    results = iter(jax.tree.leaves(_bind(form)))
    return [None if shape is None else next(results) for shape in wanted]


def _batch(operands: Any, axes: Any, *, layout: Layout) -> tuple[Any, Any]:
    operands, layout = with_batch_axis(operands, axes, layout)
    outputs = _form_p.bind(*operands, layout=layout)
    return outputs, [0] * len(outputs)


_form_p.def_impl(waited_for(_implementation))
_form_p.def_abstract_eval(lambda *_, layout: layout.avals)
mlir.register_lowering(_form_p, mlir.lower_fun(_implementation, multiple_results=True))
ad.primitive_jvps[_form_p] = _jvp
ad.primitive_transposes[_form_p] = _transpose
batching.primitive_batchers[_form_p] = _batch
