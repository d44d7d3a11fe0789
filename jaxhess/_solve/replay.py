"""Hand a backward pass the tape's windows, from the last to the first."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.flatten import pack, unpack
from .._problem.problem import Inputs, Problem
from .attempts import Run, begin
from .batches import batch_shape, per_lane, spread, while_any_lane
from .checkpoints import Checkpoints, converted, first_checkpoint, last_before, push
from .failures import OK, Status, fail_if
from .lifting import beside, lift, lift_function, padded, probed
from .schemes import Scheme, derivative_scheme
from .tape import Tape, follower
from .windows import Window, blank_window, fill, running


class History(NamedTuple):
    window: Window
    checkpoints: Checkpoints
    t: Float[Array, ""]
    """All after this time is done. After a failure, it is the time of that."""
    status: Status


class Path(eqx.Module):
    """The solve, lifted along some directions, as a backward pass wants it."""

    problem: Problem
    tape: Tape
    directions: list[Inputs]
    timed: bool = eqx.field(static=True)
    probes: tuple[Inputs, ...] = eqx.field(static=True)
    """The marks of the inputs that the pass itself differentiates in, once each."""
    stacked: bool = eqx.field(static=True, default=False)
    """Whether each direction is a stack of them."""
    base: Callable[[Problem], Scheme] | None = eqx.field(static=True, default=None)
    """A scheme that carries such a stack itself, and its own probe."""

    @property
    def is_recorded(self) -> bool:
        """Whether the tape's window and checkpoints are those of this path."""
        both = self.problem.tableau is not None and self.problem.own_steps is not None
        return self.tape.window is not None and not (
            self.directions or self.base or both or self.problem.crossings.alter_steps
        )

    def scheme(self) -> Scheme:
        if self.base is not None:
            return self.base(self.problem)
        scheme = derivative_scheme(self.problem, self.timed)
        for direction in self.directions:
            scheme = lift(self.problem, scheme, direction, self.stacked)
        return scheme

    def field(self, t: Any, z: Array, params: PyTree) -> Array:
        """That of the lifted state, with its blocks side by side in one vector."""

        def rate(t: Array, inputs: Inputs, y: Array) -> Any:
            return (self.problem.stage_field(t, y, inputs.params),), None

        inputs = self.problem.inputs
        lifted = reduce(lift_function, self.directions, rate)
        state = unpack(z, jax.tree.map(lambda _: inputs.y0, self.scheme().scales))
        return pack(lifted(t, inputs._replace(params=params), state)[0], z.dtype)

    def begin(self, active: Bool[Array, ""] | None, lanes: int) -> History:
        tape, probes = self.tape, self.problem.stepping.refines and self.probes
        if self.is_recorded and not probes:
            return History(tape.window, tape.checkpoints, tape.reached, tape.status)
        scheme = self._recorder(active)
        run = begin(self.problem, scheme)
        if active is None:
            advance = follower(self.problem, scheme, tape)
            window = blank_window(advance, run, lanes=lanes, ample=self.stacked)
            return History(window, first_checkpoint(run), tape.reached, tape.status)

        def with_probe(run: Run) -> Run:
            return run._replace(y=padded(run.y), memory=padded(run.memory))

        old = converted(
            tape.checkpoints, begin(self.problem, self.scheme()), with_probe
        )
        checkpoints = jax.tree.map(
            lambda *pair: jnp.where(active, *pair), first_checkpoint(run), old
        )
        window = tape.window._replace(length=jnp.where(active, 0, tape.window.length))
        return History(window, checkpoints, tape.reached, tape.status)

    def recall(self, history: History, active: Bool[Array, ""] | None) -> History:
        """Move the window to the steps that end exactly at the history's time."""
        (window, checkpoints, t, status), scheme = history, self._recorder(active)
        advance = follower(self.problem, scheme, self.tape)
        run = last_before(checkpoints, t, begin(self.problem, scheme))
        wanted = (status == OK) & (t > self.problem.inputs.ts[0])
        present = (window.end == t) & (window.length > 0)
        run = run._replace(t=jnp.where(wanted & ~present, run.t, t))

        def cross(carry: tuple[Run, Window, Checkpoints]) -> PyTree:
            run, window, checkpoints = carry
            return *fill(advance, run, window, t), push(checkpoints, run)

        run, window, checkpoints = while_any_lane(
            lambda carry: running(carry[0], t), cross, (run, window, checkpoints)
        )
        status = fail_if(status, wanted & ~present, run.status)
        live = wanted & (status == OK)
        window = window._replace(length=jnp.where(live, window.length, 0))
        return History(
            window, checkpoints, jnp.where(live, window.start, run.t), status
        )

    def _recorder(self, active: Bool[Array, ""] | None) -> Scheme:
        scheme = self.scheme()
        if self.base is not None or not self.problem.stepping.refines:
            return scheme

        def with_probe(scheme: Scheme, marks: Inputs) -> Scheme:
            return probed(self.problem, scheme, marks, active)

        if not self.stacked:
            return reduce(with_probe, self.probes, scheme)
        # One probe stands for the whole stack, or the other would double it.
        plain = derivative_scheme(self.problem, self.timed)
        return beside(scheme, reduce(with_probe, self.probes, plain))


def backwards(
    path: Path,
    rank: int,
    cross: Callable[[Window, PyTree], PyTree],
    carry: PyTree,
    active: Bool[Array, ""] | None = None,
) -> tuple[PyTree, Status, Array]:
    """Fold `cross` over the windows of all lanes. Also give their status and its time.

    The steps are subdivided where the path's probes need it. If `active` is given, the
    one probe acts only when that is true.
    """
    shape = batch_shape(path, rank)

    def goes_on(state: tuple[History, PyTree]) -> Array:
        history, t0 = state[0], path.problem.inputs.ts[..., 0]
        return ((history.status == OK) & (history.t > t0)).any()

    def move(state: tuple[History, PyTree]) -> tuple[History, PyTree]:
        history = per_lane(lambda p, h: p.recall(h, active), rank)(path, state[0])
        return spread(history, shape), cross(history.window, state[1])

    history = per_lane(lambda p: p.begin(active, math.prod(shape)), rank)(path)
    history, carry = jax.lax.while_loop(goes_on, move, (spread(history, shape), carry))
    return carry, history.status, history.t
