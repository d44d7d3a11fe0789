"""Sites that turn at the same place, and so cannot be blended one by one."""

import itertools
from collections.abc import Iterable

from .continuity import meet_at
from .flat import Flat, Operation
from .powers import ROOTS
from .sites import LAYERS, Site
from .switches import COMPARISONS, HINGES

Path = dict[int, Site | None]
"""Operations by their indices, in order, with the site of each that is a guard."""


class Twins:
    def __init__(self, flat: Flat, sites: list[Site]) -> None:
        self._flat, self._sites = flat, sites
        hinges = {x.operation: i for i, x in enumerate(sites) if x.is_hinge}
        self._behind: dict[int, frozenset[int]] = {}
        """The hinges that reach each value, without a sum over their entries."""
        for index, op in enumerate(flat.operations):
            mixes = op.name in LAYERS or op.name.startswith("reduce")
            behind = frozenset() if mixes else self._reaching(op.inputs)
            own = {hinges[index]} if index in hinges else set()
            self._behind.update(dict.fromkeys(op.outputs, behind | own))

    def blendable(self) -> set[int]:
        """The hinges but those that need a step to end at them.

        Such a one lies under a power, whose slope may be infinite there, or makes the
        level of its twin, as in relu(relu(z)). Or else it has a twin that needs a step.
        """
        hinges = {i for i, site in enumerate(self._sites) if site.is_hinge}
        others = set(range(len(self._sites))) - hinges
        for op in self._flat.operations:
            if op.name in ROOTS:
                others |= self._reaching(op.inputs[:1])
        for i in hinges:
            inner = self._reaching(self._test(i).inputs)
            others |= {j for j in inner if self._together(i, j)}
        while others:
            hinges -= others
            others = {i for i in hinges if any(self._together(i, j) for j in others)}
        return hinges

    def from_guards(self, site: Site) -> Path:
        """The operations that lead from a choice's guards to it.

        A guard is a twin within a branch, as the inner `where` of `elu` is.
        """
        operations, index, path = self._flat.operations, self._sites.index(site), {}
        needed = set(operations[site.operation].inputs)
        guards = {i for i in self._reaching(needed) if self._together(index, i)}
        if not guards:
            return {}
        places = {self._sites[i].operation: self._sites[i] for i in guards}
        for place, op in reversed(list(enumerate(operations[: site.operation]))):
            if guards & self._reaching(needed.intersection(op.outputs)):
                path[place] = places.get(place)
                needed.update(op.inputs)
        return dict(sorted(path.items()))

    def _reaching(self, numbers: Iterable[int]) -> frozenset[int]:
        return frozenset().union(*(self._behind.get(x, ()) for x in numbers))

    def _test(self, index: int) -> Operation:
        site = self._sites[index]
        return (
            site.choice.test if site.choice else self._flat.operations[site.operation]
        )

    def _together(self, i: int, j: int) -> bool:
        pairs = itertools.product(_levels(self._test(i)), _levels(self._test(j)))
        return any(
            meet_at(self._flat, a, b) or meet_at(self._flat, b, a) for a, b in pairs
        )


def _levels(op: Operation) -> list[tuple[int, ...]]:
    """The pairs of values at whose meeting it turns. A single one meets zero."""
    if op.name == "clamp":
        return [op.inputs[:2], op.inputs[1:]]
    return [op.inputs] if op.name in (*COMPARISONS, *HINGES, "sign") else []
