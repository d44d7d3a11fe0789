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
from jaxtyping import Array, Float, PyTree

from .._problem.interpret import apply, interpret

FlatRate = Callable[[Any, Array, PyTree], Array]
"""(t, z, args) ↦ z'."""

# Beyond so many entries, a kernel's overhead is not worth the memory for all stages.
_LARGEST = 2**14
_LAX = {x.name for x in vars(jax.lax).values() if isinstance(x, Primitive)}
# vmap would run both branches, run every loop as long as the longest, or draw anew.
_CHANGED_BY_VMAP = {"cond", "while", "rng_bit_generator", "rng_uniform"}
_BATCHABLE = (_LAX - _CHANGED_BY_VMAP) | {"add_any", "custom_jvp_call", "jit"}


@dataclasses.dataclass(eq=False)
class _Varying:
    """A value that differs from stage to stage."""

    stacked: Array | None = None
    """The values at all stages, or None if they must wait for the state."""


def hoist(
    rate: FlatRate, times: Float[Array, " stages"], z: Array, args: PyTree
) -> tuple[FlatRate, list[Array]]:
    """The same rate with less left to do, and its `args`, stacked as the given are."""
    state, waiting = _Varying(), []

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        axes = [0 if isinstance(x, _Varying) else None for x in operands]
        if 0 not in axes and not eqn.effects:
            return apply(eqn, operands)
        values = [x.stacked if isinstance(x, _Varying) else x for x in operands]
        if all(x is not None for x in values) and _can_hoist(eqn):
            return list(map(_Varying, jax.vmap(partial(apply, eqn), (axes,))(values)))
        outputs = [_Varying() for _ in eqn.outvars]
        waiting.append((eqn, operands, outputs))
        return outputs

    traced = jax.make_jaxpr(rate)(times[0], z, jax.tree.map(lambda x: x[0], args))
    t, *given = map(_Varying, (times, *jax.tree.leaves(args)))
    [result] = interpret(traced, [t, state, *given], rule)
    used = [result, *(x for _, operands, _ in waiting for x in operands)]
    varying = [x for x in used if isinstance(x, _Varying)]
    ready = {x: x.stacked for x in varying if x.stacked is not None}

    def remainder(_: Array, z: Array, args: list[Array]) -> Array:
        known = dict(zip(ready, args, strict=True)) | {state: z}

        def read(x: Any) -> Array:
            return known[x] if isinstance(x, _Varying) else x

        for eqn, operands, outputs in waiting:
            known.update(zip(outputs, apply(eqn, map(read, operands)), strict=True))
        return read(result)

    return jax.jit(remainder), list(ready.values())


def _can_hoist(eqn: Any) -> bool:
    inner = (x for jaxpr in jaxprs_in_params(eqn.params) for x in jaxpr.eqns)
    return (
        eqn.primitive.name in _BATCHABLE
        and not eqn.effects
        and all(x.aval.size <= _LARGEST for x in eqn.outvars)
        and all(map(_can_hoist, inner))
    )
