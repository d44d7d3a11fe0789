import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LYNX_HARE_MODE, assert_close, by_odeint

import jaxhess
from jaxhess import LaplaceWarning
from jaxhess._commands import lynx_hare

CORRELATION = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]])


def test_a_gaussian_in_very_different_units_under_jit():
    spread = np.array([1e-9, 1, 1e9])

    def nll(x):
        z = jnp.hstack([x["<k>"], x["rates"]]) / spread - 2
        return z @ np.linalg.inv(CORRELATION) @ z / 2 + 5

    mode = {"<k>": 2 * spread[0], "rates": 2 * spread[1:]}
    fit = jax.jit(lambda x: jaxhess.laplace(nll, x))(mode)
    assert fit.ok
    assert fit.names == ("<k>", "rates[0]", "rates[1]")
    assert fit.stderr["<k>"] == pytest.approx(1e-9, rel=1e-10, abs=0)
    np.testing.assert_allclose(fit.stderr["rates"], spread[1:])
    np.testing.assert_allclose(fit.correlation, CORRELATION)
    np.testing.assert_allclose(fit.covariance, CORRELATION * np.outer(spread, spread))
    volume = np.sqrt(np.linalg.det(2 * np.pi * CORRELATION))
    assert fit.log_evidence == pytest.approx(np.log(volume) - 5)
    assert str(fit).splitlines()[3].split() == ["rates[0]", "2", "1"]
    assert "<td>&lt;k&gt;</td>" in fit._repr_html_()


def test_the_lynx_and_hare_posterior():
    fit = jaxhess.laplace(lynx_hare.negative_log_posterior, np.log(LYNX_HARE_MODE))
    assert fit.ok
    drawn = np.divide(lynx_hare.PUBLISHED_SDS, lynx_hare.PUBLISHED_MEANS)
    assert np.all((fit.stderr > 0.865 * drawn) & (fit.stderr < 0.925 * drawn))


def product_only(x):
    """The data see a and b only through ab, and c apart from them."""
    end = by_odeint(lambda y, t: -x["a"] * x["b"] * y, 1.0, [0.0, 1.0])[-1]
    return (end - 0.5) ** 2 / 2 + 2 * x["c"] ** 2


def test_a_saddle_is_no_minimum_and_its_direction_is_named():
    with pytest.warns(LaplaceWarning, match="not a minimum") as caught:
        fit = jaxhess.laplace(product_only, {"a": 1.0, "b": 1.0, "c": 0.0})
    assert "-0.0486 along +0.71 a -0.71 b." in str(caught[0].message)
    assert caught[0].filename == __file__
    assert "not stationary" in str(fit)
    assert (fit.indefinite, fit.stationary, fit.ok) == (True, False, False)
    assert (np.diag(fit.covariance) > 0).all()
    assert np.isnan(fit.log_evidence)


@pytest.mark.parametrize("offset", [0, 1e-8, 1e-5, -1e-5])
def test_parameters_that_the_data_do_not_determine(offset):
    """However an optimiser stopped, the valley is flat, neither rising nor falling."""
    x = {"a": 2.0, "b": float(np.log(2) / 2 + offset), "c": 0.0}
    with pytest.warns(LaplaceWarning, match=r"singular.*do not determine a, b\."):
        fit = jaxhess.laplace(product_only, x)
    assert (fit.singular, fit.indefinite, fit.stationary) == (True, False, True)
    assert fit.undetermined == ("a", "b")
    assert fit.stderr["a"] == fit.stderr["b"] == np.inf
    assert fit.stderr["c"] == pytest.approx(0.5)


def cancelling(x):
    ts = np.linspace(0, 1, 20)
    return jnp.sum((x[0] * x[1] * ts / x[1] - 2 * ts) ** 2) / 2 / (ts @ ts)


def cancelling_in_a_solve(x):
    end = by_odeint(lambda y, t: -x[0] * y, x[1], [0.0, 1.0], tol=1e-7)[-1] / x[1]
    return (jnp.log(end) + 2) ** 2 / 2


@pytest.mark.parametrize("nll", [cancelling, cancelling_in_a_solve])
def test_a_parameter_that_cancels_out_leaves_only_noise(nll):
    for volume in (0.7, 0.9, 1.3, 5, 20, 1e3):
        with pytest.warns(LaplaceWarning, match="singular"):
            fit = jaxhess.laplace(nll, jnp.array([2, volume], float))
        np.testing.assert_allclose(fit.stderr, [1, np.inf], rtol=1e-4)


@pytest.mark.parametrize("a", [1.1, 1.3])
def test_the_coarsest_leaf_sets_the_rounding(a):
    def nll(x):
        return ((x["a"] * x["b"]).astype(float) - 2.21) ** 2 + (x["c"] - 1) ** 2

    x = {"a": np.float32(a), "b": np.float32(2.21 / a), "c": 1.0}
    with pytest.warns(LaplaceWarning, match=r"singular.*determine a, b\."):
        jaxhess.laplace(nll, x)


def test_a_parameter_keeps_the_variance_that_undetermined_ones_lend_it(float32):
    def nll(x):
        return (x[0] + x[1] + x[2]) ** 2 / 2 + (x[0] + x[1]) ** 2 / 2

    with pytest.warns(LaplaceWarning, match=r"determine x\[0\], x\[1\], x\[3\]\."):
        fit = jaxhess.laplace(nll, jnp.zeros(4))
    assert_close(fit.stderr[2], np.sqrt(2), 1e-5)


@pytest.mark.parametrize(
    ("nll", "message"),
    [
        (lambda x: (x - 1) ** 2 / 2, "not stationary: .* is 2 standard errors"),
        (lambda x: x, "not stationary"),
        (lambda x: jnp.sqrt(-x), "not finite"),
        (lambda x: (x - 3) ** 2 + jnp.nan, "not finite"),
    ],
)
def test_it_warns_under_jit_too(nll, message):
    def compiled(x):
        fit = jax.jit(lambda x: jaxhess.laplace(nll, x))(x)
        jax.effects_barrier()
        return fit

    with pytest.warns(LaplaceWarning, match=message):
        fit = compiled(3.0)
    assert not fit.ok
