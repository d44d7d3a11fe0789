"""What the passes need to know of a diffrax solver, and how they adapt it."""

from typing import Any, get_origin

import diffrax
import equinox as eqx
import jax
import optimistix as optx
from jaxtyping import Array, PyTree

Solver = diffrax.AbstractSolver


def tableau_of(solver: Solver) -> diffrax.ButcherTableau | None:
    """The explicit or ESDIRK tableau that is all there is to the solver, if any."""
    if type(solver).step is not diffrax.AbstractRungeKutta.step:
        return None
    tableaus: Any = getattr(solver, "tableau", None)
    # Of an implicit-explicit pair, the implicit half takes the whole field.
    tableau = max(getattr(tableaus, "tableaus", [tableaus]), key=lambda t: t.implicit)
    if tableau.implicit and not (tableau.fsal and len(set(tableau.a_diagonal)) == 2):
        return None
    return tableau


def takes_split_field(solver: Solver) -> bool:
    """Whether the solver wants an explicit and an implicit term, as KenCarp does."""
    return get_origin(solver.term_structure) is diffrax.MultiTerm


def for_flat_states(solver: Solver) -> Solver:
    """A hashable solver for one vector, which is never differentiated."""

    def strip(finder: Any) -> Any:
        rtol, atol = (
            tol if isinstance(tol, int | float) else None
            for tol in (finder.rtol, finder.atol)
        )
        return _replace(finder, rtol=rtol, atol=atol, norm=optx.rms_norm)

    def plain_loop(runge_kutta: Any) -> Any:
        return _replace(runge_kutta, scan_kind="lax")

    # Costates and Hessians have no split into positions and momenta.
    solver = _map_instances(lambda _: diffrax.Heun(), solver, diffrax.SemiImplicitEuler)
    solver = _map_instances(strip, solver, optx.AbstractRootFinder)
    return _map_instances(plain_loop, solver, diffrax.AbstractRungeKutta)


def for_derivatives(solver: Solver) -> Solver:
    """Only an ESDIRK step keeps a gradient's entries out of its Newton matrix."""
    implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    if implicit and tableau_of(solver) is None:
        return for_flat_states(diffrax.Kvaerno3())
    return solver


def with_tolerances(solver: Solver, rtol: Array, atol: Array) -> Solver:
    """Put back the tolerances that `for_flat_states` took out."""

    def fill(finder: Any) -> Any:
        return _replace(
            finder,
            rtol=rtol if finder.rtol is None else finder.rtol,
            atol=atol if finder.atol is None else finder.atol,
        )

    return _map_instances(fill, solver, optx.AbstractRootFinder)


def _map_instances(fn: Any, tree: PyTree, cls: type) -> PyTree:
    def matches(node: Any) -> bool:
        # Not isinstance, by which a wrapped solver passes for the one that it wraps.
        return cls in type(node).__mro__

    return jax.tree.map(lambda x: fn(x) if matches(x) else x, tree, is_leaf=matches)


def _replace(module: Any, **changes: Any) -> Any:
    return eqx.tree_at(
        lambda m: [getattr(m, name) for name in changes],
        module,
        list(changes.values()),
        is_leaf=lambda x: x is None,
    )
