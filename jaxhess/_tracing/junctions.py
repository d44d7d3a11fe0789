"""The junctions of a field: the operations in which parameters meet the state.

Parameters act on the rate through these alone. So the cotangents of their results give
the gradient, and a dense layer's is one matrix product over all stages.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from .interpret import apply, interpret

# A product over fewer entries is too cheap to be worth a sketch.
_LONG = 32


class _Tagged(NamedTuple):
    """A value that depends on the state, or else on the free parameters."""

    value: Array
    of_state: bool
    whole: bool = False
    """Whether it is a parameter itself, or its transpose."""


class Junctions:
    """Those of F(t, y, θ), in the parameters that `marks` has no None for."""

    def __init__(
        self, field: Callable[..., Array], t: PyTree, y: Array, params: Any, marks: Any
    ) -> None:
        self.traced, self.marks = jax.make_jaxpr(field)(t, y, params), marks
        shapes = jax.eval_shape(self.results, t, y, params)
        self.zeros = jax.tree.map(jnp.zeros_like, shapes)

    def results(
        self, t: PyTree, y: Array, params: PyTree, sketch: bool = False
    ) -> list[Array]:
        """Each junction's result, whose derivative leaves the state's side fixed.

        In a `sketch`, a wide layer's W x becomes (W v)(v·x), for a fixed irregular v.
        That gradient takes no matrix product, and has rows of about the true size.
        """
        found = []

        def collect(x: Array) -> Array:
            found.append(x)
            return jax.lax.stop_gradient(x)

        self._evaluate(t, y, params, collect, sketch)
        return found

    def shifted(
        self, t: PyTree, params: PyTree, y: Array, shifts: list[Array]
    ) -> Array:
        """F, with a shift added to each junction's result."""
        remaining = iter(shifts)
        return self._evaluate(t, y, params, lambda x: x + next(remaining))

    def _evaluate(
        self,
        t: PyTree,
        y: Array,
        params: PyTree,
        visit: Callable[[Array], Array],
        sketch: bool = False,
    ) -> Array:
        def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
            tags = [x for x in operands if isinstance(x, _Tagged)]
            sides, whole = {x.of_state for x in tags}, any(x.whole for x in tags)
            outputs = apply(eqn, map(_plain, operands))
            if len(sides) == 2 and sketch and whole and _is_wide_layer(eqn):
                visit(_sketched(eqn, *map(_plain, operands)))
                outputs = jax.lax.stop_gradient(outputs)
            elif len(sides) == 2:
                outputs = [visit(x) if eqx.is_inexact_array(x) else x for x in outputs]
            whole &= eqn.primitive.name == "transpose"
            return [_Tagged(x, any(sides), whole) if tags else x for x in outputs]

        pairs = zip(params, self.marks, strict=True)
        tagged = [x if mark is None else _Tagged(x, False, True) for x, mark in pairs]
        arguments = [*jax.tree.leaves(t), _Tagged(y, True), *tagged]
        [rate] = interpret(self.traced, arguments, rule)
        stateless = isinstance(rate, _Tagged) and not rate.of_state
        return visit(rate.value) if stateless else _plain(rate)


def _is_wide_layer(eqn: Any) -> bool:
    if eqn.primitive.name != "dot_general":
        return False
    (axes, _), (batch, _) = eqn.params["dimension_numbers"]
    a, b, result = (x.aval for x in eqn.invars + eqn.outvars)
    alike = a.dtype == b.dtype == result.dtype and jnp.issubdtype(a.dtype, jnp.floating)
    wide = len(axes) == 1 and min(a.shape[axes[0]], result.size) >= _LONG
    return alike and wide and not batch


def _sketched(product: JaxprEqn, a: Array, b: Array) -> Array:
    [i], [j] = product.params["dimension_numbers"][0]
    rng, length = np.random.default_rng(0), a.shape[i]
    v = rng.choice([-1, 1], length) * rng.uniform(0.5, 1.5, length) / length**0.25
    left, right = (
        jnp.tensordot(x, v.astype(x.dtype), (k, 0)) for x, k in [(a, i), (b, j)]
    )
    return jnp.tensordot(left, right, 0)


def _plain(x: Any) -> Array:
    return x.value if isinstance(x, _Tagged) else x
