"""The vector fields, in units where states, parameters and times are all near 1.

Each has two states, and a Jacobian that is not symmetric. Times lie within [0, 2.5].
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

PULSE_WIDTH, RAMP_WIDTH = 0.04, 2.0**-6
BRIEF, DOSE_TIMES = 2.0**-7, (1 + 6 * np.arange(12)) / 32 + 2.0**-10


class Constants(NamedTuple):
    """What a field reads but is not differentiated in."""

    switches: np.ndarray
    """Three increasing times."""
    stiffness: float


class Field(NamedTuple):
    rate: Callable
    """(t, y, params, constants) ↦ y′."""
    flow: Callable | None
    """(t0, t, y0, params, constants) ↦ y(t), if there is a closed form."""
    parameters: int
    rest: Callable | None = None
    """params ↦ an equilibrium, where the solve's steps say nothing of a derivative."""
    longest_step: float = np.inf
    """One that cannot leap over any feature in time."""
    jumps: bool = False
    stiff: bool = False
    layers: Callable | None = None
    """params ↦ the weights that `rate` takes in their place. They have no units."""
    zeros: tuple[int, ...] = ()
    """The states that lie under a power, and may start from zero."""
    lead_in: Callable | None = None
    """The rate of an earlier solve, to an event or else to a steady state."""
    level: Callable | None = None
    """(y, params) ↦ the value of that event's condition."""


def driven(drive, integral, parameters, **traits):
    """a′ = u(t) a (1 − a/K) and b′ = −cb², for y = (a, b + a²), given u and ∫u."""

    def rate(t, y, params, constants):
        (a, b), (capacity, c) = (y[0], y[1] - y[0] ** 2), params[:2]
        growth = drive(t, params[2:], constants.switches) * a * (1 - a / capacity)
        return jnp.stack([growth, 2 * a * growth - c * b**2])

    def flow(t0, t, y, params, constants):
        (a, b), (capacity, c) = (y[0], y[1] - y[0] ** 2), params[:2]
        start, end = (integral(s, params[2:], constants.switches) for s in (t0, t))
        a = capacity * a / (a + (capacity - a) * jnp.exp(start - end))
        return jnp.stack([a, a**2 + b / (1 + c * b * (t - t0))])

    def rest(params):
        return np.array([params[0], params[0] ** 2])

    return Field(rate, flow, 2 + parameters, rest, **traits)


def wave(t, params, switches):
    return params[0] * (1 + jnp.cos(3 * t))


def wave_integral(t, params, switches):
    return params[0] * (t + jnp.sin(3 * t) / 3)


def held(t, levels, switches):
    return levels[jnp.searchsorted(switches, t, "right", method="compare_all")]


def held_integral(t, levels, switches):
    return levels[0] * t + jnp.diff(levels) @ jnp.maximum(t - switches, 0)


def bell(t, params, switches):
    height = params[0] / (PULSE_WIDTH * np.pi**0.5)
    return height * jnp.exp(-(((t - switches[1]) / PULSE_WIDTH) ** 2))


def bell_integral(t, params, switches):
    return params[0] * erf((t - switches[1]) / PULSE_WIDTH) / 2


def box(t, params, switches):
    return jnp.where((switches[0] <= t) & (t < switches[1]), 3 * params[0], 0)


def box_integral(t, params, switches):
    return 3 * params[0] * jnp.clip(t, switches[0], switches[1])


def moving_box(t, params, switches):
    return jnp.where((0.7 * params[1] <= t) & (t < 1.4 * params[2]), 3 * params[0], 0)


def moving_box_integral(t, params, switches):
    return 3 * params[0] * jnp.clip(t, 0.7 * params[1], 1.4 * params[2])


def ramp(t, params, switches):
    return params[0] * (0.5 + jnp.clip((t - params[1]) / RAMP_WIDTH, 0, 1))


