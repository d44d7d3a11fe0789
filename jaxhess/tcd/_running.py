"""Interpret a program on arrays."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._front.leaning import linearised, with_atol_warning
from . import _arrays as arrays
from . import syntax as s
from ._budget import Budget
from ._checking import check_parsed
from ._costs import compiling_work, running_work
from ._eigen import Warner, decompose
from ._errors import Fault, TcdError, TcdWarning
from ._failures import reporting
from ._interpreter import Interpreter
from ._machine import Nudges, Shift
from ._parsing import Parsed, parse_leniently
from ._python_values import calls_python, from_python, to_python
from ._ranks import Rank
from ._settings import DEFAULTS
from ._solves import solve
from ._values import Function, Scope, Tensor, Value, expect


def results(
    text: str | os.PathLike[str], inputs: dict[str, Any]
) -> Iterator[tuple[s.Statement, Any]]:
    """Check a program, then give the value of each definition and expression."""
    with reporting(None):
        values = {name: from_python(x, f"`{name}`") for name, x in inputs.items()}
        runner = _Runner(values)
    parsed = parse_leniently(text)
    if errors := check_parsed(parsed, values).errors:
        raise TcdError(errors)
    _warn_of_ignored(parsed, inputs)
    copies, is_impure = Budget(runner.settings), calls_python(inputs.values())

    def exported(value: Value) -> Any:
        if isinstance(value, Function) or arrays.library_for(value) is jnp:
            return to_python(value, is_impure)
        copies.require_room(value.size, "This result")
        return copies.hold(to_python(value))

    for statement in parsed.statements:
        with reporting(statement.at):
            value = runner.execute(statement)
            if isinstance(statement, s.Signature):
                continue
            value = exported(value)
        yield statement, value


def _warn_of_ignored(parsed: Parsed, inputs: Mapping[str, Any]) -> None:
    """Inputs that the program defines itself, before anything has read them."""
    bindings = [x for x in parsed.statements if isinstance(x, s.Binding)]
    given = {x.slot.name: x.at for x in bindings[::-1] if x.slot.name in inputs}
    read = [*check_parsed(parsed).inputs, "rtol", "atol", *DEFAULTS] if given else []
    for name in sorted(given.keys() - read):
        message = f"This replaces the input `{name}`. Delete it, to use the input."
        text = Fault(message, given[name]).shown_as("warning")
        warnings.warn(text, TcdWarning, stacklevel=1)


class _Runner(Interpreter):
    def __init__(self, inputs: Mapping[str, Value]) -> None:
        super().__init__(inputs)
        self.settings, self._warner = dict(DEFAULTS), Warner()
        self._budget, self._is_executing = Budget(self.settings), False
        self._solves = 0
        for name in inputs.keys() & DEFAULTS:
            self.define(name, inputs[name])

    def execute(self, statement: s.Statement) -> Value:
        self._is_executing = True
        try:
            return super().execute(statement)
        finally:
            self._is_executing = False

    def define(self, name: str, value: Value) -> Value:
        if name in DEFAULTS:
            self.settings[name] = _setting(name, value)
        return super().define(name, value)

    def evaluate(self, node: s.Expression, scope: Scope, nudges: Nudges = ()) -> Value:
        if self._depth == 0 and not self._is_executing:
            # Each call from Python has the whole limit on work.
            self._budget.spent = 0
        return super().evaluate(node, scope, nudges)

    def recover(self, fault: Fault) -> Value:
        raise fault

    def compute(self, node: s.Operation, operands: list[Tensor], rank: Rank) -> Tensor:
        if isinstance(node, s.Special) and node.name in ("eigvals", "eigvecs"):
            result = decompose(self._budget, node, operands[0], self._warner)
        else:
            result = arrays.compute(self._budget, node, operands)
        return arrays.held(self._budget, result)

    def index(self, operand: Tensor, indices: list[Any], rank: int) -> Tensor:
        return arrays.index(operand, indices)

    def differentiate(
        self, fun: Callable[[Shift], Tensor], like: Tensor, axis: int
    ) -> Tensor:
        # Under `jit` it is traced once, for its shape and for its derivative.
        shifted = jax.jit(lambda epsilon: fun(lambda value: epsilon + value))
        zero = jnp.zeros(like.shape)
        solves, result = self._solves, shifted.eval_shape(zero)
        self._budget.reserve(result.shape + like.shape)
        jacobian = jax.jacrev if result.size < like.size else jax.jacfwd
        if jacobian is jax.jacfwd and self._order == 1 and self._solves > solves:
            jacobian = _jacfwd_with_warnings
        derivative = _within(self._budget, jax.jit(jacobian(shifted)), zero)
        own = np.arange(like.ndim)
        moves = (own + result.ndim).tolist(), (own + axis).tolist()
        return arrays.library_for(derivative).moveaxis(derivative, *moves)

    def solve(
        self, field: Callable[[Tensor], Tensor], y: Tensor, t0: Tensor, t1: Tensor
    ) -> Tensor:
        self._solves += 1
        return solve(self._budget, self.globals, field, y, (t0, t1), self._order - 1)


def _jacfwd_with_warnings(fun: Callable[[Tensor], Tensor]) -> Any:
    def jacobian(x: Tensor) -> Tensor:
        result, push = linearised(fun, x)
        return with_atol_warning(jax.jacfwd(push)(x), push, x, jnp.ones_like(result))

    return jacobian


def _setting(name: str, value: Value) -> float:
    if arrays.library_for(expect(value, 0, f"`{name}`")) is jnp:
        raise Fault(f"`{name}` must be known before tracing. Set it to a number.")
    if not (float(value) in (0, 1) if name == "&stiff" else value >= 1):
        allowed = "0 or 1" if name == "&stiff" else "at least 1"
        raise Fault(f"`{name}` must be {allowed}, not {value:g}.")
    return float(value)


def _within(budget: Budget, derivative: Any, zero: Tensor) -> Tensor:
    """The value of a jitted derivative, unless that would pass a limit."""
    traced, what = jax.make_jaxpr(derivative)(zero), "This derivative"
    work = running_work(traced.jaxpr)
    budget.require_work(work + compiling_work(traced.jaxpr), what)
    # Under `jit`, every operation gives a tracer.
    if arrays.library_for(jnp.negative(0.0), *traced.consts) is jnp:
        return derivative(zero)
    budget.spend(work, what)
    compiled = derivative.lower(zero).compile()
    if memory := compiled.memory_analysis():
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes
        budget.require_room(size / zero.dtype.itemsize, what)
    return arrays.held(budget, np.asarray(compiled(zero)))
