"""Evaluate a form of a matrix state as that of a batch of solves, one for each row.

A dense pass takes D derivatives of the whole field at each stage. If the rows do not
meet, it need only take a row's few, and finds the field's layers.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.problem import Inputs, Problem
from .._solve.tape import Tape
from .._tracing.closures import Traced
from .._tracing.inlining import needed, variables
from .._tracing.separable import Separated, separated, unflattened
from .form import Form

# With fewer directions, a pass for each costs little anyway.
_FEWEST_DIRECTIONS = 8


def block_size(form: Form, directions: int) -> int:
    """That of a row, if the form is best taken row by row. Else that of the state."""
    problem, dim = form.problem, form.tape.ys.shape[-1]
    dense = directions >= max(min(dim, form.inputs / 4), _FEWEST_DIRECTIONS)
    plain = form.options.method == "auto" and form.order <= 2 and not form.timed
    whole = form.tape.window is not None
    if not (dense and plain and whole and _rows_keep_the_steps(problem)):
        return dim
    found = separated(problem.field)
    return dim if found is None else sum(found.sizes)


def blocks(form: Form, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of the state, its block of that size, and its place in that."""
    dim = form.tape.ys.shape[-1]
    order = _Rows(form).found.places.ravel() if size < dim else np.arange(dim)
    return np.divmod(np.argsort(order), size)


def by_blocks(form: Form, ys: Array, size: int) -> Float[Array, "*outputs #dim size"]:
    """For each entry of these states, all those of its block."""
    if size == ys.shape[-1]:
        return ys[..., None, :]
    return ys[..., _Rows(form).found.places[blocks(form, size)[0]]]


def _rows_keep_the_steps(problem: Problem) -> bool:
    """Steps that are not adaptive are found again, so no state may have placed them."""
    stepping = problem.stepping
    follows = stepping.adaptive or not _reads_the_state(stepping.controller.adapt)
    recorded = problem.explicit_tableau and problem.states != "reverse"
    return follows and recorded and stepping.stretches is None


def _reads_the_state(adapt: Traced) -> bool:
    eqns, states = adapt.jaxpr.eqns, adapt.jaxpr.invars[len(adapt.dtypes) + 2 :][:3]
    read = (x for eqn in needed(eqns, adapt.jaxpr.outvars) for x in eqn.invars)
    return not set(states).isdisjoint(variables(read))


def row_by_row(
    evaluate: Callable[..., PyTree], form: Form, *curvature: Array
) -> PyTree:
    """`evaluate(form, *curvature)`. A curvature's blocks must be the rows."""
    rows = _Rows(form)
    split = rows.outputs if form.open == 0 else rows.direction
    result = evaluate(in_rows(form), *(rows.outputs(x) for x in curvature))
    return jax.linear_transpose(split, form.like)(result)[0]


def in_rows(form: Form) -> Form:
    """With a last batch axis over the rows."""
    rows = _Rows(form)

    def slot(index: int, value: PyTree) -> PyTree:
        split = rows.direction if index else rows.outputs
        return jax.eval_shape(split, value) if index == form.open else split(value)

    slots = tuple(slot(*pair) for pair in enumerate(form.slots))
    problem, tape = rows.problem(form.problem), rows.tape(form.tape)
    return dataclasses.replace(
        form, problem=problem, tape=tape, slots=slots, rank=form.rank + 1
    )


class _Rows:
    def __init__(self, form: Form) -> None:
        found = separated(form.problem.field)
        assert found is not None
        self.found, self.rank = found, form.rank

    def shared(self, tree: PyTree) -> PyTree:
        return jax.tree.map(partial(jnp.expand_dims, axis=self.rank), tree)

    def state(self, x: Array | None, axis: int = 0) -> Array | None:
        """Split an axis of a lane's array."""
        if x is None or x.ndim == self.rank:
            return self.shared(x)
        (_, rows, sizes, last), axis = self.found, axis + self.rank
        leaves = jax.lax.split(x, [rows * size for size in sizes], axis)
        leaves = [unflattened(leaf, rows, last, axis) for leaf in leaves]
        return jnp.moveaxis(jnp.concatenate(leaves, axis + 1), axis, self.rank)

    def outputs(self, x: Array) -> Any:
        return self.state(x, 1)

    def direction(self, inputs: Inputs, index: Array | None = None) -> Inputs:
        shared = self.shared(inputs)
        return shared._replace(y0=self.state(inputs.y0), params=(*shared.params, index))

    def problem(self, whole: Problem) -> Problem:
        index = jnp.arange(self.found.rows, dtype=jnp.int32)[(None,) * self.rank]
        inputs, problem = self.direction(whole.inputs, index), self.shared(whole)
        controller = problem.stepping.controller
        adapt = _ForARow(controller.adapt, self.found)
        return dataclasses.replace(
            problem, inputs=inputs, field=self.found.field, own_steps=None
        ).with_stepping(
            state_atol=self.state(whole.stepping.state_atol),
            controller=dataclasses.replace(controller, adapt=adapt),
        )

    def tape(self, whole: Tape) -> Tape:
        """Only its mesh, along which each row records its own steps."""
        kept = {x: getattr(whole, x) for x in ("mesh", "reached", "status")}
        parts: Any = dict.fromkeys(Tape._fields) | self.shared(kept)
        return Tape(**parts | {"ys": self.outputs(whole.ys)})


@dataclasses.dataclass(frozen=True)
class _ForARow:
    """The controller, which judges a row as if all rows were like it."""

    adapt: Callable[..., Any]
    found: Separated

    def __call__(self, t0: Array, t1: Array, *rest: Any) -> Any:
        _, rows, sizes, last = self.found
        copied = jnp.repeat if last else jnp.tile
        parts = (jax.lax.split(x, sizes) for x in rest[:3])
        states = (jnp.hstack([copied(x, rows) for x in each]) for each in parts)
        return self.adapt(t0, t1, *states, *rest[3:])