def ramp_integral(t, params, switches):
    within = jnp.clip(t - params[1], 0, RAMP_WIDTH)
    beyond = jnp.maximum(t - params[1] - RAMP_WIDTH, 0)
    return params[0] * (t / 2 + within**2 / (2 * RAMP_WIDTH) + beyond)


def doses(t, params, switches):
    """Twelve brief ones, from a table that has too many knots to stop at each."""
    rates = jnp.append(0, jnp.tile(jnp.array([8, 0]), DOSE_TIMES.size)).astype(t.dtype)
    knots = np.stack([DOSE_TIMES, DOSE_TIMES + BRIEF], 1).ravel().astype(t.dtype)
    return params[0] * rates[jnp.searchsorted(knots, t)]


def doses_integral(t, params, switches):
    return 8 * params[0] * jnp.clip(t - DOSE_TIMES, 0, BRIEF).sum()


def spike(t, params, switches):
    knots = switches[1] + BRIEF * jnp.arange(3, dtype=t.dtype)
    return jnp.interp(t, knots, params[0] / BRIEF * jnp.array([0, 1, 0], t.dtype))


def spike_integral(t, params, switches):
    z = jnp.clip((t - switches[1]) / BRIEF, 0, 2)
    return params[0] * (z**2 / 2 - jnp.maximum(z - 1, 0) ** 2)


def excess(y, params):
    return y[0] - params[1] - 0.3


def growing(fast, t, y, params, constants):
    """y₁ grows more slowly once it is in excess, and y₂ then decays otherwise."""
    growth, decay = (
        jnp.where(fast, 1, 1 / 3) * params[0],
        jnp.where(fast, 0.2, params[2]),
    )
    return jnp.stack([growth * y[0], -decay * y[1] ** 2])


def switching_rate(t, y, params, constants):
    return growing(excess(y, params) < 0, t, y, params, constants)


def stepping_rate(step, t, y, params, constants):
    """The same switch, by a function that steps from 0 to 1."""
    before, after = (growing(x, t, y, params, constants) for x in (True, False))
    return before + step(excess(y, params)) * (after - before)


def step_by_tangent(z):
    angle = np.pi / 2 + z / 4
    return (angle - jnp.arctan(jnp.tan(angle))) / np.pi


def hidden_step(z):
    return (1 + jnp.linalg.slogdet(jnp.diag(jnp.stack([z, 1, 1, 1])))[0]) / 2


def relu_by_sine(z):
    angle = np.pi / 2 + z / 4
    return 2 * (angle - jnp.arcsin(jnp.sin(angle)))


def switching_flow(t0, t, y, params, constants):
    before = jnp.minimum(t - t0, jnp.log((params[1] + 0.3) / y[0]) / params[0])
    after = t - t0 - before
    decay = 0.2 * before + params[2] * after
    grown = y[0] * jnp.exp(params[0] * (before + after / 3))
    return jnp.stack([grown, y[1] / (1 + y[1] * decay)])


def kinked_rate(t, y, params, constants, relu=jax.nn.relu):
    """y₁ grows steadily, and then exponentially."""
    size = params[1] + 0.3 + relu(excess(y, params))
    return jnp.stack([params[0] * size / 2, -params[2] * size * y[1] ** 2])


def kinked_flow(t0, t, y, params, constants):
    level, rate = params[1] + 0.3, params[0] / 2
    before = jnp.minimum(t - t0, (level - y[0]) / (rate * level))
    gain = rate * level * before + level * jnp.expm1(rate * (t - t0 - before))
    return jnp.stack([y[0] + gain, y[1] / (1 + y[1] * params[2] * gain / rate)])


def exchange(t, y, params, constants):
    """It conserves y₁ + y₂."""
    flux = 3 * (params[0] * y[0] - params[1] ** 2 * y[1])
    return jnp.stack([-flux, flux])


