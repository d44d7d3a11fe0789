"""A function as it reads now: its jaxpr, and the arrays that it closes over.

`jax.jit` freezes globals and attributes at the first call. A `Program` is traced anew
each time, and as an argument of a jitted function it compiles only if it has changed.
"""

import contextvars
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
from jaxtyping import Array, PyTree

from .fingerprints import Keyed, fingerprint
from .interpret import opened

_this_trace: contextvars.ContextVar[object] = contextvars.ContextVar(
    "trace", default=None
)


class Program(eqx.Module):
    consts: list[Array]
    code: Keyed = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> Any:
        """Only the arrays among the arguments count. The rest was traced in."""
        jaxpr, tree, others = self.code.value
        arrays = filter(eqx.is_array, jax.tree.leaves(args))
        results = iter(jax.core.eval_jaxpr(jaxpr, [], *self.consts, *arrays))
        return tree.unflatten(next(results) if x is None else x for x in others)

    def to_order(self, order: int) -> "Program":
        code = self.code.value
        return Program(self.consts, Keyed(fingerprint(code, order), code))


def stage(fn: Callable[..., Any], *args: PyTree, order: int = 3) -> Program:
    """Trace `fn`, which may later be differentiated up to `order` times."""
    entry = _this_trace.set(_this_trace.get() or object())
    try:
        traced, shapes, static = eqx.filter_make_jaxpr(fn)(*args)
    finally:
        _this_trace.reset(entry)
    leaves, tree = jax.tree.flatten(eqx.combine(shapes, static))
    others = tuple(None if isinstance(x, jax.ShapeDtypeStruct) else x for x in leaves)
    code = opened(traced), tree, others
    return Program(list(traced.consts), Keyed(fingerprint(code, order), code))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Retracer:
    """An empty pytree. A jitted function that takes it is retraced in each `stage`."""

    def tree_flatten(self) -> tuple[tuple[()], object]:
        return (), _this_trace.get()

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "Retracer":
        return cls()
