"""Replay a JAX function on arrays of another library's scalar expressions."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxhess._tracing.interpret import apply, interpret

_ARITHMETIC = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
}


def replay(fn: Callable[..., Any], library: Any, *arguments: Any) -> Any:
    """`fn(*arguments)`, where arrays of dtype object hold the library's expressions."""

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, operands = eqn.primitive.name, [np.asarray(x) for x in operands]
        if not any(x.dtype == object for x in operands):
            return apply(eqn, operands)
        operands = [x.astype(object) for x in operands]
        if name in ("exp", "log", "tanh"):
            result = np.frompyfunc(getattr(library, name), 1, 1)(*operands)
        elif name in _ARITHMETIC:
            result = _ARITHMETIC[name](*operands)
        elif name == "integer_pow":
            result = operands[0] ** float(eqn.params["y"])
        elif name == "reduce_sum":
            result = operands[0].sum(tuple(eqn.params["axes"]))
        elif name == "dot_general":
            result = np.tensordot(*operands, eqn.params["dimension_numbers"][0])
        else:
            return _rearranged(eqn, operands)
        boxed = np.empty(eqn.outvars[0].aval.shape, object)
        boxed[() if boxed.ndim == 0 else ...] = result
        return [boxed]

    shapes = jax.tree.map(lambda x: np.zeros(np.shape(x)), arguments)
    traced, outputs = jax.make_jaxpr(fn, return_shape=True)(*shapes)
    results = interpret(traced, jax.tree.leaves(arguments), rule)
    return jax.tree.structure(outputs).unflatten(map(np.asarray, results))


def _rearranged(eqn: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    """An operation that only moves entries is done on their positions."""
    moves = (
        "slice split reshape squeeze transpose broadcast_in_dim convert_element_type"
    )
    if eqn.primitive.name not in f"{moves} concatenate stack unstack".split():
        raise NotImplementedError(f"No symbolic form of {eqn.primitive.name}.")
    entries = np.concatenate([x.ravel() for x in operands])
    ends = np.cumsum([x.size for x in operands])
    positions = [
        np.arange(end - x.size, end, dtype=float).reshape(x.shape)
        for x, end in zip(operands, ends, strict=True)
    ]
    moved = [np.asarray(x, int) for x in apply(eqn, positions)]
    return [entries[x.ravel()].reshape(x.shape) for x in moved]
