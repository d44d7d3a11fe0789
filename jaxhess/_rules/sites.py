"""Decide what a form does about each of its field's kinks and switches."""

import dataclasses
from typing import Any

from .._problem.problem import Crossings, Inputs
from .._solve.cliffs import warn_of_cliffs
from .._solve.leaps import warn_of_leaps
from .._tracing.branches import FEW_KINKS, Branches, branches_of
from .._tracing.kinks import warn_of_kinks
from .._tracing.sites import STATE
from .form import Form

# A model's few crossings do not cancel each other's errors, so they are worth a step.
_MOST_LOCATED = 128
# Beyond this, a fixed matrix is likelier a trained layer than a model's couplings.
_MOST_AFTER_MATRICES = 32


def with_crossings(form: Form) -> Form:
    problem, stepping = form.problem, form.problem.stepping
    branches, marks = branches_of(problem.field), _marks(form.slots[1:])
    if _obstacle(form):
        return form
    jumps = branches.where(lambda x: x.moves(marks) and not x.continuous)
    kinks = branches.where(lambda x: x.moves(marks) and x.continuous)
    plain_gradient = (form.order, form.open, form.differentiated) == (1, 1, False)
    plain_gradient &= form.options.method == "auto"
    tight = stepping.refines and stepping.derivative_tol is not None
    crowded = () if tight else _crowded(branches, kinks, marks)
    resolves = tight or (stepping.refines and not plain_gradient)
    if not (form.order == 2 or (form.order == 1 and resolves)):
        kinks = _ramps(branches, kinks) if form.order == 1 and stepping.refines else ()
    # A first derivative is as much a part of a Hessian as a second.
    blends = problem.explicit_tableau and (form.order == 2 or form.differentiated)
    hinges = branches.twins.blendable() if blends and crowded else set()
    blended = tuple(sorted(hinges.intersection(kinks, crowded)))
    kinks = {*kinks} - {*(crowded if form.order == 1 else blended)}
    moving = tuple(sorted({*jumps, *kinks}))
    # A jump that stays put can still change the mode of one that moves.
    located = moving and sorted({*moving, *branches.where(lambda x: not x.continuous)})
    # At first order a kink only ends a step, but a table jumps at a repeated knot.
    tables = any(branches.sites[i].name == "interp" for i in kinks)
    order = form.order if jumps or tables or (kinks and form.order > 1) else 0
    crossings = Crossings(order, tuple(located), moving, blended)
    return dataclasses.replace(
        form, problem=dataclasses.replace(problem, crossings=crossings)
    )


def _ramps(branches: Branches, kinks: tuple[int, ...]) -> tuple[int, ...]:
    """The kinks in time, if they may make a ramp and are no network's.

    A step may cross one whole, and its stages then show nothing of the ramp's motion.
    """
    timed = tuple(i for i in kinks if STATE not in branches.sites[i].sources)
    if any(branches.sites[i].name in ("interp", "clip", "min") for i in timed):
        return timed
    return timed if 1 < branches.size(timed) <= FEW_KINKS else ()


def _crowded(
    branches: Branches, kinks: tuple[int, ...], marks: tuple[bool, ...]
) -> tuple[int, ...]:
    """The kinks that are too many for a step each. A network's are crossed most."""
    fitted, layered = (
        tuple(i for i in kinks if branches.sites[i].follows_layer(x))
        for x in (marks, (True,) * len(marks))
    )
    units = fitted if branches.size(fitted) > FEW_KINKS else ()
    units = layered if branches.size(layered) > _MOST_AFTER_MATRICES else units
    others = branches.size(kinks) - branches.size(units)
    return kinks if others > _MOST_LOCATED else units


def warn_of_missed_sites(form: Form, direction: Inputs) -> None:
    """For the form's derivative along one more direction."""
    # With fixed steps, a gradient is plainly that of the number returned.
    if form.order or form.problem.stepping.adaptive:
        marks = _marks([*form.slots[1:], direction])
        warn_of_kinks(form.problem.field, form.order + 1, marks, _obstacle(form))


def warn_of_steep_switches(form: Form) -> None:
    """Of those that the form moves, and whose kinks it does not resolve."""
    leaps, cliffs = form.tape.leaps, form.tape.cliffs
    if leaps is None and cliffs is None:
        return
    problem, marks = with_crossings(form).problem, _marks(form.slots[1:])
    branches, crossings = branches_of(problem.field), problem.crossings
    resolved = {
        branches.sites[i].operation for i in (*crossings.located, *crossings.blended)
    }
    if leaps is not None:
        named = warn_of_leaps(
            problem,
            leaps,
            lambda x: x.moves(marks) and x.operation not in resolved,
            form.order,
        )
        cliffs = None if cliffs is None else cliffs & ~named[..., None]
    if cliffs is not None:
        kinks = branches.where(lambda x: STATE in x.sources and x.continuous)
        warn_of_cliffs(cliffs, set(kinks) <= set(crossings.located))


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
