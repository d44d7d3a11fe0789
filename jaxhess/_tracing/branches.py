"""A field with its branches in view: which it takes, and how near each is to ending."""

import functools
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .closures import Traced, from_real
from .flat import Flat
from .interpret import apply
from .sites import Site, find_sites
from .slants import find_slants
from .suspects import may_hide_jumps
from .switches import Hinge, Switch, hinge, switch
from .timetable import Timetable, with_stops
from .tracebacks import own_tracebacks
from .twins import Twins

FEW_KINKS = 8
"""With more entries, as in a network, a step for each kink would cost too much."""


class Reading(NamedTuple):
    rate: Float[Array, " dim"]
    modes: Float[Array, " entries"]
    """Those that each site would choose, after any that are held before it."""
    margins: Float[Array, "2 entries"]


class Branches:
    """The sites of F(t, y, params). Some are chosen by a tuple of their indices."""

    @own_tracebacks()
    def __init__(self, field: Traced) -> None:
        self.flat, self._dtypes = Flat(field.jaxpr), field.dtypes
        self.sites = with_stops(self.flat, find_sites(self.flat, len(field.dtypes)))
        self.slants = find_slants(self.flat, len(field.dtypes), self.sites)
        self.timetable = Timetable(self.flat, field.dtypes, self.sites, self.slants)
        self._jaxpr = field.jaxpr
        self.read = jax.jit(self._read, static_argnums=0)
        self.levels = jax.jit(self._levels, static_argnums=0)

    @functools.cached_property
    def twins(self) -> Twins:
        return Twins(self.flat, self.sites)

    @functools.cached_property
    def may_hide_jumps(self) -> bool:
        return may_hide_jumps(self._jaxpr, self.flat, self.sites)

    def where(self, test: Any) -> tuple[int, ...]:
        """The sites that can be located, and that pass the test."""
        return tuple(i for i, x in enumerate(self.sites) if x.locatable and test(x))

    def size(self, chosen: tuple[int, ...]) -> int:
        return sum(self.sites[i].size for i in chosen)

    def entries(
        self, chosen: tuple[int, ...], test: Any
    ) -> Bool[np.ndarray, " entries"]:
        """Whether each entry's site passes the test."""
        sites = [self.sites[i] for i in chosen]
        return np.repeat(
            np.array(list(map(test, sites)), bool), [x.size for x in sites]
        )

    def _read(
        self, chosen: tuple[int, ...], t: Array, y: Array, params: Any, held: Any = None
    ) -> Reading:
        """The field in the `held` modes. Where they are NaN, the sites choose."""
        modes, margins, free = [], [], held is None
        held = jnp.zeros(self.size(chosen)) if free else held

        def visit(site: Site, values: dict[int, Any], held: Array, _: Any) -> Any:
            found = self._switch(site, values)
            own = jnp.nan_to_num(jax.lax.stop_gradient(found.mode))
            held = held.reshape(own.shape).astype(own.dtype)
            mode = own if free else jnp.where(jnp.isnan(held), own, held)
            modes.append(own.ravel().astype(y.dtype))
            margins.append(
                jnp.stack(found.margins(mode)).reshape(2, -1).astype(y.dtype)
            )
            return found.outputs(mode)

        rate = self.evaluate(chosen, t, y, params, held, visit)
        return Reading(rate, jnp.concatenate(modes), jnp.concatenate(margins, 1))

    def _levels(
        self, chosen: tuple[int, ...], t: Array, y: Array, params: Any
    ) -> Float[Array, " entries"]:
        """Those of hinges."""
        levels = []

        def visit(site: Site, values: dict[int, Any], *_: Any) -> None:
            levels.append(self.hinge(site, values).level.ravel().astype(y.dtype))

        self.evaluate(chosen, t, y, params, None, visit)
        return jnp.concatenate(levels)

    def places(self, t: Array, y: Array, params: Any) -> Float[Array, " entries"]:
        """Those of the slants."""
        wanted = (number for x in self.slants for number in x.values)
        values = self.flat.only(wanted, [*map(from_real, params, self._dtypes), t, y])
        return jnp.hstack(
            [jnp.ravel(x.place(values)).astype(y.dtype) for x in self.slants]
        )

    def evaluate(
        self,
        chosen: tuple[int, ...],
        t: Any,
        y: Any,
        params: Any,
        data: Any,
        visit: Any,
    ) -> Array:
        """`visit(site, values, its part of the data, rule)` gives a site's outputs."""
        sites = [self.sites[i] for i in chosen]
        starts = np.cumsum([0, *(site.size for site in sites)])
        visits = {x.operation: (x, i) for x, i in zip(sites, starts, strict=False)}

        def rule(index: int, values: dict[int, Any]) -> list[Array] | None:
            if index not in visits:
                return None
            site, start = visits[index]
            part = jax.tree.map(lambda x: x[start : start + site.size], data)
            return visit(site, values, part, rule)

        consts = map(from_real, params, self._dtypes)
        return jnp.asarray(self.flat.values([*consts, t, y], rule)[self.flat.result])

    def _switch(self, site: Site, values: dict[int, Any]) -> Switch:
        op = self.flat.operations[site.operation]
        if site.choice:
            return self.hinge(site, values).switch()
        return switch(op, [values[x] for x in op.inputs])

    def hinge(self, site: Site, values: dict[int, Any]) -> Hinge:
        op = self.flat.operations[site.operation]
        operands = [jnp.asarray(values[x]) for x in op.inputs]
        if site.choice is None:
            return hinge(op, operands)
        test, position, outcomes = site.choice

        def branch(outcome: float) -> Array:
            fixed = jnp.full_like(operands[position], outcome)
            return apply(
                op.eqn, [*operands[:position], fixed, *operands[position + 1 :]]
            )[0]

        level = functools.reduce(jnp.subtract, (values[x] for x in test.inputs))
        return Hinge(*jnp.broadcast_arrays(level, *map(branch, outcomes)))


_known: weakref.WeakKeyDictionary[Any, Branches] = weakref.WeakKeyDictionary()


def branches_of(field: Any) -> Branches:
    if field not in _known:
        _known[field] = Branches(field)
    return _known[field]
