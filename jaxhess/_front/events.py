"""A `diffrax.Event`: where it ends the solve, and how the inputs move that end."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, PyTree

from .._derivatives.equilibrium import settled
from .._problem.flatten import select, shapes_of, unpack
from .._problem.problem import Problem
from .._solve.attempts import Run
from .._solve.crossings import noise
from .._solve.glides import Rate, change_in, reach
from .._solve.schemes import Step, on_interpolant, solve_scheme
from .._tracing.kinks import crosses
from .._tracing.lasting import with_lasting_rule
from .._tracing.programs import Program
from .._tracing.sites import STATE
from .caching import stage_field
from .step_log import warn_if_differentiated

_GIVEN = "terms solver t0 t1 dt0 saveat stepsize_controller max_steps"
_HIGHEST_ORDER = 4
_JUMPS = (
    "jaxhess: an event's condition jumps across zero, so derivatives do not follow the "
    "event's time, and may be wrong. Use a continuous condition, like `y - threshold`."
)
# Through these fractions of a step goes only one polynomial of an interpolant's degree.
NODES = (1 - np.cos(np.pi * (np.arange(8) + 0.5) / 8)) / 2


class Signals(NamedTuple):
    values: list[Array]
    fired: Bool[Array, " conditions"]
    """The first of those that have."""


class Ending(NamedTuple):
    """Where the solve ended, if a condition has fired."""

    fired: Bool[Array, " conditions"]
    t: Float[Array, ""]
    y: Float[Array, " dim"]
    is_root: Bool[Array, ""]
    """Whether that is a condition's root, and not just the end of a step."""
    anchor: tuple[Float[Array, ""], Float[Array, " dim"]]
    """The point whose derivatives at a fixed time lead to those of the end."""
    jumps: Bool[Array, ""]
    """Whether the condition jumps across zero there."""


class Conditions(eqx.Module):
    """An event's, as functions of the flat state."""

    program: Program
    first: Signals
    root_finder: optx.AbstractRootFinder | None
    like: tuple[Any, Any] = eqx.field(static=True)
    """The leaves and structure of the shapes of (t, y)."""
    directions: tuple[bool | None, ...] = eqx.field(static=True)
    steady: tuple[bool, ...] = eqx.field(static=True)

    def values(self, t: Array, y: Array) -> list[Array]:
        time, state = self.like[1].unflatten(self.like[0])
        return self.program(t.astype(time.dtype), unpack(y, state))

    def levels(self, t: Array, y: Array) -> Float[Array, " real"]:
        return jnp.stack([x.astype(y.dtype) for x in self.values(t, y) if _is_real(x)])

    @property
    def has_roots(self) -> bool:
        return self.root_finder is not None and any(map(_is_real, self.first.values))

    def signals(self, old: Signals, t: Array, y: Array) -> Signals:
        """After a step, by diffrax's rules."""
        new = self.values(t, y)
        fired = jnp.stack(list(map(_fires, old.values, new, self.directions)))
        return Signals(new, fired & (jnp.cumsum(fired.astype(int)) == 1))

    def level(self, fired: Array, t: Array, y: Array) -> Float[Array, ""]:
        """The value of the condition that has fired, or 0 if it is no real one."""

        def value(index: int, t: Array, y: Array) -> Array:
            x = self.values(t, y)[index]
            return x.astype(y.dtype) if _is_real(x) else jnp.zeros((), y.dtype)

        cases = [partial(value, index) for index in range(len(self.directions))]
        return jax.lax.switch(jnp.argmax(fired), cases, t, y)


def conditions_of(call: dict[str, Any]) -> Conditions | None:
    """From the arguments of an adjoint's `loop`."""
    event, state = call["event"], call["init_state"]
    if event is None:
        return None
    functions = jax.tree.leaves(event.cond_fn, is_leaf=callable)
    given, like = (
        {name: call[name] for name in _GIVEN.split()},
        shapes_of((call["t0"], state.y)),
    )

    def values(t: Array, y: PyTree) -> list[Array]:
        return [jnp.asarray(fn(t, y, call["args"], **given)) for fn in functions]

    program, (shapes, tree) = stage_field(values, *like), jax.tree.flatten(like)
    fired = jnp.stack(list(map(jnp.asarray, jax.tree.leaves(state.event_mask))))
    return Conditions(
        program,
        jax.lax.stop_gradient(Signals(program(call["t0"], state.y), fired)),
        event.root_finder,
        (tuple(shapes), tree),
        tuple(jax.tree.leaves(event.direction, is_leaf=lambda x: x is None)),
        tuple(map(_awaits_steady_state, functions)),
    )


def ending(
    conditions: Conditions, problem: Problem, fired: Array, step: Step, run: Run
) -> Ending:
    """`step` is the run's last. Nothing here is differentiated."""
    real = np.array(list(map(_is_real, conditions.first.values)))
    is_root = (fired & real).any() & conditions.has_roots
    end = Ending(fired, run.t, run.y, is_root, (run.t, run.y), jnp.asarray(False))
    if not conditions.has_roots:
        return end

    interpolant = partial(on_interpolant, problem, solve_scheme(problem), step)

    def distance(t: Array, _: None = None) -> Array:
        level = conditions.level(fired, t, interpolant(t))
        return jnp.where(is_root, level, run.t - t)

    def at_root() -> Ending:
        t = _root(distance, conditions.root_finder, step.span.times[0], run.t)
        y = interpolant(t)
        anchor = _anchor(problem, partial(conditions.level, fired), step, t, y)
        jumps = _jumps(distance, t, problem.stepping.instant(t), step.span.times)
        return select(is_root, Ending(fired, t, y, is_root, anchor, jumps), end)

    return jax.lax.cond(eqxi.unvmap_any(is_root), at_root, lambda: end)


