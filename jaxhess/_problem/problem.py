"""The initial value problem y' = F(t, y, θ) that every pass works on."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, PyTree

from .._tracing.blending import Clock, blended_rate
from .._tracing.branches import branches_of
from .._tracing.closures import trace
from .flatten import conform, pack, shapes_of, unpack
from .own_steps import OwnSteps, Start, calls_to_trace
from .stepping import Stepping
from .tableaus import Tableau

States = Literal["auto", "reverse", "stored"]
Field = Callable[[Any, PyTree, tuple[Array, ...]], PyTree]
"""F(t, y, params), with nothing differentiable in its closure."""


class Inputs(NamedTuple):
    """All that a solve can be differentiated in.

    A direction in this space is an `Inputs` too, with None for the fixed leaves.
    """

    y0: Any
    params: tuple[Any, ...]
    ts: Any = None
    """The start time, then the output times. They never decrease."""
    knots: Any = None
    """With fixed steps, the times that place them. Those between move in proportion."""

    def pick(self, like: "Inputs") -> "Inputs":
        """These inputs, with None wherever `like` has None."""
        return jax.tree.map(lambda x, mark: None if mark is None else x, self, like)

    @property
    def timed(self) -> bool:
        return self.ts is not None or self.knots is not None


class Crossings(NamedTuple):
    """What a derivative does about its field's sites, which are named by index."""

    order: int = 0
    """How many times they are differentiated. 0 if that changes nothing."""
    located: tuple[int, ...] = ()
    """Steps end where these change their modes."""
    moving: tuple[int, ...] = ()
    """Those of them whose crossings the derivative moves."""
    blended: tuple[int, ...] = ()
    """Hinges that steps run across. The field then takes a `Clock` at their stages."""

    @property
    def alter_steps(self) -> bool:
        return bool(self.located or self.blended)


class Problem(eqx.Module):
    """A solve as a pytree of real arrays."""

    inputs: Inputs
    stepping: Stepping
    at_step_ends: Bool[Array, " outputs"]
    """The outputs that take a step's result, not its interpolant's, if at its end."""
    field: Field = eqx.field(static=True)
    tableau: Tableau | None = eqx.field(static=True)
    own_steps: OwnSteps | None = eqx.field(static=True)
    """With both, the solve takes its own steps, and derivatives the tableau's."""
    states: States = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    crossings: Crossings = eqx.field(static=True, default=Crossings())

    @property
    def dtype(self) -> Any:
        return self.inputs.ts.dtype

    @property
    def explicit_tableau(self) -> bool:
        return self.tableau is not None and not self.tableau.gamma

    @property
    def unbroken(self) -> bool:
        """Whether neither a time nor a crossing parts a step from the next."""
        return self.stepping.unbroken and not self.crossings.alter_steps

    @property
    def stage_field(self) -> Field:
        """The field, which also takes a `Clock` if any hinges are blended."""
        field, chosen = self.field, self.crossings.blended

        def either(t: Any, y: Array, params: Any) -> Array:
            if isinstance(t, Clock):
                return blended_rate(branches_of(field), chosen, t, y, params)
            return field(t, y, params)

        return either if chosen else field

    def rate(self, t: Any, y: PyTree) -> PyTree:
        """F(t, y) at the problem's own parameters."""
        return self.stage_field(t, y, self.inputs.params)

    def free(self, like: tuple[Any, ...]) -> tuple[Any, ...]:
        """The parameters, with None wherever `like` has None."""
        pairs = zip(self.inputs.params, like, strict=True)
        return tuple(None if mark is None else param for param, mark in pairs)

    def rate_at(self, t: Any, y: PyTree, free: tuple[Any, ...]) -> PyTree:
        """F(t, y) with `free` in place of some parameters."""
        return self.stage_field(t, y, eqx.combine(free, self.inputs.params))

    def with_inputs(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, inputs=self.inputs._replace(**changes))

    def with_field(self, field: Field) -> "Problem":
        return dataclasses.replace(self, field=field)

    def with_stepping(self, **changes: Any) -> "Problem":
        return dataclasses.replace(
            self, stepping=dataclasses.replace(self.stepping, **changes)
        )


def make_problem(
    rate: Callable[[Array, PyTree], PyTree],
    start: Start,
    ts: Float[Array, " times"],
    stepping: Stepping,
    *,
    own_steps: bool,
    restarts: bool = False,
    **rest: Any,
) -> Problem:
    """Flatten the state. What field and solver close over becomes the parameters.

    If it `restarts`, the solver's own step may be told of a jump at any time.
    """
    dtype, like = stepping.rtol.dtype, shapes_of(start.y0)
    y0, ts = pack(start.y0, dtype), ts.astype(dtype)

    def field(t: Array, y: Array) -> Array:
        return pack(
            conform(rate(t.astype(start.t0.dtype), unpack(y, like)), like), dtype
        )

    call = field, *shapes_of((ts[0], y0))
    (traced, *steps), params = trace(call)
    if own_steps:
        may_jump = (
            restarts
            or stepping.controller.jumps
            or bool(stepping.locates and branches_of(traced).sites)
        )
        calls = calls_to_trace(start, dtype, may_jump)
        (traced, *steps), params = trace(call, *calls)
    if (timetable := branches_of(traced).timetable).has_stops:
        jumps = stepping.locates or stepping.controller.jumps
        stepping = dataclasses.replace(
            stepping,
            controller=dataclasses.replace(stepping.controller, jumps=jumps),
            stretches=timetable.stretches(*jax.lax.stop_gradient((ts[0], y0, params))),
        )
    own = OwnSteps(*steps) if own_steps else None
    return Problem(
        Inputs(y0, params, ts), stepping, field=traced, own_steps=own, **rest
    )


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Refuse a value that the `Literal` type `choices` does not list."""
    if value not in get_args(choices):
        options = ", ".join(map(repr, get_args(choices)))
        raise ValueError(f"Unknown {name}={value!r}. Choose one of {options}.")