def flow_from_rest(t0, t, y, params, constants):
    shares = jnp.stack([params[1] ** 2, params[0]])
    return mass_action_flow(t0, t, y.sum() * shares / shares.sum(), params, constants)


def kaps_rate(fast, y, params):
    """y₁ is drawn at the rate `fast` towards a multiple of y₂², while y₂ decays."""
    pull = fast * params[0] * (params[1] * y[1] ** 2 - y[0])
    return jnp.stack([pull + y[1], -params[2] * y[1]])


def kaps_flow(fast, span, y, params):
    fast, slow = fast * params[0], params[2]

    def manifold(y2):
        return fast * params[1] * y2**2 / (fast - 2 * slow) + y2 / (fast - slow)

    y2 = y[1] * jnp.exp(-slow * span)
    transient = (y[0] - manifold(y[1])) * jnp.exp(-fast * span)
    return jnp.stack([manifold(y2) + transient, y2])


def stiff_rate(t, y, params, constants):
    return kaps_rate(constants.stiffness, y, params)


def stiff_flow(t0, t, y, params, constants):
    return kaps_flow(constants.stiffness, t - t0, y, params)


def released_rate(t, y, params, constants):
    """The stiffness ends at once, which leaves a Newton matrix stale."""
    fast = jnp.where(t < constants.switches[1], constants.stiffness, 0.1)
    return kaps_rate(fast, y, params)


def released_flow(t0, t, y, params, constants):
    release = jnp.minimum(t, constants.switches[1])
    y = kaps_flow(constants.stiffness, release - t0, y, params)
    return kaps_flow(0.1, t - release, y, params)


def mass_action_rate(t, y, params, constants):
    """∅ → A → B → ∅."""
    orders = jnp.array([[0, 0], [1, 0], [0, 1]], y.dtype)
    made, turned, lost = params * jnp.prod(y[None] ** orders, 1)
    return jnp.stack([made - turned, turned - 3 * lost])


def mass_action_flow(t0, t, y, params, constants):
    made, turn, loss = params[0], params[1], 3 * params[2]

    def excess_of_b(excess_of_a):
        return turn * excess_of_a / (loss - turn)

    first = y[0] - made / turn
    excess = first * jnp.exp(-turn * (t - t0))
    transient = (y[1] - made / loss - excess_of_b(first)) * jnp.exp(-loss * (t - t0))
    b = made / loss + excess_of_b(excess) + transient
    return jnp.stack([made / turn + excess, b])


def roots_rate(t, y, params, constants):
    """y₂ grows steadily, and feeds y₁ through a root and a fractional power."""
    feed = params[2] * jnp.sqrt(y[1]) - y[1] ** (1.5 * params[1]) / 2
    return jnp.stack([feed, params[0]])


def roots_flow(t0, t, y, params, constants):
    def fed(y2):
        power = 1.5 * params[1] + 1
        return (params[2] * y2**1.5 / 1.5 - y2**power / power / 2) / params[0]

    # At exactly zero, autodiff would make 0·∞ of derivatives that are finite.
    start = y[1] + 1e-100
    end = start + params[0] * (t - t0)
    return jnp.stack([y[0] + fed(end) - fed(start), end])


def cube_root_rate(t, y, params, constants):
    return jnp.stack([params[1] * jnp.cbrt(y[1]), params[0]])


def cube_root_flow(t0, t, y, params, constants):
    end = y[1] + params[0] * (t - t0)
    gain = 0.75 * (end ** (4 / 3) - y[1] ** (4 / 3)) / params[0]
    return jnp.stack([y[0] + params[1] * gain, end])


def pendulum(t, y, params, constants):
    """Each rate depends only on the other state, as `SemiImplicitEuler` needs."""
    force = params[2] * jnp.cos(2 * t) - params[1] * jnp.sin(y[0])
    return jnp.stack([y[1] / params[0], force])


