"""Brief pulses in time, which no step may leap over, in all their spellings."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_diffrax, by_odeint

import jaxhess
from jaxhess._tracing.branches import branches_of
from jaxhess._tracing.closures import trace

# The decay alone takes steps that are a thousand times as long as a pulse.
WIDTH, START, SPAN = 2.0**-9, 4.25, np.array([0.0, 10.0])
GRID, HAT = np.arange(-20.0, 20), np.array([0.0, 1, 0])
SPIKE = (GRID == 0) * 1.0
relu, sigmoid = jax.nn.relu, jax.nn.sigmoid

# Each has area 1 and its centre at z = 0.
PULSES = {
    "interp": lambda z: jnp.interp(z, GRID[19:22], HAT),
    "repeated knots": lambda z: jnp.interp(
        z, np.repeat([-0.5, 0.5], 2), HAT[[0, 1, 1, 0]]
    ),
    "abs": lambda z: relu(1 - abs(z)),
    "relus": lambda z: relu(z + 1) - 2 * relu(z) + relu(z - 1),
    "periodic": lambda z: relu(1 - abs(z - 1e4 * jnp.round(z / 1e4))),
    "one comparison": lambda z: jnp.where(abs(z) < 0.5, 1.0, 0),
    "parabola": lambda z: 0.75 * relu(1 - z * z),
    "bell": jax.scipy.stats.norm.pdf,
    "onset": lambda z: jax.scipy.stats.gamma.pdf(z, 3, -1.5, 0.5),
    "many bells": lambda z: jax.scipy.stats.norm.pdf(z - 1e5 * GRID).sum(),
    "sech": lambda z: 1 / (np.pi * jnp.cosh(jnp.clip(z, -500, 500))),
    "sigmoids": lambda z: sigmoid(4 * z + 2) - sigmoid(4 * z - 2),
    "long interp": lambda z: jnp.interp(z, GRID, SPIKE),
    "long, held": lambda z: jnp.asarray(SPIKE)[jnp.searchsorted(GRID + 0.5, z)],
    "long, by a sum": lambda z: jnp.asarray(SPIKE)[jnp.sum(z > GRID[:-1] + 0.5)],
    "long, of flags": lambda z: jnp.take(
        SPIKE > 0, jnp.round(z + 20).astype(int), mode="clip"
    ).astype(float),
    "long, of columns": lambda z: (
        diffrax.LinearInterpolation(
            jnp.asarray(GRID), jnp.stack([GRID, SPIKE + 3], 1)
        ).evaluate(z)[1]
        - 3
    ),
}


def dosed(name, rate, amount, start=START):
    return lambda y, t: amount * PULSES[name]((t - start) / WIDTH) / WIDTH - rate * y


def after_a_bolus(rate, amount, start=START):
    """The pulse's own width changes this by a few parts in 10⁷."""
    return jnp.exp(-10 * rate) + amount * jnp.exp((start - 10) * rate)


@pytest.mark.parametrize("name", PULSES)
def test_the_solve_finds_a_pulse(name):
    end = by_odeint(dosed(name, 0.3, 1.0), 1.0, SPAN, tol=1e-8)[1]
    assert_close(end, after_a_bolus(0.3, 1.0), 1e-5)


def test_and_does_so_backwards_in_time():
    field = dosed("long, held", 0.3, 1.0)
    start = by_diffrax(field, after_a_bolus(0.3, 1.0), SPAN[::-1], tol=1e-8)[1]
    assert_close(start, 1.0, 1e-5)


@pytest.mark.parametrize(
    ("name", "method", "states"),
    [
        ("long interp", "auto", "stored"),
        ("bell", "auto", "auto"),
        ("one comparison", "dp", "reverse"),
        ("long, held", "bp2", "auto"),
    ],
)
def test_a_dose_of_nothing_has_its_derivatives(name, method, states):
    """The states are then right in any case, so that no drift would show a leap."""

    def end(x):
        return by_odeint(dosed(name, *x), 1.0, SPAN, tol=1e-8, states=states)[1]

    x = np.array([0.3, 0.0])
    expected = jax.hessian(lambda x: after_a_bolus(*x))(x)
    assert_close(jaxhess.hessian(end, method=method)(x), expected, 1e-5)


