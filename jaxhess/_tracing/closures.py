"""Closures as functions of explicit, real parameters."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .contractions import with_state_first
from .fingerprints import Keyed, fingerprint
from .interpret import opened, operations
from .powers import may_be_steep, steep
from .safe_rules import with_safe_rules
from .tracebacks import faithful_trace, own_tracebacks
from .vectorise import vectorised


# JAX prints the arguments of each `partial` that it traces, and a jaxpr prints slowly.
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Traced:
    """A function of (*args, params). Its jaxpr takes the parameters first.

    It outlives the trace that made it, so it keeps dtypes but no tracers.
    """

    jaxpr: Any
    dtypes: tuple[Any, ...]
    outputs: Any
    rules: Keyed
    """Tells it from a function that differs only in its custom derivatives."""
    is_field: bool = False

    @functools.cached_property
    def steep(self) -> float:
        """What stands in for the infinite slopes of its powers, if it has any."""
        powers: Any = filter(may_be_steep, operations(self.jaxpr))
        return min((steep(x.outvars[0].aval.dtype) for x in powers), default=math.inf)

    @property
    def reads(self) -> tuple[bool, ...]:
        """Which parameters are floats that it uses."""
        used = {id(var) for eqn in self.jaxpr.eqns for var in eqn.invars}
        pairs = zip(self.jaxpr.invars, self.dtypes, strict=False)
        return tuple(
            id(x) in used and jnp.issubdtype(dtype, jnp.inexact) for x, dtype in pairs
        )

    def __call__(self, *arguments: PyTree) -> Any:
        (*args, params), fastest = arguments, self._fastest
        consts = map(from_real, params, self.dtypes)
        flat = jax.core.eval_jaxpr(
            fastest.jaxpr, fastest.consts, *consts, *jax.tree.leaves(args)
        )
        return self.outputs.unflatten(map(jnp.asarray, flat))

    @functools.cached_property
    def _fastest(self) -> Any:
        if not self.is_field:
            return ClosedJaxpr(self.jaxpr, ())
        return with_state_first(vectorised(self.jaxpr))


@own_tracebacks()
def trace(
    *calls: tuple[Any, ...], field: bool = True
) -> tuple[list[Traced], tuple[Array, ...]]:
    """Trace each (function, *example arguments), and gather what they close over."""
    with jax.default_matmul_precision("highest"):
        raw = [faithful_trace(*call) for call in calls]
    # The first function is the field. The others hold a solver's rules, which are long.
    rules = Keyed(fingerprint(opened(raw[0][0]), 3), None)
    traces = [(with_safe_rules(traced), shapes) for traced, shapes in raw]
    consts = {id(x): _own(x) for traced, _ in traces for x in traced.consts}
    dtypes = tuple(x.dtype for x in consts.values())
    functions = [
        Traced(_without_consts(traced, consts), dtypes, jax.tree.structure(like), rules)
        for traced, like in traces
    ]
    functions[0] = dataclasses.replace(functions[0], is_field=field)
    return functions, tuple(map(as_real, consts.values()))


def _own(x: Any) -> Array:
    """While JAX's view of a NumPy array lives, it ignores changes of `enable_x64`."""
    return jnp.asarray(np.array(x) if isinstance(x, np.ndarray) else x)


def _without_consts(traced: Any, consts: dict[int, Array]) -> Any:
    """The same jaxpr, taking the constants first."""

    def explicit(values: list[Array], *args: Array) -> list[Array]:
        known = dict(zip(consts, values, strict=True))
        own = [known[id(x)] for x in traced.consts]
        return jax.core.eval_jaxpr(traced.jaxpr, own, *args)

    types = [jax.typeof(x) for x in consts.values()]
    return jax.make_jaxpr(explicit)(types, *traced.in_avals).jaxpr


def is_complex(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)


def as_real(x: Array) -> Array:
    return jnp.stack([x.real, x.imag], -1) if is_complex(x.dtype) else x


def from_real(x: Array, dtype: DTypeLike) -> Array:
    if is_complex(dtype):
        x = jax.lax.complex(x[..., 0], x[..., 1])
    return x if x.dtype == dtype else x.astype(dtype)