def scalar_by_scalar(t, y, params, constants):
    """Long enough to be rewritten in vectors. It leaves some parameters unread."""
    a, b = y[0] ** 2, y[1] ** 2
    feed = sum(params[i] * b / (i + 1 + b) for i in range(5))
    drain = sum(params[i + 1] * y[1] * a / (i + 2 + a) for i in range(5))
    return jnp.stack([feed - y[0], jnp.cos(t) - drain])


def network(t, y, layers, constants):
    inner, inner_bias, outer, outer_bias = layers
    return outer @ jnp.tanh(inner @ jnp.append(y, t) + inner_bias) + outer_bias


def network_layers(params):
    inner, inner_bias, outer, outer_bias = jnp.split(3 * (params - 1), [12, 16, 24])
    return inner.reshape(4, 3), inner_bias, outer.reshape(2, 4), outer_bias


def reverse_only(field, reverse=lambda pull, cotangent: pull(cotangent)):
    """The same field behind a `custom_vjp`, which bars forward mode."""
    rate = jax.custom_vjp(field.rate)
    rate.defvjp(lambda *point: jax.vjp(field.rate, *point), reverse)
    return field._replace(rate=rate)


def in_a_loop(pull, cotangent):
    """JAX cannot transpose this rule."""
    _, doubled = jax.lax.while_loop(
        lambda x: x[0] < 1, lambda x: (x[0] + 1, 2 * x[1]), (0, cotangent)
    )
    return pull(doubled / 2)


FIELDS = {
    "smooth": driven(wave, wave_integral, 1),
    "custom_vjp": reverse_only(driven(wave, wave_integral, 1)),
    "looping custom_vjp": reverse_only(driven(wave, wave_integral, 1), in_a_loop),
    "held input": driven(held, held_integral, 4, longest_step=0.1, jumps=True),
    "smooth pulse": driven(bell, bell_integral, 1, longest_step=PULSE_WIDTH),
    "square pulse": driven(box, box_integral, 1, longest_step=0.1, jumps=True),
    "moving pulse": driven(moving_box, moving_box_integral, 3, jumps=True),
    "switch in the state": Field(switching_rate, switching_flow, 3),
    "kink": Field(kinked_rate, kinked_flow, 3),
    "event": Field(
        partial(growing, False),
        switching_flow,
        3,
        lead_in=partial(growing, True),
        level=excess,
    ),
    "steady state": Field(mass_action_rate, flow_from_rest, 3, lead_in=exchange),
    "stiff": Field(stiff_rate, stiff_flow, 3, stiff=True),
    "stiff until a jump": Field(
        released_rate, released_flow, 3, stiff=True, jumps=True
    ),
    "mass action": Field(mass_action_rate, mass_action_flow, 3, zeros=(0, 1)),
    "roots": Field(roots_rate, roots_flow, 3, zeros=(1,)),
    "pendulum": Field(pendulum, None, 3),
    "scalar by scalar": Field(scalar_by_scalar, None, 8),
    "network": Field(network, None, 26, layers=network_layers),
}
# Other spellings of those kinds, which come only in programs of their own.
SPELLINGS = {
    "wrapped angle": Field(partial(stepping_rate, step_by_tangent), switching_flow, 3),
    "hidden jump": Field(partial(stepping_rate, hidden_step), switching_flow, 3),
    "folded angle": Field(partial(kinked_rate, relu=relu_by_sine), kinked_flow, 3),
    "moving ramp": driven(ramp, ramp_integral, 2),
    "cube root": Field(cube_root_rate, cube_root_flow, 2),
    "dose table": driven(doses, doses_integral, 1),
    "spike": driven(spike, spike_integral, 1),
    "bell": driven(bell, bell_integral, 1),
}
FIELDS |= SPELLINGS
# Pulses that the solve must find with no limit on its steps.
UNANNOUNCED = "dose table", "spike", "bell"
KINKED = "kink", "folded angle", "moving ramp"
SWITCHED = "switch in the state", "wrapped angle", "hidden jump"
