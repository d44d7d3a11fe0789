"""The memory and the work that a running program has used, against their limits."""

import gc
import math
import weakref
from collections.abc import Mapping, Sequence

from ._errors import Fault
from ._settings import figure
from ._values import Tensor

# The limit on a program's operations already bounds the sum of smaller tensors.
_LEAST_WATCHED = 64


class Budget:
    def __init__(self, settings: Mapping[str, float]) -> None:
        self.settings, self.spent = settings, 0.0
        self._held, self._owners = 0, set[int]()

    @property
    def room(self) -> float:
        return self.settings["&max_entries"] - self._held

    def reserve(self, shape: Sequence[int], work: float = 3) -> None:
        """Before making a tensor, with so much work for each entry."""
        entries = math.prod(max(n, 1) for n in shape)
        self.require_room(entries, f"A tensor of shape {tuple(shape)}")
        self.spend(work * entries, "This operation")

    def require_room(self, entries: float, what: str) -> None:
        if entries > self.room:
            gc.collect()
        if entries > self.room:
            self._refuse(
                "&max_entries",
                self._held + entries,
                f"{what} passes the limit on memory: the program would hold "
                f"{figure(self._held + entries)} entries",
                "Use smaller or fewer tensors",
            )

    def require_work(self, work: float, what: str) -> None:
        if (total := self.spent + work) > self.settings["&max_work"]:
            self._refuse(
                "&max_work",
                total,
                f"{what} passes the limit on work: the program would do "
                f"{figure(total)} operations",
                "Make the problem smaller",
            )

    def spend(self, work: float, what: str) -> None:
        self.require_work(work, what)
        self.spent += work

    def hold(self, tensor: Tensor) -> Tensor:
        """Count its memory, which views share, until that is freed."""
        owner = tensor
        while hasattr(getattr(owner, "base", None), "size"):
            owner = owner.base
        if owner.size >= _LEAST_WATCHED and id(owner) not in self._owners:
            self._owners.add(id(owner))
            self._held += owner.size
            weakref.finalize(owner, self._release, id(owner), owner.size)
        return tensor

    def _release(self, owner: int, entries: int) -> None:
        self._owners.remove(owner)
        self._held -= entries

    def _refuse(self, name: str, needed: float, cause: str, remedy: str) -> None:
        raise Fault(
            f"{cause}, and `{name}` is {figure(self.settings[name])}. {remedy}, or "
            f"raise the limit by a line above, such as `{name} = {figure(2 * needed)}`."
        )
