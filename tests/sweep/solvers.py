"""diffrax's solvers, controllers and kinds of `SaveAt`, and the two solves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from diffrax import ODETerm, SaveAt, SubSaveAt

from jaxhess import HessianAdjoint, Rodas5P, odeint

MAX_STEPS = 20_000


def whole(rate, y0):
    return ODETerm(rate), y0


def implicit_and_explicit(rate, y0):
    """The first state, which is the stiff one, is the implicit one."""

    def without(index):
        return ODETerm(lambda *point: rate(*point).at[index].set(0))

    return diffrax.MultiTerm(without(0), without(1)), y0


def position_and_momentum(rate, y0):
    def of_the_other(index):
        return ODETerm(lambda t, y, args: rate(t, jnp.stack([y, y]), args)[index])

    return (of_the_other(0), of_the_other(1)), tuple(y0)


class Solver(NamedTuple):
    make: Callable
    order: int
    terms: Callable = whole
    """(rate, y0) ↦ both as the solver takes them."""
    extrapolates: bool = True
    """Whether an adaptive step is of higher order than its error estimate."""

    @property
    def implicit(self):
        return isinstance(self.make(), diffrax.AbstractImplicitSolver | Rodas5P)

    @property
    def fixed_steps(self):
        """A power of two, so that `dt0` divides the span exactly."""
        return 512 if self.order == 1 else 128

    def with_error_estimate(self):
        solver = self.make()
        adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        return solver if adaptive else diffrax.HalfSolver(solver)

    def for_fixed_steps(self, tol, size=1.0, **options):
        """Newton's method squares its last change, so `tol` can be near √ε."""
        if self.make is Rodas5P:
            return self.make()
        if self.implicit:
            options["root_finder"] = optx.Newton(rtol=tol, atol=tol * size)
        return self.make(**options)


def halved_heun(**options):
    return diffrax.HalfSolver(diffrax.Heun(**options))


SOLVERS = {
    "Euler": Solver(diffrax.Euler, 1, extrapolates=False),
    "Heun": Solver(diffrax.Heun, 2),
    "Midpoint": Solver(diffrax.Midpoint, 2),
    "Ralston": Solver(diffrax.Ralston, 2),
    "Bosh3": Solver(diffrax.Bosh3, 3),
    "Tsit5": Solver(diffrax.Tsit5, 5),
    "Dopri5": Solver(diffrax.Dopri5, 5),
    "Dopri8": Solver(diffrax.Dopri8, 8),
    "ImplicitEuler": Solver(diffrax.ImplicitEuler, 1, extrapolates=False),
    "Kvaerno3": Solver(diffrax.Kvaerno3, 3),
    "Kvaerno4": Solver(diffrax.Kvaerno4, 4),
    "Kvaerno5": Solver(diffrax.Kvaerno5, 5),
    "Rodas5P": Solver(Rodas5P, 5),
    "Sil3": Solver(diffrax.Sil3, 2, implicit_and_explicit),
    "KenCarp3": Solver(diffrax.KenCarp3, 3, implicit_and_explicit),
    "KenCarp4": Solver(diffrax.KenCarp4, 4, implicit_and_explicit),
    "KenCarp5": Solver(diffrax.KenCarp5, 5, implicit_and_explicit),
    "SemiImplicitEuler": Solver(
        diffrax.SemiImplicitEuler, 1, position_and_momentum, extrapolates=False
    ),
    "ReversibleHeun": Solver(diffrax.ReversibleHeun, 2),
    # On uneven steps it is of first order.
    "LeapfrogMidpoint": Solver(diffrax.LeapfrogMidpoint, 1, extrapolates=False),
    "HalfSolver": Solver(halved_heun, 2, extrapolates=False),
}


class Call(NamedTuple):
    """The numbers that a solve is given."""

    rate: Callable
    y0: jax.Array
    args: jax.Array
    times: jax.Array
    """The start, three outputs and the end."""
    rtol: jax.Array
    atol: jax.Array
    longest_step: jax.Array
    switches: jax.Array
    stage_size: jax.Array
    """Of the unknowns in an implicit stage."""
    plain_times: jax.Array
    """The same times, never differentiated."""
    lead_in: Callable | None
    level: Callable | None
    """As in a `Field`."""
    padding: Sequence[float] = ()
    """It follows the output times."""
    throw: bool = True

    @property
    def padded_times(self):
        return jnp.append(self.times, jnp.array(self.padding, self.times.dtype))


def pid(call, **gains):
    return diffrax.PIDController(call.rtol, call.atol, dtmax=call.longest_step, **gains)


ADAPTIVE = {
    "I": pid,
    "PID": lambda call: pid(call, pcoeff=0.3, icoeff=0.4, dcoeff=0.05),
    "step_ts": lambda call: diffrax.ClipStepSizeController(
        pid(call), step_ts=call.switches
    ),
    "jump_ts": lambda call: diffrax.ClipStepSizeController(
        pid(call), jump_ts=call.switches
    ),
}
# Where the steps end, as a share of the span, for evenly spaced s.
FIXED = {"ConstantStepSize": lambda s: s, "StepTo": lambda s: s * (1 + s) / 2}


def step_times(program, times):
    steps = SOLVERS[program.solver].fixed_steps
    shares = FIXED[program.controller](jnp.arange(1, steps, dtype=times.dtype) / steps)
    return jnp.hstack([times[0], times[0] + shares * (times[-1] - times[0]), times[-1]])


def stacked(ys):
    return jnp.stack(ys, -1) if isinstance(ys, tuple) else ys