def _root(fn: Callable[..., Array], finder: Any, lower: Array, upper: Array) -> Array:
    """By the user's finder or, where that fails, as across a jump, by bisection."""
    with jax.numpy_dtype_promotion("standard"):
        bounds = {"lower": lower, "upper": upper}
        root = optx.root_find(fn, finder, upper, options=bounds, throw=False)
    found, sign = root.result == optx.RESULTS.successful, jnp.sign(fn(upper))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        late = jnp.sign(fn(middle)) == sign
        return select(late, (bracket[0], middle), (middle, bracket[1]))

    turns = jnp.where(eqxi.unvmap_any(~found), jnp.finfo(upper.dtype).nmant, 0)
    bisected = jax.lax.fori_loop(0, turns, halve, (lower, upper))[1]
    return jnp.where(found, root.value, bisected)


def _jumps(fn: Callable[..., Array], t: Array, instant: Array, span: Array) -> Array:
    """Whether its slope at t cannot account for its change there, or over the step."""
    ts = jnp.append(span, jnp.stack([t - instant, t + instant]))
    values, slopes = jax.jvp(jax.vmap(fn), (ts,), (jnp.ones_like(ts),))
    whole, sudden = abs(values[1::2] - values[::2])
    slope = abs(slopes[2:]).sum()
    return (sudden > whole / 100 + 10 * instant * slope) | ((slope == 0) & (whole > 0))


def moved_end(
    conditions: Conditions,
    problem: Problem,
    end: Ending,
    rate: Rate,
    t: Array,
    y: Array,
) -> tuple[Array, Array]:
    """The end's time and state, given the anchor's with their derivatives.

    Between anchor and end, the solve follows `rate`.
    """

    def at_root() -> tuple[Array, Array]:
        level = partial(conditions.level, end.fired)
        delay, there = reach(rate, level, _HIGHEST_ORDER, t, y)
        delay, there = _no_further((delay, there), _HIGHEST_ORDER)
        return end.t + delay, end.y + change_in(there)

    def at_rest() -> Array:
        return settled(partial(problem.rate, t), y, t - problem.inputs.ts[0])

    if conditions.has_roots:
        inputs = y, eqx.filter(conditions.program, eqx.is_inexact_array)
        y, _ = warn_if_differentiated(_JUMPS, inputs, end.jumps)
        t, y = jax.lax.cond(end.is_root, at_root, lambda: (t, y))
    if any(conditions.steady):
        y = jax.lax.cond(
            (end.fired & np.array(conditions.steady)).any(), at_rest, lambda: y
        )
    return t, y


def slope_through(span: Float[Array, "2"], ys: Float[Array, "nodes dim"]) -> Rate:
    """That of the interpolant which has these values at the `NODES` of a step."""
    powers = np.linalg.inv(np.vander(2 * NODES - 1, increasing=True))
    slopes = np.polynomial.polynomial.polyder(powers)[::-1].astype(ys.dtype)

    def rate(t: Array, _: Array) -> Array:
        half = (span[1] - span[0]) / 2
        weights = jax.vmap(jnp.polyval, (1, None))(slopes, (t - span[0]) / half - 1)
        return weights @ (ys - ys[:1]) / half

    return rate


def _anchor(
    problem: Problem, level: Callable[..., Array], step: Step, t: Array, y: Array
) -> tuple[Array, Array]:
    """The root or, if the field switches there too, a point clearly before it."""
    stepping, (t0, t1) = problem.stepping, step.span.times
    if not stepping.locates:
        return t, y
    rate = problem.rate(t0, step.y)
    speed = abs(jax.jvp(level, (t, y), (jnp.ones_like(t), rate))[1])
    sizes = 0 * t, stepping.state_atol + stepping.rtol * abs(y)
    lead = jnp.fmin(
        30 * noise(level, sizes, t, y) / speed,
        (t - problem.inputs.ts[0]) / 100,
    )
    ts, ys = (
        x[None] + jnp.stack([-lead * dx, lead * dx]) for x, dx in ((t, 1), (y, rate))
    )
    switches = crosses(
        problem.field, lambda x: STATE in x.sources, ts, ys, problem.inputs.params
    )
    return select(switches, (ts[0], ys[0]), (jnp.minimum(t, t1), y))


def _no_further(x: PyTree, orders: int) -> PyTree:
    return with_lasting_rule(partial(_counted, orders), x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _counted(orders: int, x: PyTree) -> PyTree:
    return x


@_counted.defjvp
def _no_further_jvp(orders: int, primals: Any, tangents: Any) -> Any:
    if not orders:
        raise NotImplementedError(
            f"An event's time has derivatives up to order {_HIGHEST_ORDER}. For higher "
            "ones, take finite differences of these."
        )
    return _no_further(primals[0], orders - 1), *tangents


def _fires(old: Array, new: Array, direction: bool | None) -> Bool[Array, ""]:
    if not _is_real(new):
        return new
    if direction is None:
        return jnp.sign(old) != jnp.sign(new)
    return (old <= 0) & (new > 0) if direction else (old > 0) & (new <= 0)


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _awaits_steady_state(fn: Any) -> bool:
    if type(getattr(fn, "event", None)).__name__ == "SteadyStateEvent":
        return True
    return getattr(fn, "__code__", None) is diffrax.steady_state_event().__code__
