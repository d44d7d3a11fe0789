"""Gather a jaxpr's small operations into as few calls as its large ones allow."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params, new_jaxpr_eqn

from .inlining import variables, with_bodies

Views = dict[Any, JaxprEqn]
"""The operations that only rearrange an array or make a constant, by their results."""

# XLA folds these into what reads them, so each side of a call gets its own copy.
_VIEWS = """broadcast_in_dim convert_element_type iota reshape slice squeeze
    stop_gradient transpose"""


def grouped(is_small: Callable[[JaxprEqn], bool], call: Primitive, jaxpr: Any) -> Any:
    """An equivalent jaxpr, in which `call` holds each group as its `jaxpr`."""
    views = _views(is_small, jaxpr.eqns)
    ranked, backwards = _by_rank(is_small, jaxpr.eqns, views), []
    wanted = set(_sources(jaxpr.outvars, views))
    for rank in sorted(ranked, reverse=True):
        eqns = ranked[rank]
        reads = _sources((x for eqn in eqns for x in eqn.invars), views)
        if rank % 2 or len(jaxpr.eqns) == 1:
            inside = partial(grouped, is_small, call)
            backwards += (with_bodies(inside, eqn) for eqn in eqns[::-1])
        else:
            made = dict.fromkeys(x for eqn in eqns for x in eqn.outvars)
            inputs = [x for x in reads if x not in made]
            outputs = [x for x in made if x in wanted]
            group = _like(jaxpr, inputs, outputs, _with_views(eqns, [], views))
            params = {"jaxpr": group}
            backwards.append(new_jaxpr_eqn(inputs, outputs, call, params, frozenset()))
        wanted.update(reads)
    return jaxpr.replace(eqns=_with_views(backwards[::-1], jaxpr.outvars, views))


def _views(is_small: Callable[[JaxprEqn], bool], eqns: list[JaxprEqn]) -> Views:
    views, constants = {}, set()
    for eqn in eqns:
        view = eqn.primitive.name in _VIEWS.split()
        folds = view or (is_small(eqn) and not any(jaxprs_in_params(eqn.params)))
        if folds and constants.issuperset(variables(eqn.invars)):
            constants.update(eqn.outvars)
        if view or not constants.isdisjoint(eqn.outvars):
            views.update(dict.fromkeys(eqn.outvars, eqn))
    return views


def _by_rank(
    is_small: Callable[[JaxprEqn], bool], eqns: list[JaxprEqn], views: Views
) -> dict[int, list[JaxprEqn]]:
    """Large operations come as early as they can, at odd ranks.

    Small ones come as late as they can, at even ranks, where XLA can fuse them with
    what reads them.
    """
    made, earliest, last_effect = {}, [], 0
    for eqn in (x for x in eqns if views.keys().isdisjoint(x.outvars)):
        reads = _sources(eqn.invars, views)
        rank = max([last_effect * bool(eqn.effects), *(made.get(x, 0) for x in reads)])
        rank += rank % 2 == is_small(eqn)
        last_effect = rank if eqn.effects else last_effect
        made.update(dict.fromkeys(eqn.outvars, rank))
        earliest.append((eqn, reads, rank))

    last = max((rank for *_, rank in earliest if rank % 2 == 0), default=0)
    ranked, due = defaultdict(list), defaultdict(lambda: last)
    for eqn, reads, rank in reversed(earliest):
        rank = rank if rank % 2 else min(due[x] for x in eqn.outvars)
        due.update({x: min(rank - rank % 2, due[x]) for x in reads})
        ranked[rank].append(eqn)
    return {rank: part[::-1] for rank, part in ranked.items()}


def _sources(atoms: Iterable[Any], views: Views) -> dict[Any, None]:
    """The variables that these are, or are views of, in a fixed order."""
    found = {}
    for x in variables(atoms):
        found |= _sources(views[x].invars, views) if x in views else {x: None}
    return found


def _with_views(eqns: list[JaxprEqn], results: Any, views: Views) -> list[JaxprEqn]:
    """Each view is put before the first operation that reads it."""
    ordered, present = [], set()

    def provide(atoms: Any) -> None:
        for x in variables(atoms):
            if x in views and x not in present:
                present.update(views[x].outvars)
                provide(views[x].invars)
                ordered.append(views[x])

    for eqn in eqns:
        provide(eqn.invars)
        ordered.append(eqn)
    provide(results)
    return ordered


def _like(jaxpr: Any, inputs: list[Any], outputs: list[Any], eqns: Any) -> Any:
    return jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=outputs,
        eqns=eqns,
        effects=frozenset(),
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