class Saving(NamedTuple):
    rows: list[int]
    """Which of the five times it gives."""
    saveat: Callable
    """times ↦ `SaveAt`."""
    read: Callable = lambda solution, times: stacked(solution.ys)


SAVINGS = {
    "t1": Saving([4], lambda times: SaveAt(t1=True)),
    "ts": Saving([0, 1, 2, 3, 4], lambda times: SaveAt(ts=times)),
    "ts, short of t1": Saving([1, 2], lambda times: SaveAt(ts=times[1:3])),
    "t0, ts and t1": Saving(
        [0, 1, 2, 3, 4], lambda times: SaveAt(t0=True, ts=times[1:4], t1=True)
    ),
    "fn": Saving(
        [2, 3, 4],
        lambda times: SaveAt(ts=times[2:], fn=lambda t, y, args: {"y": -stacked(y)}),
        lambda solution, times: -solution.ys["y"],
    ),
    "subs": Saving(
        [2, 4, 1, 3],
        lambda times: SaveAt(
            subs=[SubSaveAt(ts=times[2:3], t1=True), SubSaveAt(ts=times[1::2])]
        ),
        lambda solution, times: jnp.vstack(list(map(stacked, solution.ys))),
    ),
    "states": Saving(
        [4],
        lambda times: SaveAt(
            t1=True, solver_state=True, controller_state=True, made_jump=True
        ),
    ),
    "steps": Saving(
        [4],
        lambda times: SaveAt(steps=True),
        lambda solution, times: stacked(solution.ys)[
            solution.stats["num_accepted_steps"][None] - 1
        ],
    ),
    "dense": Saving(
        [1, 2, 3],
        lambda times: SaveAt(dense=True),
        lambda solution, times: stacked(jax.vmap(solution.evaluate)(times[1:4])),
    ),
}


def by_odeint(program, call):
    return odeint(
        lambda y, t, args: call.rate(t, y, args),
        call.y0,
        call.padded_times,
        call.args,
        rtol=call.rtol,
        atol=call.atol,
        hmax=call.longest_step,
        mxstep=MAX_STEPS,
        solver=SOLVERS[program.solver].make(),
        states=program.states,
        throw=call.throw,
    )[: call.times.size]


def by_diffeqsolve(program, call):
    adjoint = HessianAdjoint(program.states)
    return diffeqsolve(program, call, adjoint=adjoint, throw=call.throw)


def along_a_path(program, call):
    """The control is time itself, so the equation is the same."""
    adjoint = HessianAdjoint(program.states)
    term = diffrax.ControlTerm(call.rate, lambda t0, t1: t1 - t0)
    return diffeqsolve(program, call, term, adjoint=adjoint, throw=call.throw)


def diffeqsolve(program, call, term=None, **options):
    """The states at the five times, with zeros for those that are not saved."""
    solver, saving, times = SOLVERS[program.solver], SAVINGS[program.saveat], call.times
    terms, y0 = solver.terms(call.rate, call.y0)
    if program.controller in ADAPTIVE:
        stepper = solver.with_error_estimate()
        controller, dt0 = ADAPTIVE[program.controller](call), None
    else:
        tol = 10 * jnp.finfo(times.dtype).eps.item() ** 0.5
        stepper = solver.for_fixed_steps(tol, call.stage_size)
        controller, dt0 = _fixed_controller(program, times)
    cap = MAX_STEPS
    if program.saveat == "dense":
        # It costs in proportion to the cap. The larger one is diffrax's default.
        cap = 1024 if program.fixed_steps else 4096
    options |= {"stepsize_controller": controller, "max_steps": cap}
    t0, y0 = _led_in(call, stepper, **options) if call.lead_in else (times[0], y0)
    saveat = saving.saveat(call.padded_times)
    solution = diffrax.diffeqsolve(
        term or terms,
        stepper,
        t0,
        times[-1],
        dt0,
        y0,
        call.args,
        saveat=saveat,
        **options,
    )
    # A scatter would keep the loss's curvature from folding.
    saved = dict(zip(saving.rows, saving.read(solution, times), strict=False))
    blank = jnp.zeros(call.y0.shape, call.y0.dtype)
    return jnp.stack([saved.get(row, blank) for row in range(times.size)])


def _led_in(call, stepper, **options):
    """The time and state from which the solve goes on."""
    t0, t1 = call.times[0], call.times[-1]
    span = call.plain_times[-1] - call.plain_times[0]
    if call.level:
        event = diffrax.Event(call.level, optx.Newton(call.rtol / 10, call.rtol / 10))
    else:
        # A solver at the edge of its stability keeps the rate above the tolerance.
        limits = (30 * x / abs(span) for x in (call.rtol, call.atol))
        event, t1 = diffrax.Event(diffrax.steady_state_event(*limits)), span * jnp.inf
    end = diffrax.diffeqsolve(
        ODETerm(call.lead_in),
        stepper,
        t0,
        t1,
        None,
        call.y0,
        call.args,
        event=event,
        **options,
    )
    return end.ts[0] if call.level else t0, end.ys[0]


def _fixed_controller(program, times):
    if program.controller == "StepTo":
        return diffrax.StepTo(step_times(program, times)), None
    dt0 = (times[-1] - times[0]) / SOLVERS[program.solver].fixed_steps
    return diffrax.ConstantStepSize(), dt0


SOLVES = {
    "odeint": by_odeint,
    "diffeqsolve": by_diffeqsolve,
    "control path": along_a_path,
}
