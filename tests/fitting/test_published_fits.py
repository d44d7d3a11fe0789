"""Fits through ODE solves, against certified values, other tools and simulation."""

import warnings

import diffrax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import LYNX_HARE_MODE, assert_close
from jax.scipy.special import gammaln
from scipy.integrate import solve_ivp

import jaxhess
from jaxhess._commands import lynx_hare

# NIST's Statistical Reference Datasets for nonlinear regression.
# fmt: off
PRESSURES = [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8,
             593.1, 689.1, 760.0]
VOLUMES = [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01,
           66.40, 75.47, 81.78]
ONIONS = [16.08, 33.83, 65.80, 97.20, 191.55, 326.20, 386.87, 520.53, 590.03, 651.92,
          724.93, 699.56, 689.96, 637.56, 717.41]
HOURS = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48])
# fmt: on


def misra1a(b):
    return jaxhess.odeint(lambda y, t: b[1] * (b[0] - y), 0.0, [0, *PRESSURES])[1:]


def rat43(b):
    def growth(y, t):
        return b[2] / b[3] * y * (1 - (y / b[0]) ** b[3])

    y0 = b[0] / (1 + jnp.exp(b[1] - b[2])) ** (1 / b[3])
    return jaxhess.odeint(growth, y0, np.arange(1.0, 16))


def agree(found, expected, rtol):
    np.testing.assert_allclose(np.array(found), expected, rtol)


@pytest.mark.parametrize(
    ("model", "observed", "guesses", "estimates", "deviations", "squares"),
    [
        (
            misra1a,
            VOLUMES,
            [[500, 1e-4], [250, 5e-4]],
            [2.3894212918e2, 5.5015643181e-4],
            [2.7070075241, 7.2668688436e-6],
            1.2455138894e-1,
        ),
        (
            rat43,
            ONIONS,
            [[100, 10, 1, 1], [700, 5, 0.75, 1.3]],
            [6.9964151270e2, 5.2771253025, 7.5962938329e-1, 1.2792483859],
            [1.6302297817e1, 2.0828735829, 1.9566123451e-1, 6.8761936385e-1],
            8.7864049080e3,
        ),
    ],
    ids=["Misra1a", "Rat43"],
)
def test_nists_certified_values(
    model, observed, guesses, estimates, deviations, squares
):
    for guess in guesses:
        result = jaxhess.least_squares(model, observed, guess)
        assert result.verdict == "converged"
        agree(result.x, estimates, 5e-6)
        agree(result.gauss_newton_stderr, deviations, 5e-6)
        agree(result.sum_of_squares, squares, 5e-6)


def test_profile_intervals_are_lmfits():
    def residuals(b):
        rise = 1 + np.exp(b["b1"] - b["b2"] * np.arange(1, 16))
        return b["b0"] / rise ** (1 / b["b3"]) - np.array(ONIONS)

    guess = [700, 5, 0.75, 1.3]
    start = lmfit.create_params(**{f"b{i}": x for i, x in enumerate(guess)})
    peer = lmfit.Minimizer(residuals, start, ftol=1e-14, xtol=1e-14)
    intervals = lmfit.conf_interval(peer, peer.minimize(), sigmas=[0.68])
    result = jaxhess.least_squares(rat43, ONIONS, guess)
    for i, name in enumerate(result.names):
        (_, lower), _, (_, upper) = intervals[f"b{i}"]
        profile = result.profile(name, 0.68)
        agree([profile.lower, profile.upper], [lower, upper], 3e-4)


def test_the_lynx_and_hare_in_natural_units():
    def nll(x):
        # The published mode is that of the logarithms' density.
        logs = jnp.log(jnp.stack([x[name] for name in lynx_hare.NAMES]))
        return lynx_hare.negative_log_posterior(logs)

    result = jaxhess.fit(nll, dict(zip(lynx_hare.NAMES, lynx_hare.GUESS, strict=True)))
    x, stderr = (
        [a[name] for name in lynx_hare.NAMES] for a in (result.x, result.stderr)
    )
    agree(x, LYNX_HARE_MODE, 1e-5)
    shortfall = 1 - np.array(stderr) / lynx_hare.PUBLISHED_SDS
    assert ((shortfall > 0.07) & (shortfall < 0.21)).all()


def rates(x):
    out, back = x["Q"] / x["V1"], x["Q"] / x["V2"]
    ka, lost = x["ka"], x["CL"] / x["V1"]
    return [[-ka, 0, 0], [ka, -lost - out, back], [0, out, -back]]


def concentrations(x):
    matrix = jnp.array(rates(x))
    ys = jaxhess.odeint(lambda y, t: matrix @ y, np.array([100.0, 0, 0]), HOURS)
    return jnp.log(ys[1:, 1] / x["V1"])


def closed_form(x):
    flows = scipy.linalg.expm(np.multiply.outer(HOURS[1:], np.array(rates(x), float)))
    return np.log(100 * flows[:, 1, 0] / x["V1"])


DRUG = {"CL": 4, "Q": 6, "V1": 20, "V2": 50, "ka": 1.2}


