"""Options on their way from a front door to the solves inside a user's function."""

import dataclasses
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple

import jax

Method = Literal["auto", "dp", "fwd_rev", "rev_fwd", "bp2", "stacked", "fd"]


@dataclasses.dataclass(frozen=True, eq=False)
class Dial:
    """Traced numbers, by which one compiled program solves at several tolerances."""

    factor: Any
    least_rtol: Any


class Options(NamedTuple):
    method: Method = "auto"
    flow_curvature: bool = True
    may_throw: bool = True
    """False makes every solve give NaN on failure, for trial points."""
    tolerance_factor: float = 1.0
    dial: Dial | None = None
    most_steps: int | None = None
    """A cap on every solve, for trial points that may be far away."""
    measure_drift: bool = False
    shows_loss: bool = False
    """Whether forward mode will be followed by a transpose, and so need not guess."""
    only_warn: bool = False
    """A solve that is transposed now checks its cotangents, and gives zeros."""


# Part of jit's cache key, so a jitted solve is never reused under other options.
current = jax.make_user_context(Options())
# Whether every tracer comes of the tensor language's `jit`, and none of a derivative.
called_on_values = jax.make_user_context(False)


def changed(**changes: Any) -> AbstractContextManager[Any]:
    """A context in which the other options stay as they are."""
    return current(current.value._replace(**changes))
