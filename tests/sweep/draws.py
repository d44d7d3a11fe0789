"""A draw is all that a compiled program takes at run time."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .fields import FIELDS, Constants
from .losses import Inputs, Lanes
from .solvers import SAVINGS, SOLVERS, Call

# Each is had by this share of the draws.
TRAITS = {
    "reversed time": 0.4,
    "at rest": 0.2,
    "from zero": 0.5,
    "scaled parameters": 0.3,
    "scaled states": 0.25,
    "scaled time": 0.25,
    "below atol": 0.04,
}


class Draw(NamedTuple):
    inputs: Inputs
    constants: Constants
    lanes: Lanes
    direction: Inputs
    """Of a tangent or a product."""
    units: Inputs
    """jaxhess gets the inputs times these. That of time is negative to reverse it."""
    rtol: float
    atol: float


def traits_of(program, seed):
    rng = np.random.default_rng([seed, 0])
    traits = {name for name, share in TRAITS.items() if rng.random() < share}
    if FIELDS[program.field].rest is None:
        traits -= {"at rest"}
    if not FIELDS[program.field].zeros:
        traits -= {"from zero"}
    if program.fixed_steps:
        traits -= {"below atol"}
    return traits


def draw_of(program, seed, member=0):
    """Members of one seed share its traits, and make up a batch."""
    rng, traits = np.random.default_rng([seed, 1, member]), traits_of(program, seed)
    inputs, rtol = _inputs(program, traits, rng), _tolerance(program, rng)
    units = _units(program, traits, rng)
    atol = rtol * units.y0.min()
    if "below atol" in traits:
        units = units._replace(y0=np.full(2, 2.0 ** np.round(np.log2(rtol / 100))))
        atol = rtol
    switches = np.array([0.6, 1.1, 1.6]) + rng.uniform(-0.1, 0.1, 3)
    draw = Draw(
        inputs,
        Constants(switches, _stiffness(program, rng)),
        _lanes(program, rng),
        Inputs(*(rng.uniform(-1, 1, x.shape) for x in inputs)),
        units,
        rtol,
        atol,
    )
    return jax.tree.map(lambda x: np.asarray(x, program.dtype), draw)


def in_float64(draw):
    return jax.tree.map(lambda x: x.astype(float), draw)


def rescaled(draw):
    """With its parameters and states in plain units."""
    y0, params = map(np.ones_like, draw.units[:2])
    return draw._replace(units=Inputs(y0, params, draw.units.times), atol=draw.rtol)


def in_units(solve, program, draw, inputs):
    """Pose the problem to `solve` in the draw's units, and convert its answer back."""
    field, units, second = FIELDS[program.field], draw.units, draw.units.times[0]
    y0, params, times = Inputs(*map(jnp.multiply, inputs, units))

    def rate(plain, t, y, args):
        args = args if field.layers else args / units.params
        return plain(t / second, y / units.y0, args, draw.constants) * units.y0 / second

    def level(t, y, args, **_):
        return field.level(y / units.y0, args / units.params)

    # The unknowns of other solvers' stages may be rates.
    in_increments = program.solver == "ImplicitEuler"
    call = Call(
        partial(rate, field.rate),
        y0,
        field.layers(params) if field.layers else params,
        times,
        draw.rtol,
        draw.atol,
        min(field.longest_step, 10) * abs(second),
        draw.constants.switches * second,
        units.y0.max() / (1 if in_increments else jnp.minimum(abs(second), 1)),
        draw.inputs.times * second,
        field.lead_in and partial(rate, field.lead_in),
        field.level and level,
    )
    return solve(program, call) / units.y0[None]


def _inputs(program, traits, rng):
    field = FIELDS[program.field]
    # With so few bits, an equilibrium is exact.
    params = rng.integers(180, 333, field.parameters) / 256
    y0 = (
        field.rest(params) if "at rest" in traits else rng.uniform([0.2, 0.6], [0.6, 1])
    )
    if "from zero" in traits:
        y0[list(field.zeros)] = 0
    times = np.array([0.2, 0.55, 1.1, 1.65, 2.1]) + rng.uniform(-0.15, 0.15, 5)
    return Inputs(y0, params, times)


def _tolerance(program, rng):
    """From loose to as tight as the solver reaches in some thousands of steps."""
    if program.dtype == "float32":
        return 1e-4 if FIELDS[program.field].stiff else 10 ** -rng.uniform(4, 5.5)
    tightest = {1: 7, 2: 7, 3: 9}.get(SOLVERS[program.solver].order, 10)
    return 10 ** -rng.uniform(4, tightest)


def _units(program, traits, rng):
    """Powers of two, so that the oracles' problem is exactly the same one."""
    field, widest = FIELDS[program.field], 30 if program.dtype == "float64" else 15

    def unit(trait, size):
        return 2.0 ** (rng.integers(-widest, widest + 1, size) * (trait in traits))

    # States differ from each other by up to a thousand, since they share one `atol`.
    spread = 2.0 ** (rng.integers(0, 11, 2) * ("scaled states" in traits))
    params = unit("scaled parameters", field.parameters)
    return Inputs(
        unit("scaled states", 1) * spread,
        np.ones_like(params) if field.layers else params,
        np.full(5, unit("scaled time", ()) * (-1 if "reversed time" in traits else 1)),
    )


def _stiffness(program, rng):
    """An explicit solver gets what it can be stable on, and float32 can resolve."""
    if not SOLVERS[program.solver].implicit:
        return rng.uniform(20, 40) if program.fixed_steps else 10 ** rng.uniform(1.5, 3)
    return 10 ** rng.uniform(2, 6 if program.dtype == "float64" else 3)


def _lanes(program, rng):
    weights, rows = np.zeros((2, 5, 2)), SAVINGS[program.saveat].rows
    solves = 2 if program.context in ("vmap", "scan") else 1
    weights[:solves, rows] = rng.uniform(0.5, 1.5, (solves, len(rows), 2)) / len(rows)
    if program.mishap == "unreached output":
        weights[:, 4] = 0
    shifts = np.array([[0, 0], [rng.uniform(-0.1, 0), rng.uniform(0.2, 0.4)]])
    return Lanes(weights, shifts, 0.1 * (program.context == "scan"))