def test_several_starts_find_both_minima_of_the_drug_model(compilations):
    observed = closed_form(DRUG) + 0.05 * np.random.default_rng(0).normal(size=14)
    guess = {"ka": 1, "CL": 3, "V1": 15, "Q": 4, "V2": 40}
    jaxhess.least_squares(concentrations, closed_form(DRUG), guess)
    compilations.clear()
    guess = {name: np.array(float(x)) for name, x in guess.items()}
    result = jaxhess.least_squares(concentrations, observed, guess, starts=12)
    profile = result.profile("ka")
    assert not compilations

    first, second = result.minima[:2]
    assert first.count + second.count >= 10
    assert first.x["ka"] > 2 * second.x["ka"]
    # Absorption trades places with the fast phase, and the curve stays the same.
    assert_close(closed_form(first.x), closed_form(second.x), 1e-6)
    assert "2 minima fit equally well" in repr(result)
    assert "minimum 2" in result._repr_html_()
    assert "Another minimum, at ka = 0.515" in repr(profile)


def test_95_percent_intervals_cover_95_percent():
    ts, truth = np.linspace(0, 8, 12), {"capacity": 10, "rate": 1, "start": 0.5}

    def logistic(x):
        return jaxhess.odeint(
            lambda y, t: x["rate"] * y * (1 - y / x["capacity"]), x["start"], ts
        )

    clean, random, hits = 10 / (1 + 19 * np.exp(-ts)), np.random.default_rng(1), []
    for _ in range(200):
        observed = clean + 0.3 * random.normal(size=12)
        result = jaxhess.least_squares(logistic, observed, truth)
        profile = result.profile("rate")
        # Student's quantile, for nine degrees of freedom.
        inside = [
            abs(result.x[k] - x) < 2.262 * result.stderr[k] for k, x in truth.items()
        ]
        hits.append([*inside, profile.lower < 1 < profile.upper])
    # Three standard deviations of the count are 0.046.
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.046)


@pytest.mark.parametrize("normalised", [False, True])
def test_an_epidemic_in_float32_and_natural_units(float32, normalised):
    days = np.arange(0.0, 101, 10)

    def field(y, t, beta, gamma):
        return [-beta * y[0] * y[1], beta * y[0] * y[1] - gamma * y[1]]

    def infected(x):
        solve = solve_ivp(
            lambda t, y: field(y, t, *x[:2]),
            (0, 100),
            [1e6, x[2]],
            "DOP853",
            days,
            rtol=1e-12,
        )
        return solve.y[1]

    truth = np.array([3e-7, 0.1, 50])
    counts = np.random.default_rng(0).poisson(infected(truth)).astype(float)

    def deviances(shares):
        mean = infected(truth * shares)
        excess = mean - counts + counts * np.log(counts / mean)
        return np.sign(mean - counts) * np.sqrt(2 * excess)

    best = scipy.optimize.least_squares(deviances, np.ones(3), "3-point", xtol=1e-14)
    stderr = truth * np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))

    def nll(x):
        y0 = jnp.stack([1e6, x[2]])
        mean = jaxhess.odeint(field, y0, days, x[0], x[1])[:, 1]
        constant = gammaln(counts + 1) if normalised else 0
        return jnp.sum(mean - counts * jnp.log(mean) + constant)

    result = jaxhess.fit(nll, np.array([2.5e-7, 0.08, 30]))
    assert result.converged
    assert (abs(np.array(result.x) - truth * best.x) < 0.1 * stderr).all()
    agree(result.stderr, stderr, 0.02)
    with pytest.warns(jaxhess.FitWarning, match="rough.*float64"):
        result.profile("x[1]")


def test_failed_trial_points_are_rejected_steps_in_diffeqsolve():
    ts = np.linspace(0, 1, 5)

    def growth(k):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: k * y**2),
            diffrax.Bosh3(),
            *(0.0, 1.0, None, 1.0, k),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(1e-7, 1e-7),
            adjoint=jaxhess.HessianAdjoint(),
        ).ys

    # Above k = 1 the solution blows up, and Gauss-Newton's first step goes there.
    result = jaxhess.least_squares(
        growth, 1 / (1 - 0.95 * ts), 0.5, sigma=0.1, starts=6
    )
    assert_close(result.x, 0.95, 1e-5)
    assert np.isnan(result.start_values[-1])
    assert "starts failed" in repr(result)
    with pytest.raises(ValueError, match="at the guess, the forward solve"):
        jaxhess.least_squares(growth, 1 / (1 - 0.95 * ts), 1.5, sigma=0.1)


def test_loose_tolerances_and_sunken_states_are_named():
    def decay(rate, tolerance):
        ts = np.linspace(0, 4, 6)
        ys = jaxhess.odeint(lambda y, t: -rate * y, 1.0, ts, rtol=tolerance, atol=1e-9)
        return jnp.log(abs(ys))

    def fitted(rate, sigma, tolerance, guess):
        observed = -rate * np.linspace(0, 4, 6)
        return jaxhess.least_squares(
            decay, observed, guess, sigma=sigma, args=(tolerance,)
        )

    with pytest.warns(jaxhess.FitWarning, match="Short of precision.*`rtol`"):
        assert not fitted(2, 1e-5, 1e-2, 1).converged
    # The guess leans on a sunken state, but the answer does not.
    assert_close(fitted(2, 1e-5, 1e-9, 6).x, 2, 1e-6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(7, 0.1, 1e-9, 1)
    assert any("sunk to the size of `atol`" in str(x.message) for x in caught)
