"""Decide what a form does about each of its field's kinks and switches."""

import dataclasses
from typing import Any

from .._problem.problem import Crossings, Inputs
from .._tracing.branches import FEW_KINKS, branches_of
from .._tracing.kinks import warn_of_kinks
from .form import Form


def with_crossings(form: Form) -> Form:
    problem, stepping = form.problem, form.problem.stepping
    branches, marks = branches_of(problem.field), _marks(form.slots[1:])
    if _obstacle(form):
        return form
    jumps = branches.where(lambda x: x.moves(marks) and not x.continuous)
    kinks = branches.where(lambda x: x.moves(marks) and x.continuous)
    few = branches.size(kinks) <= FEW_KINKS
    plain_gradient = (form.order, form.open, form.differentiated) == (1, 1, False)
    plain_gradient &= form.options.method == "auto"
    tight = stepping.refines and stepping.derivative_tol is not None
    resolves = tight or (few and stepping.refines and not plain_gradient)
    kinks = kinks if form.order == 2 or (form.order == 1 and resolves) else ()
    coarse = not (few or tight or stepping.implicit)
    kicked = tuple(i for i in kinks if coarse and branches.sites[i].is_hinge)
    moving = tuple(sorted({*jumps, *kinks} - {*kicked}))
    # A jump that stays put can still change the mode of one that moves.
    located = moving and sorted({*moving, *branches.where(lambda x: not x.continuous)})
    # At first order, a kink only ends a step.
    order = form.order if jumps or (kinks and form.order > 1) else 0
    crossings = Crossings(order, tuple(located), moving, kicked)
    return dataclasses.replace(
        form, problem=dataclasses.replace(problem, crossings=crossings)
    )


def warn_of_missed_sites(form: Form, direction: Inputs) -> None:
    """For the form's derivative along one more direction."""
    # With fixed steps, a gradient is plainly that of the number returned.
    if form.order or form.problem.stepping.adaptive:
        marks = _marks([*form.slots[1:], direction])
        warn_of_kinks(form.problem.field, form.order + 1, marks, _obstacle(form))


def _obstacle(form: Form) -> str | None:
    stepping = form.problem.stepping
    if not stepping.adaptive:
        return "with fixed steps, it is only that of the number returned"
    if not stepping.locates:
        return "this solver or term cannot restart there"
    if form.problem.states == "reverse" or not form.options.flow_curvature:
        return 'states="reverse" and flow_curvature=False do not locate crossings'
    return None


def _marks(directions: Any) -> tuple[bool, ...]:
    each = zip(*(x.params for x in directions), strict=True)
    return tuple(any(x is not None for x in entries) for entries in each)
