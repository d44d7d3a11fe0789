"""Columns of the Hessian that share their steps, and so an implicit step's inverses.

The path is lifted along all the directions at once. A column is then the derivative of
the costate pass along one of them.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._problem.problem import Inputs, Problem
from .._solve.failures import check_finite, report
from .._solve.lifting import lift_function
from .._solve.replay import Path, backwards
from .._solve.tape import Tape
from .._solve.windows import Window
from .costate import at_end, at_start, cross, in_lanes


def shared_columns(
    problem: Problem,
    tape: Tape,
    cotangents: Array,
    directions: Inputs,
    marks: Inputs,
    rank: int,
) -> Inputs:
    """∇²Ψ v in the marked inputs. The v are stacked after the batch axes."""
    sides = marks, jax.tree.map(lambda _: True, directions)
    path = Path(problem, tape, [directions], False, sides, stacked=True)
    each = partial(in_lanes, path, cotangents, rank)
    start = each(partial(_lifted, partial(at_end, count=1)))
    carry, status, t = backwards(path, rank, partial(each, _cross), start)
    columns = each(partial(_lifted, at_start), carry)[1]
    columns = jax.tree.map(lambda x: x.squeeze(rank + 1), columns)
    status = check_finite(status, columns, rank)
    return report(columns, status, t, "Hessian pass", problem)


def _cross(path: Path, cotangents: Array, window: Window, carry: PyTree) -> PyTree:
    def of_states(
        path: Path, cotangents: Array, states: PyTree, carry: PyTree
    ) -> PyTree:
        steps = type(window.steps)(window.steps.span, *states)
        return cross(path, cotangents, window._replace(steps=steps), carry)

    states, changes = zip(*window.steps[1:], strict=True)
    changes = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), changes)
    return _lifted(of_states, path, cotangents, (states, changes), carry)


def _lifted(
    fn: Callable[..., PyTree], path: Path, cotangents: Array, *pairs: PyTree
) -> PyTree:
    """A function of the plain path, and its derivatives along this one's directions."""

    def of_inputs(_: None, inputs: Inputs, *states: PyTree) -> PyTree:
        problem = dataclasses.replace(path.problem, inputs=inputs)
        plain = dataclasses.replace(path, problem=problem, directions=[])
        return (fn(plain, cotangents, *states),), None

    lifted = lift_function(of_inputs, path.directions[0], stacked=True)
    return lifted(None, path.problem.inputs, *pairs)[0][0]
