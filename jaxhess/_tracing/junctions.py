"""The junctions of a field: the operations in which parameters meet the state.

Parameters act on the rate through these alone. So the cotangents of their results give
the gradient, and a dense layer's is one matrix product over all stages.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from .interpret import apply, interpret


class _Tagged(NamedTuple):
    """A value that depends on the state, or else on the free parameters."""

    value: Array
    of_state: bool


class Junctions:
    """Those of F(t, y, θ), in the parameters that `marks` has no None for."""

    def __init__(
        self, field: Callable[..., Array], t: Array, y: Array, params: Any, marks: Any
    ) -> None:
        self.traced, self.marks = jax.make_jaxpr(field)(t, y, params), marks
        shapes = jax.eval_shape(self.results, t, y, params)
        self.zeros = jax.tree.map(jnp.zeros_like, shapes)

    def results(self, t: Array, y: Array, params: PyTree) -> list[Array]:
        """Each junction's result, whose derivative leaves the state's side fixed."""
        found = []

        def collect(x: Array) -> Array:
            found.append(x)
            return jax.lax.stop_gradient(x)

        self._evaluate(t, y, params, collect)
        return found

    def shifted(self, t: Array, params: PyTree, y: Array, shifts: list[Array]) -> Array:
        """F, with a shift added to each junction's result."""
        remaining = iter(shifts)
        return self._evaluate(t, y, params, lambda x: x + next(remaining))

    def _evaluate(
        self, t: Array, y: Array, params: PyTree, visit: Callable[[Array], Array]
    ) -> Array:
        def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
            sides = {x.of_state for x in operands if isinstance(x, _Tagged)}
            outputs = apply(eqn, map(_plain, operands))
            if len(sides) == 2:
                outputs = [visit(x) if eqx.is_inexact_array(x) else x for x in outputs]
            return [_Tagged(x, any(sides)) for x in outputs] if sides else outputs

        pairs = zip(params, self.marks, strict=True)
        tagged = [x if mark is None else _Tagged(x, False) for x, mark in pairs]
        [rate] = interpret(self.traced, [t, _Tagged(y, True), *tagged], rule)
        stateless = isinstance(rate, _Tagged) and not rate.of_state
        return visit(rate.value) if stateless else _plain(rate)


def _plain(x: Any) -> Array:
    return x.value if isinstance(x, _Tagged) else x
