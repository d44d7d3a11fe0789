"""The initial value problem y' = F(t, y, θ) that every pass works on."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .flatten import Field, flat_field, pack
from .stepping import Stepping

States = Literal["auto", "reverse", "stored"]


class Inputs(NamedTuple):
    """All that a solve can be differentiated in.

    A direction in this space is an `Inputs` too, with None for the fixed leaves.
    """

    y0: Any
    ts: Any
    """The start time, then the output times. They never decrease."""
    params: tuple[Any, ...]


class Problem(eqx.Module):
    """A solve as a pytree of real arrays."""

    inputs: Inputs
    stepping: Stepping
    field: Field = eqx.field(static=True)
    states: States = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    @property
    def dtype(self) -> Any:
        return self.inputs.ts.dtype

    def rate(self, t: Array, y: PyTree) -> PyTree:
        """F(t, y) at the problem's own parameters."""
        return self.field(t, y, self.inputs.params)

    def free(self, like: tuple[Any, ...]) -> tuple[Any, ...]:
        """The parameters, with None wherever `like` has None."""
        pairs = zip(self.inputs.params, like, strict=True)
        return tuple(None if mark is None else param for param, mark in pairs)

    def marked(self, like: Inputs) -> Inputs:
        """The initial state and the parameters, with None wherever `like` has None."""
        y0 = None if like.y0 is None else self.inputs.y0
        return Inputs(y0, None, self.free(like.params))

    def rate_at(self, t: Array, y: PyTree, free: tuple[Any, ...]) -> PyTree:
        """F(t, y) with `free` in place of some parameters."""
        return self.field(t, y, eqx.combine(free, self.inputs.params))

    def with_inputs(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, inputs=self.inputs._replace(**changes))

    def with_stepping(self, **changes: Any) -> "Problem":
        return dataclasses.replace(
            self, stepping=dataclasses.replace(self.stepping, **changes)
        )


def make_problem(
    rate: Callable[[Array, PyTree], PyTree],
    y0: PyTree,
    ts: Float[Array, " times"],
    stepping: Stepping,
    *,
    states: States,
    throw: bool,
) -> Problem:
    """Flatten the state and lift all that `rate(t, y)` closes over into parameters."""
    dtype = stepping.rtol.dtype
    field, params = flat_field(rate, ts[0], y0, dtype)
    inputs = Inputs(pack(y0, dtype), ts.astype(dtype), params)
    return Problem(inputs, stepping, field, states, throw)


def working_dtype(y0: PyTree, ts: Array) -> Any:
    """The real dtype that holds both the state and the times."""
    leaves = [*jax.tree.leaves(y0), ts]
    return max((jnp.finfo(x.dtype).dtype for x in leaves), key=lambda d: d.itemsize)


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Refuse a value that the `Literal` type `choices` does not list."""
    if value not in get_args(choices):
        options = ", ".join(map(repr, get_args(choices)))
        raise ValueError(f"Unknown {name}={value!r}. Choose one of {options}.")
