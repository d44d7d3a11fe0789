"""States that are far smaller than `atol`, or than a stiff rate's scale."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, with_warnings

import jaxhess

TS = np.array([0.0, 10.0, 20.0, 30.0])


@jax.jit
def decay_hessian(atol, floor):
    def loss(k):
        ys = jaxhess.odeint(lambda y, t: -k * y, 1.0, TS, atol=atol)
        return jnp.sum((jnp.log(ys + floor) + 0.6 * TS) ** 2) / 2

    return jax.hessian(loss)(0.7)


def settled(fn, *args):
    result = jax.block_until_ready(fn(*args))
    jax.effects_barrier()
    return result


def test_a_loss_that_magnifies_a_sunken_state_is_warned_of():
    with pytest.warns(UserWarning, match="`atol`"):
        settled(decay_hessian, 1.4e-8, 0.0)


@pytest.mark.parametrize("order", [1, 2])
def test_forward_mode_warns_too(order):
    def loss(k):
        return jnp.log(jaxhess.odeint(lambda y, t: -k * y, 1.0, TS)[-1]) ** 2

    derivative = jax.jacfwd(loss if order == 1 else jax.jacfwd(loss))
    with pytest.warns(UserWarning, match="`atol`.*forward mode alone"):
        settled(jax.jit(derivative), 0.7)


def test_forward_mode_does_not_warn_of_a_species_that_runs_out():
    ts = np.array([0.0, 1.0, 60.0])

    def product(k, atol):
        def field(y, t):
            return k * y[0] * jnp.array([-1.0, 1.0])

        return jaxhess.odeint(field, jnp.array([1.0, 0]), ts, atol=atol)[:, 1]

    atols = jnp.array([[1e-8, 1e-8], [1e-8, 1e-10], [1e-10, 1e-8]])
    slopes = settled(jax.jit(jax.vmap(jax.jacfwd(product), (None, 0))), 0.7, atols)
    assert_close(slopes, np.tile(ts * np.exp(-0.7 * ts), (3, 1)))


@pytest.mark.parametrize("operator", [False, True])
def test_gauss_newton_does_not_warn_if_its_loss_ignores_a_washout(operator):
    ts = np.array([0.0, 1.0, 60.0])

    def model(k):
        return jaxhess.odeint(lambda y, t: -k * y, 1.0, ts)

    found = jaxhess.gauss_newton(model, lambda ys: ys @ ys / 2, operator=operator)(0.7)
    assert_close(settled(found.mv, 1.0) if operator else found, np.exp(-1.4))


def test_a_solve_that_fails_because_a_state_strays_names_atol():
    def end(atol):
        def field(y, t):
            return y * (1 - y / 1e-9)

        return 1e9 * jaxhess.odeint(field, 5e-10, [0.0, 100.0], atol=atol)[-1]

    with pytest.raises(RuntimeError, match=r"forward solve.*`atol` is too large"):
        end(1e-6)
    assert end(1e-18) == pytest.approx(1)


@pytest.mark.parametrize("states", [1, 2], ids=["alone", "beside its product"])
def test_a_last_step_that_takes_a_state_near_atol_is_warned_of(states):
    """It ends at 40 `atol`, and the Hessian errs by some per cent."""

    def loss(k):
        def field(y, t):
            return jnp.exp(k) * y[0] * jnp.array([-1.0, 1.0][:states])

        y0 = jnp.array([1.0, 0.0][:states])
        return jnp.log(jaxhess.odeint(field, y0, TS[:2])[-1, 0])

    with pytest.warns(UserWarning, match="`atol`"):
        settled(jax.jit(jax.hessian(loss)), np.log(1.44))


def test_gauss_newton_warns_too():
    def model(k):
        return jaxhess.odeint(lambda y, t: -k * y, 1.0, TS)

    def loss(ys):
        return jnp.sum((jnp.log(ys) + 0.6 * TS) ** 2) / 2

    with pytest.warns(UserWarning, match="`atol`"):
        settled(jaxhess.gauss_newton(model, loss), 0.7)


def test_the_remedy_gives_the_right_value():
    assert_close(settled(decay_hessian, 1e-18, 0.0), np.array(1400.0), 1e-5)


def test_a_loss_that_ignores_a_sunken_state_is_not_warned_of():
    assert_close(*(settled(decay_hessian, x, 1e-2) for x in (1.4e-8, 1e-18)), 1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_the_derivative_of_a_solution_that_rests_below_atol(mode):
    def end(level):
        def field(y, t):
            return (1 + jnp.cos(3 * t)) * (1e-12 * level - y)

        return 1e12 * jaxhess.odeint(field, 1e-12, [0.0, 2.0], states="stored")[-1]

    expected = 1 - np.exp(-2 - np.sin(6) / 3)
    assert_close(settled(jax.jit(mode(end)), 1.0), expected, 1e-3)


def test_steps_that_stability_limits_are_not_warned_of():
    def loss(k):
        def field(y, t):
            return jnp.stack([500 * (0.75 * y[1] ** 2 - y[0]) + y[1], -k * y[1]])

        y0 = jnp.array([0.5, 0.7])
        return jaxhess.odeint(field, y0, [0.0, 2.0], rtol=1e-4, atol=1e-4)[-1].sum()

    assert_close(settled(jax.jit(jax.grad(loss)), 1.3), np.array(-0.11236), 1e-2)


def test_growth_from_a_sunken_state_is_warned_of():
    def loss(r):
        ys = jaxhess.odeint(lambda y, t: r * y * (1 - y), 1e-10, [0.0, 23.0])
        return ys[-1]

    with pytest.warns(UserWarning, match="`atol`"):
        settled(jax.jit(jax.grad(loss)), 1.0)


def test_forward_mode_warns_if_every_state_has_sunk():
    def loss(rate):
        def field(y, t):
            return rate * jnp.stack([y[1], -y[0]])

        return 1e12 * jaxhess.odeint(field, jnp.array([1e-12, 0]), [0.0, 20.0])[-1, 0]

    with pytest.warns(UserWarning, match="`atol`"):
        settled(jax.jit(jax.jacfwd(loss)), 1.0)


def wrong_draws_without_a_warning(derive, draws, expected, allowed):
    """Also checks that some draws are wrong at all."""
    wrong = []
    for draw, right in zip(draws, expected, strict=True):
        found, messages = with_warnings(derive, draw)
        if abs(found - right).max() > allowed * abs(right).max():
            wrong.append(any("`atol`" in x for x in messages))
    assert wrong
    return wrong.count(False)


@pytest.mark.parametrize(
    "solver", [diffrax.Tsit5(), diffrax.Bosh3()], ids=["Tsit5", "Bosh3"]
)
def test_steps_so_long_that_their_estimates_fail_are_warned_of(solver):
    """A pendulum near `atol`, alone or beside an ordinary state that limits no step."""
    ts, atol = np.array([0.0, 0.4, 0.9, 1.5, 2.0]), 1e-8

    def field(t, y, p):
        force = p[2] * jnp.cos(2 * t) - p[1] * jnp.sin(y[0])
        return jnp.stack([y[1] / p[0], force, -y[2] / 10])

    def loss(p, y0, units, rtol):
        def scaled(y, t):
            return units * field(t, y / units, p)

        ys = jaxhess.odeint(scaled, y0 * units, ts, rtol=rtol, atol=atol, solver=solver)
        return jnp.sin(ys[1:, :2] / units[None, :2]).sum()

    @jax.jit
    @jax.jacfwd
    @jax.jacfwd
    def exact(p, y0):
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            *(0.0, 2.0, 0.02, y0, p),
            saveat=diffrax.SaveAt(ts=ts[1:]),
            adjoint=diffrax.ForwardMode(),
        ).ys
        return jnp.sin(ys[:, :2]).sum()

    rng = np.random.default_rng(0)
    draws = [
        (rng.uniform(0.7, 1.3, 3), rng.uniform(0.3, 1, 3), np.array([x, x, other]))
        for x in (atol / 100, 10 * atol)
        for other in (x, 1.0)
        for _ in range(10)
    ]
    derive = jax.jit(lambda draw: jax.hessian(loss)(*draw))
    expected = [exact(*draw[:2]) for draw in draws]
    # This Hessian errs 20 times as much as the states, which may err by 10 `rtol`.
    for rtol, allowed in ((1e-5, 0.01), (1e-4, 0.05)):
        posed = [(*draw, rtol) for draw in draws]
        assert not wrong_draws_without_a_warning(derive, posed, expected, allowed)


def test_growth_from_a_seed_beside_an_ordinary_state_is_warned_of():
    """An epidemic that nobody recovers from is logistic."""
    ts = np.linspace(0, 30, 16)

    def solved(rate, seed):
        def field(y, t):
            return rate * y[0] * y[1] * jnp.array([-1.0, 1.0])

        y0 = jnp.stack([1 - seed, seed])
        return jaxhess.odeint(field, y0, ts, rtol=1e-3, atol=1e-3)[:, 1].sum()

    def exact(rate, seed):
        return jax.nn.sigmoid(rate * ts + np.log(seed / (1 - seed))).sum()

    draws = list(itertools.product([0.7, 0.9, 1.1], [1e-9, 1e-7, 1e-6]))
    derive = jax.jit(lambda draw: jax.grad(solved)(*draw))
    expected = [jax.grad(exact)(*draw) for draw in draws]
    assert not wrong_draws_without_a_warning(derive, draws, expected, 0.1)


def test_a_fast_intermediate_in_a_conserved_total_is_not_warned_of():
    ts = np.linspace(0, 10, 30)

    def loss(k):
        def field(y, t):
            return jnp.stack([-k * y[0], k * y[0] - 300 * y[1], 300 * y[1]])

        ys = jaxhess.odeint(field, jnp.array([1.0, 0, 0]), ts, rtol=1e-6, atol=1e-6)
        return (ys[:, 1:] ** 2).sum()

    def exact(k):
        fast = k / (300 - k) * (jnp.exp(-k * ts) - np.exp(-300 * ts))
        return (fast**2 + (1 - jnp.exp(-k * ts) - fast) ** 2).sum()

    assert_close(settled(jax.jit(jax.grad(loss)), 1.1), jax.grad(exact)(1.1), 1e-4)


def test_an_amount_that_runs_out_at_a_jump_is_not_warned_of():
    @jax.jit
    @jax.grad
    def loss(rate, tol):
        def field(y, t):
            return jnp.array([-1.0, 1.0]) * jnp.where(y[0] > 0, rate, 0)

        ts = [0.0, 0.4, 4.0]
        ys = jaxhess.odeint(field, jnp.array([1.0, 0]), ts, rtol=tol, atol=tol)
        return ys[1, 1] + ys[2, 0]

    for rate, tol in itertools.product(np.linspace(0.5, 1.7, 20), [1e-4, 1e-6]):
        assert settled(loss, rate, tol) == pytest.approx(0.4, abs=1e-3)


def test_newton_does_not_converge_under_a_stale_matrix():
    def field(y, t):
        return 1 - 1e9 * jax.nn.sigmoid((1 - t) / 1e-3) * y

    options = {"rtol": 1e-6, "atol": 1e-6, "solver": diffrax.Kvaerno5()}
    end = jaxhess.odeint(field, 0.0, [0.0, 2.0], **options)[-1]
    assert end == pytest.approx(0.985607, abs=2e-5)


def test_nor_does_the_iteration_of_a_diffrax_solver():
    def field(t, y, _):
        return jnp.stack(
            [1 - 1e9 * jax.nn.sigmoid((1 - t) / 1e-3) * y[0], -(y[1] ** 2)]
        )

    terms = diffrax.ODETerm(lambda t, y, _: 0 * y), diffrax.ODETerm(field)
    solution = diffrax.diffeqsolve(
        diffrax.MultiTerm(*terms),
        diffrax.KenCarp4(),
        0.0,
        2.0,
        None,
        jnp.arange(2.0),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        adjoint=jaxhess.HessianAdjoint(),
    )
    assert solution.ys[0, 0] == pytest.approx(0.985607, abs=2e-5)
