"""Evaluate what does not depend on the state for all of a step's stages at once.

A backward pass knows y(t) at every stage before it takes a step. So the field and its
linearisation need one kernel for each operation, and not one for each stage too.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jaxtyping import Array, PyTree

from .interpret import apply, interpret

Stage = Callable[[PyTree, Array], PyTree]
"""(what is known of a stage beforehand, z) ↦ results."""

# Beyond so many entries, a kernel's overhead is not worth the memory for all stages.
_LARGEST = 2**14
_LAX = {x.name for x in vars(jax.lax).values() if isinstance(x, Primitive)}
# vmap would run both branches, run every loop as long as the longest, or draw anew.
_CHANGED_BY_VMAP = {"cond", "while", "rng_bit_generator", "rng_uniform"}
_BATCHABLE = (_LAX - _CHANGED_BY_VMAP) | {"add_any", "custom_jvp_call", "jit"}
_CHEAP = "add", "broadcast_in_dim", "mul", "neg", "reshape", "squeeze", "sub"


@dataclasses.dataclass(eq=False)
class _Varying:
    """A value that differs from stage to stage."""

    stacked: Array | None = None
    """The values at all stages, or None if they must wait for the state."""
    recipe: tuple[JaxprEqn, list[Any]] | None = None
    """How to get one of them from another value, sooner than it is stored and read."""


def hoist(fn: Stage, known: PyTree, z: Array) -> tuple[Stage, list[Array]]:
    """The same function with less left to do, and what is `known` to it, stacked."""
    state, waiting = _Varying(), []

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        axes = [0 if isinstance(x, _Varying) else None for x in operands]
        if 0 not in axes and not eqn.effects:
            return apply(eqn, operands)
        values = [x.stacked if isinstance(x, _Varying) else x for x in operands]
        if all(x is not None for x in values) and _can_hoist(eqn):
            cheap = eqn.primitive.name in _CHEAP and axes.count(0) == 1
            stacked = jax.vmap(partial(apply, eqn), (axes,))(values)
            return [_Varying(x, (eqn, operands) if cheap else None) for x in stacked]
        outputs = [_Varying() for _ in eqn.outvars]
        waiting.append((eqn, operands, outputs))
        return outputs

    first = jax.tree.map(lambda x: x[0], known)
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(first, z)
    results = interpret(traced, [*map(_Varying, jax.tree.leaves(known)), state], rule)
    used = [*results, *(x for _, operands, _ in waiting for x in operands)]
    varying = [_origin(x) for x in used if isinstance(x, _Varying)]
    ready = {x: x.stacked for x in varying if x.stacked is not None}

    def remainder(stage: list[Array], z: Array) -> PyTree:
        values = dict(zip(ready, stage, strict=True)) | {state: z}

        def read(x: Any) -> Array:
            if not isinstance(x, _Varying):
                return x
            return (
                apply(x.recipe[0], map(read, x.recipe[1]))[0] if x.recipe else values[x]
            )

        for eqn, operands, outputs in waiting:
            values.update(zip(outputs, apply(eqn, map(read, operands)), strict=True))
        return jax.tree.structure(shapes).unflatten(map(read, results))

    return remainder, list(ready.values())


def _origin(value: _Varying) -> _Varying:
    while value.recipe:
        value = next(x for x in value.recipe[1] if isinstance(x, _Varying))
    return value


def _can_hoist(eqn: Any) -> bool:
    inner = (x for jaxpr in jaxprs_in_params(eqn.params) for x in jaxpr.eqns)
    return (
        eqn.primitive.name in _BATCHABLE
        and not eqn.effects
        and all(x.aval.size <= _LARGEST for x in eqn.outvars)
        and all(map(_can_hoist, inner))
    )
