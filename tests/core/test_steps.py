"""A solve takes diffrax's steps, and its derivatives are those of these steps."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import assert_close, by_diffrax, by_odeint

import jaxhess

OURS = jaxhess.HessianAdjoint()
STORED = jaxhess.HessianAdjoint("stored")
both_directions = pytest.mark.parametrize(
    "adjoint", [OURS, STORED], ids=["auto", "stored"]
)
NEWTON = optx.Newton(1e-12, 1e-12)


def derivatives(fn, x):
    """The gradient and the Hessian."""

    def gradient(x):
        return (jax.grad(fn)(x),) * 2

    return jax.jit(jax.jacfwd(gradient, has_aux=True))(x)[::-1]


def fixed(field, solver, y0, dt, adjoint, t1=1.0, **options):
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    return diffrax.diffeqsolve(
        term, solver, 0.0, t1, dt, y0, adjoint=adjoint, **options
    ).ys


def by_differences(fn, x, step=1e-5):
    shifts = step * np.eye(x.size)
    return np.stack([(fn(x + e) - fn(x - e)) / (2 * step) for e in shifts], -1)


@pytest.mark.parametrize(
    "solver",
    [diffrax.Midpoint(), diffrax.Dopri5(), diffrax.Dopri8()],
    ids=lambda x: type(x).__name__,
)
def test_the_solve_is_that_of_diffrax(solver):
    def solve(adjoint):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.sin(3 * t) - y * y[::-1]),
            solver,
            0.0,
            3.0,
            1.0,
            jnp.array([1.0, 0.5]),
            saveat=diffrax.SaveAt(ts=[0.3, 1.7], t1=True),
            stepsize_controller=diffrax.PIDController(1e-4, 1e-4),
            adjoint=adjoint,
        )
        return solution.ys, solution.stats

    (ys, stats), (expected, stock) = solve(OURS), solve(diffrax.ForwardMode())
    assert_close(ys, expected, 1e-9)
    assert stats == stock
    assert stats["num_rejected_steps"] > 0


@both_directions
def test_coarse_fixed_steps_are_differentiated_to_rounding(adjoint):
    def loss(adjoint, x):
        def field(t, y):
            return x[2] * jnp.sin(y[::-1] + t) - x[3] * y**2

        saveat = diffrax.SaveAt(ts=[0.2, 0.7], t1=True)
        return jnp.sum(
            fixed(field, diffrax.Bosh3(), x[:2], 0.3, adjoint, saveat=saveat) ** 3
        )

    x = jnp.array([1.0, 0.5, 2.0, 0.7])
    stock = jax.jacfwd(partial(loss, diffrax.ForwardMode()))
    expected = jax.jit(lambda x: (stock(x), jax.jacfwd(stock)(x)))(x)
    assert_close(derivatives(partial(loss, adjoint), x), expected, 1e-13)


@both_directions
def test_fixed_steps_follow_a_differentiated_end_and_output(adjoint):
    def loss(x):
        saveat = diffrax.SaveAt(ts=x[1:2], t1=True)
        ys = fixed(
            lambda t, y: jnp.cos(t) - x[0] * y**2,
            diffrax.Heun(),
            1.0,
            0.3,
            adjoint,
            x[2],
            saveat=saveat,
        )
        return ys[0] * ys[1]

    x = jnp.array([0.8, 0.45, 1.1])
    gradient, hessian = derivatives(loss, x)
    assert_close(gradient, by_differences(jax.jit(loss), x), 1e-8)
    assert_close(
        hessian,
        by_differences(lambda x: by_differences(jax.jit(loss), x, 1e-4), x, 1e-4),
        1e-6,
    )


def test_held_controls_are_not_shifted_by_a_sample():
    dt, signs = 1 / 64, (-1.0) ** np.arange(128)

    def ours(u):
        saveat = diffrax.SaveAt(ts=dt * np.arange(1, 129))
        ys = fixed(
            lambda t, y: u[(t / dt).astype(int)] - y,
            diffrax.Euler(),
            0.0,
            dt,
            OURS,
            2.0,
            saveat=saveat,
        )
        return jnp.sum((ys - signs) ** 2) / 2

    def by_scan(u):
        ys = jax.lax.scan(lambda y, u: (y + dt * (u - y),) * 2, 0.0, u)[1]
        return jnp.sum((ys - signs) ** 2) / 2

    u = jnp.zeros(128)
    assert_close(derivatives(ours, u), derivatives(by_scan, u), 1e-13)


class Clipped(diffrax.Euler):
    def step(self, *args):
        y, *rest = super().step(*args)
        return jnp.clip(y, 0, 1), *rest


@both_directions
@pytest.mark.parametrize(
    ("solver", "y0", "slope"),
    [(Clipped(), 0.8, 0.2943), (diffrax.LeapfrogMidpoint(), 1.0, 0.3679)],
    ids=["clipped", "leapfrog"],
)
def test_decay_by_a_solver_with_a_step_of_its_own(solver, y0, slope, adjoint):
    def end(k):
        return fixed(lambda t, y: -k * y, solver, y0, 1e-3, adjoint)[0]

    np.testing.assert_allclose(derivatives(end, 1.0), (-slope, slope), atol=2e-4)


class Renormalised(diffrax.Heun):
    def step(self, *args):
        y, *rest = super().step(*args)
        return {"spin": y["spin"] / jnp.linalg.norm(y["spin"])}, *rest


class Positive(diffrax.Heun):
    def step(self, *args):
        y, error, *rest = super().step(*args)
        return y, {"spin": jnp.where(y["spin"] < 0, jnp.inf, error["spin"])}, *rest


@pytest.mark.parametrize(
    ("solver", "controller", "tol"),
    [
        (Renormalised(), diffrax.ConstantStepSize(), 1e-13),
        (diffrax.HalfSolver(diffrax.Ralston()), diffrax.ConstantStepSize(), 1e-13),
        (Positive(), diffrax.PIDController(1e-6, 1e-6), 1e-4),
    ],
    ids=["renormalised", "halved", "positive"],
)
def test_a_solver_sees_only_states_of_its_own(solver, controller, tol):
    def loss(adjoint, x):
        def field(t, y):
            return {"spin": -x[2] * y["spin"] * y["spin"][::-1] ** jnp.array([1.0, 2])}

        ys = fixed(
            field, solver, {"spin": x[:2]}, 0.1, adjoint, stepsize_controller=controller
        )
        return -ys["spin"][0, 0]

    x = jnp.array([0.6, 0.8, 1.3])
    expected = jax.grad(partial(loss, diffrax.RecursiveCheckpointAdjoint()))(x)
    assert_close(jax.grad(partial(loss, STORED))(x), expected, tol)


@pytest.mark.parametrize("states", ["auto", "stored", "reverse"])
def test_a_stage_beyond_the_end_of_its_step(states):
    def end(a):
        adjoint = jaxhess.HessianAdjoint(states)
        steps = diffrax.StepTo(jnp.linspace(0, 1, 11))
        solver = diffrax.Kvaerno5(root_finder=NEWTON)
        return fixed(
            lambda t, y: a * jnp.exp(t),
            solver,
            0.0,
            None,
            adjoint,
            stepsize_controller=steps,
        )[0]

    np.testing.assert_allclose(jax.value_and_grad(end)(1.0), np.e - 1, rtol=1e-8)


def dosed(solve, k, when):
    def field(y, t):
        # Spelt with a square, the bell would end a step at its peak.
        bell = jnp.exp((t - when) * (when - t) / (2 * 0.004**2))
        return bell / (0.004 * (2 * np.pi) ** 0.5) - k * y

    return solve(field, 0.0, jnp.array([0.0, 1.0, 3.0]), states="stored")[-1]


def test_a_narrow_dose_at_an_output_of_an_implicit_solve():
    solve = partial(by_odeint, solver=diffrax.Kvaerno5(), tol=1e-8)
    np.testing.assert_allclose(
        jax.grad(partial(dosed, solve))(1.0, 1.0), -0.27067, atol=1e-5
    )


@pytest.mark.parametrize("solve", [by_odeint, by_diffrax])
def test_a_derivative_meets_every_dose_that_the_solve_met(solve):
    whens = jnp.linspace(1e-3, 0.12, 40)
    value_and_grad = jax.value_and_grad(partial(dosed, solve))
    for_each_time = jax.jit(jax.vmap(value_and_grad, (None, 0)))
    # The solve leaps over the last few doses, and half steps show that.
    with pytest.warns(UserWarning, match="far off"):
        values, slopes = jax.block_until_ready(for_each_time(1.0, whens))
    met = (values > 0.04) & (whens > 0.03)
    assert met.any()
    np.testing.assert_allclose(slopes[met], ((whens - 3) * values)[met], rtol=1e-4)


def test_a_fast_transient_under_fixed_implicit_steps():
    def end(a):
        def field(t, y):
            return jnp.stack([1e5 * (1 - y[0]), a * y[0] ** 2])

        solver = diffrax.ImplicitEuler(root_finder=optx.Newton(1e-10, 1e-10))
        return fixed(field, solver, jnp.zeros(2), 0.01, STORED)[0, 1]

    np.testing.assert_allclose(jax.value_and_grad(end)(1.0), 0.99998, atol=1e-6)
