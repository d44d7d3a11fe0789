"""Interpret a program on arrays."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._front.odeint import odeint
from .._tight_options import tight_options
from . import _arrays as arrays
from . import syntax as s
from ._checking import check_parsed
from ._errors import Fault, TcdError
from ._interpreter import Interpreter
from ._machine import Shift
from ._parsing import parse_leniently
from ._python_values import from_python, reporting, to_python
from ._ranks import Rank
from ._values import Tensor, Value, expect


def results(
    text: str | os.PathLike[str], inputs: dict[str, Any]
) -> Iterator[tuple[s.Statement, Any]]:
    """Check a program, then give the value of each definition and expression."""
    with reporting(None):
        values = {name: from_python(x, f"`{name}`") for name, x in inputs.items()}
    parsed = parse_leniently(text)
    if errors := check_parsed(parsed, values).errors:
        raise TcdError(errors)
    runner, foreign = _Runner(values), tuple(filter(callable, inputs.values()))
    for statement in parsed.statements:
        with reporting(statement.at):
            value = runner.execute(statement)
        if not isinstance(statement, s.Signature):
            yield statement, to_python(value, foreign)


class _Runner(Interpreter):
    def recover(self, fault: Fault) -> Value:
        raise fault

    def compute(self, node: s.Operation, operands: list[Tensor], rank: Rank) -> Tensor:
        return arrays.compute(node, operands)

    def index(self, operand: Tensor, indices: list[Any], rank: int) -> Tensor:
        return arrays.index(operand, indices)

    def differentiate(
        self, fun: Callable[[Shift], Tensor], like: Tensor, axis: int
    ) -> Tensor:
        # Under `jit` it is traced once, for its shape and for its derivative.
        shifted = jax.jit(lambda epsilon: fun(lambda value: epsilon + value))
        zero = jnp.zeros(like.shape)
        result = shifted.eval_shape(zero)
        arrays.require_room(result.shape + like.shape)
        jacobian = jax.jacrev if result.size < like.size else jax.jacfwd
        derivative = arrays.plain(jax.jit(jacobian(shifted))(zero))
        own = np.arange(like.ndim)
        moves = (own + result.ndim).tolist(), (own + axis).tolist()
        return arrays.library_for(derivative).moveaxis(derivative, *moves)

    def solve(
        self, field: Callable[[Tensor], Tensor], y: Tensor, t0: Tensor, t1: Tensor
    ) -> Tensor:
        def func(y: Tensor, t: Tensor) -> Tensor:
            if (rate := field(y)).shape != y.shape:
                raise Fault(
                    f"`ydot` gives {len(rate)} rates for {len(y)} entries of `y`."
                )
            return jnp.asarray(rate)

        options = tight_options(jnp.result_type(float))
        for name in self.globals.keys() & {"rtol", "atol"}:
            options[name] = tolerance = expect(self.globals[name], 0, f"`{name}`")
            if arrays.library_for(tolerance) is np and not 0 <= tolerance < np.inf:
                raise Fault(
                    f"`{name}` must be finite and not negative, not {tolerance}."
                )
        ys = odeint(func, jnp.asarray(y), jnp.array([t0, t1]), **options)
        return arrays.plain(ys)[1]
