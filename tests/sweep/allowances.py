"""How far a result may lie from an oracle's, relative to the largest entry."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from . import oracles
from .compiling import compiled
from .draws import draw_of, in_float64, in_units, traits_of
from .fields import FIELDS
from .programs import Program
from .solvers import SAVINGS, SOLVERS, diffeqsolve

ROUNDING = {"float64": 1e-9, "float32": 3e-4}
# Nothing excuses an error above this.
MOST = 0.1


class Reference(NamedTuple):
    name: str
    expected: np.ndarray
    size: float
    allowed: float


def references(program, seed):
    """To meet any one is to be right. The later ones cost more, and so come lazily."""
    rounding = ROUNDING[program.dtype]
    if program.route == "fd":
        rounding = 1000 * np.finfo(program.dtype).eps.item() ** (2 / 3) + rounding
    kind = _with_fixed_steps if program.fixed_steps else _with_adaptive_steps
    for name, expected, size, error in kind(program, seed):
        yield Reference(name, expected, size, min(rounding + error, MOST))


def _with_fixed_steps(program, seed):
    steps, size = oracles.of_the_steps(program, seed)
    yield "rounding", steps, size, 0
    if program.reverses or program.route == "dp":
        # These integrate ODEs of their own, with a truncation error of their own.
        exact, size = oracles.of_the_ode(program, seed)
        error = 10 * abs(steps - exact).max() / size
        if program.reverses and FIELDS[program.field].stiff:
            # Reversal magnifies it, up to the drift at which jaxhess gives up.
            count = SOLVERS[program.solver].fixed_steps
            error += 100 * (count + 10) * np.finfo(program.dtype).eps.item() ** 0.5
        yield "truncation", exact, size, error


def _with_adaptive_steps(program, seed):
    exact, size = oracles.of_the_ode(program, seed)
    if "below atol" in traits_of(program, seed):
        yield "one per cent", exact, size, 0.01
        return
    solver, rtol = SOLVERS[program.solver], float(draw_of(program, seed).rtol)
    error = 100 * rtol
    if not solver.extrapolates:
        # Each of about rtol^(−1/(p + 1)) steps errs by a whole tolerance.
        error += 10 * rtol ** (solver.order / (solver.order + 1))
    yield "tolerance", exact, size, error
    if program.field in ("kink", "folded angle") and _steps_across_kinks(program):
        yield "across a kink", exact, size, 30 * rtol**0.5
    elif program.path == "blends":
        yield "across a kink", exact, size, 40 * rtol ** (2 / 3)
    if program.route == "fd":
        # The two gradients come from different steps, so their errors do not cancel.
        step = np.finfo(program.dtype).eps.item() ** (1 / 3)
        yield "differences", exact, size, min(error / step, 0.01)
    own = stock_errors(program, seed)
    yield "solver's own error", exact, size, 10 * own[np.isfinite(own)].max(initial=0)


def _steps_across_kinks(program):
    """A plain gradient does, and so one that reverse mode takes last."""
    return program.route.split()[0] in ("grad", "jacrev", "transposed")


def stock_errors(program, seed):
    """Of stock diffrax's solution with the same settings: infinite where it fails.

    An error estimate can miss a jump, by luck, and has nothing to see at rest. So the
    draw is solved again from other states, with the jumps at other times.
    """
    draw, rng = draw_of(program, seed), np.random.default_rng(seed)
    axes = "solver", "controller", "field", "dtype"
    saveat = "t1" if FIELDS[program.field].lead_in else "ts"
    shared = Program(**{x: getattr(program, x) for x in axes}, saveat=saveat)
    try:
        (stock, exact), rows = _solutions(shared), np.array(SAVINGS[saveat].rows)
    except TypeError as refusal:
        if "custom_vjp" not in str(refusal):
            raise
        # Stock diffrax's implicit solvers refuse a `custom_vjp`, and so excuse nothing.
        return np.zeros(1)

    def error(nudge):
        y0 = draw.inputs.y0 + nudge * draw.lanes.shifts[1]
        switches = draw.constants.switches + nudge / 20
        near = draw._replace(
            inputs=draw.inputs._replace(y0=y0),
            constants=draw.constants._replace(switches=switches),
        )
        return abs(stock(near) - exact(in_float64(near)))[rows].max()

    return np.array([error(nudge) for nudge in [0.0, *rng.random(11).tolist()]])


@lru_cache(1)
def _solutions(program):
    example, solve = draw_of(program, 0), partial(diffeqsolve, throw=False)
    return (
        compiled(lambda draw: in_units(solve, program, draw, draw.inputs), example),
        compiled(
            lambda draw: oracles.exact(program, draw.constants, draw.inputs),
            in_float64(example),
        ),
    )
