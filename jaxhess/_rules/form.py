"""A solve's derivative of any order, as one multilinear form.

For outputs Φ(x), the n-th derivative pairs a cotangent c with n directions:

    c · Φ⁽ⁿ⁾(x)[v₁, …, vₙ]

A `Form` leaves one of these slots open, and stands for the array that would go with it.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array, PyTree

from .._problem.flatten import size_of
from .._problem.problem import Inputs, Problem
from .._solve.batches import batch_shape, unbatched
from .._solve.tape import Tape
from .options import Options


class Form(eqx.Module):
    """Every array has `rank` leading batch axes, as described in `batches`."""

    problem: Problem
    tape: Tape
    """It holds Φ(x), whose derivatives are accounted for through x."""
    slots: tuple[Any, ...]
    """c, then the directions. The open slot holds shapes in place of arrays."""
    open: int = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    options: Options = eqx.field(static=True)
    differentiated: bool = eqx.field(static=True, default=False)
    """Whether it is on the way to a higher derivative."""

    @property
    def order(self) -> int:
        return len(self.slots) - 1

    @property
    def like(self) -> PyTree:
        """The shapes of the result."""
        return self.slots[self.open]

    @property
    def directions(self) -> list[Inputs]:
        """The directions that are given."""
        return [slot for i, slot in enumerate(self.slots) if i not in (0, self.open)]

    @property
    def inputs(self) -> int:
        """How many inputs of one lane the directions may move."""
        return size_of(eqx.combine(*unbatched(self.slots[1:], self.rank)))

    @property
    def timed(self) -> bool:
        return any(slot.timed for slot in self.slots[1:])

    def with_slot(self, index: int, value: PyTree, **changes: Any) -> "Form":
        """Replace a slot or, one past the last, add a direction."""
        slots = (*self.slots[:index], value, *self.slots[index + 1 :])
        return dataclasses.replace(self, slots=slots, **changes)

    def arrays(self) -> "Form":
        """The form without its open slot, so that all leaves are arrays."""
        return self.with_slot(self.open, None)


@dataclasses.dataclass(frozen=True)
class Layout:
    """All of a form but its arrays, in a hashable shape."""

    operands: Any
    result: Any
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    def __repr__(self) -> str:
        form = self.fill([None] * self.operands.num_leaves)
        return f"order {form.order}, slot {form.open} open"

    @property
    def avals(self) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in self.shapes]

    def fill(self, operands: Any) -> Form:
        # Outside `jit`, JAX hands Python's own numbers to the rules.
        form = self.operands.unflatten(
            jnp.asarray(x) if isinstance(x, int | float) else x for x in operands
        )
        return form.with_slot(form.open, self.result.unflatten(self.shapes))


def split(form: Form) -> tuple[list[Array], Layout]:
    operands, tree = jax.tree.flatten(form.arrays())
    shapes, result = jax.tree.flatten(form.like)
    return operands, Layout(tree, result, tuple(shapes))


def with_batch_axis(
    operands: Any, axes: Any, layout: Layout
) -> tuple[list[Array], Layout]:
    """For a batching rule. The form's own operands are the last."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    operands = [
        jnp.expand_dims(x, 0) if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs
    ]
    form = layout.fill(operands[-layout.operands.num_leaves :])
    like = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), form.like
    )
    return operands, split(form.with_slot(form.open, like, rank=form.rank + 1))[1]


def widest_axis(form: Form, *fixed: PyTree) -> tuple[int | None, int]:
    """The longest batch axis that the solve and `fixed` share and no result sums."""
    shared = batch_shape((form.problem, form.tape, fixed), form.rank)
    results = jax.tree.leaves(form.like)
    sizes = [
        min(x.shape[axis] for x in results) if shared[axis] == 1 else 1
        for axis in range(form.rank)
    ]
    size = max(sizes, default=1)
    return (sizes.index(size), size) if size > 1 else (None, 1)


def without_zeros(tangents: Any) -> list[Array | None]:
    """None for symbolic zeros, and for the tangents of integers."""
    return [
        None
        if isinstance(x, ad.Zero) or jax.typeof(x).dtype == jax.float0
        else jnp.asarray(x)
        for x in tangents
    ]