def test_a_long_schedule_with_a_fitted_delay_under_vmap():
    def ends(x):
        def end(amount):
            return by_odeint(dosed("long, held", x[0], amount, x[1]), 1.0, SPAN)[1]

        return jax.vmap(end)(jnp.array([0.0, 2.0])).sum()

    def exact(x):
        return sum(after_a_bolus(x[0], amount, x[1]) for amount in (0, 2))

    x = np.array([0.3, START])
    assert_close(jaxhess.hessian(ends)(x), jax.hessian(exact)(x), 1e-5)


def test_an_implicit_solver_s_saved_steps_among_pulses():
    def end(x):
        field = dosed("interp", *x)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(y, t)),
            *(jaxhess.Rodas5P(), *SPAN, None, 1.0),
            saveat=diffrax.SaveAt(steps=True),
            stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
            max_steps=100,
            adjoint=jaxhess.HessianAdjoint(),
        )
        return solution.ys[solution.stats["num_accepted_steps"] - 1]

    x = np.array([0.3, 1.0])
    expected = jax.grad(lambda x: after_a_bolus(*x))(x)
    assert_close(jax.jit(jax.grad(end))(x), expected, 1e-5)


@pytest.mark.parametrize("option", ["step_ts", "jump_ts"])
def test_declared_times_that_all_but_meet_a_pulse_s_own(option):
    def end(x, units):
        field = dosed("repeated knots", *x)
        times = START + WIDTH * np.array([-0.5, 0.5]) + units * np.spacing(START)
        controller = diffrax.PIDController(1e-8, 1e-8)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(y, t)),
            *(diffrax.Tsit5(), *SPAN, None, 1.0),
            stepsize_controller=diffrax.ClipStepSizeController(
                controller, **{option: times}
            ),
            adjoint=jaxhess.HessianAdjoint(),
        ).ys[0]

    x, gradient = np.array([0.3, 1.0, START]), jax.jit(jax.grad(end))
    for units in range(-12, 13):
        expected = jax.grad(lambda x: after_a_bolus(*x))(x)
        assert_close(gradient(x, float(units)), expected, 1e-5)


def test_a_table_of_data_takes_the_steps_of_stock_diffrax():
    knots = np.linspace(*SPAN, 200)

    def steps(adjoint):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.interp(t, knots, np.sin(knots)) - y),
            *(diffrax.Tsit5(), *SPAN, None, 1.0),
            stepsize_controller=diffrax.PIDController(1e-3, 1e-3),
            adjoint=adjoint,
        ).stats["num_steps"]

    assert steps(jaxhess.HessianAdjoint()) == steps(diffrax.ForwardMode()) < 30


def test_a_kink_that_only_rounding_turns_does_not_hold_the_solve_up():
    def field(y, t):
        return -y * jnp.clip(jnp.sin(t) ** 2 + jnp.cos(t) ** 2, 0, 1)

    assert_close(by_odeint(field, 1.0, [0.0, 2.0], mxstep=200)[1], np.exp(-2))


def test_curves_and_networks_in_time_end_no_step():
    weights = jnp.linspace(-1, 1, 8).reshape(4, 2)
    knots = jnp.arange(4.0)
    spline = diffrax.CubicInterpolation(
        knots, diffrax.backward_hermite_coefficients(knots, weights)
    )

    def field(t, y):
        units = weights @ jnp.stack([t, 1.0])
        gates = sigmoid(t * GRID + 1).sum() + jnp.tanh(units).sum()
        smooth = jnp.sin(t) ** 2 + jnp.exp(-t) + gates
        return y * spline.derivative(t) + relu(units).sum() + smooth

    [traced], _ = trace((field, np.array(0.3), np.ones(2)))
    assert not branches_of(traced).timetable.has_stops
