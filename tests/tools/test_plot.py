import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxhess

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_a_spectrum_shows_each_kind_of_eigenvalue(tmp_path):
    found = jaxhess.spectrum(lambda x: 5 * x[0] ** 2 - x[1] ** 2, jnp.ones(3))
    ax = jaxhess.plot.spectrum(found)
    lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert (lines["negative"], lines["positive"]) == ([[0, 2]], [[2, 10]])
    assert lines["flat"][0][0] == 1
    ax.figure.savefig(tmp_path / "spectrum.png")


def test_a_correlation_matrix_is_labelled(tmp_path):
    def nll(x):
        return x["a"] ** 2 + x["a"] * x["b"] + x["b"] ** 2

    _, ax = pyplot.subplots()
    assert (
        jaxhess.plot.correlation(jaxhess.laplace(nll, {"a": 0.0, "b": 0.0}), ax) is ax
    )
    np.testing.assert_allclose(ax.images[0].get_array(), [[1, -0.5], [-0.5, 1]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    ax.figure.savefig(tmp_path / "correlation.png")


def test_what_is_missing_is_named(monkeypatch):
    found = jaxhess.spectrum(jnp.prod, jnp.ones(2))
    with pytest.raises(TypeError, match=r"result of `jaxhess\.laplace`"):
        jaxhess.plot.correlation(found)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jaxhess.plot.spectrum(found)


TS = np.arange(6.0)


def lines(x, t):
    return {"$cost_$": x["$slope_$"] * t, "flat": x["level"] + 0 * t}


@pytest.fixture(scope="module")
def fitted():
    observed = {"$cost_$": 2 * TS + (-1) ** TS, "flat": [1, 3, np.nan, 2, 1, 3]}
    guess = {"$slope_$": 1, "level": 1}
    return jaxhess.least_squares(
        lines, observed, guess, sigma=0.5, args=(TS,), starts=3
    )


@pytest.mark.parametrize("model", [None, lines])
def test_a_fit_is_drawn_in_its_band_over_the_data(fitted, model):
    ax = jaxhess.plot.fit(fitted, TS, model=model)
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    reach = 1.959964 * 0.5 / 5**0.5
    np.testing.assert_allclose([band.min(), band.max()], [2 - reach, 2 + reach], 1e-6)
    assert ax.lines[3].get_xydata().tolist() == [[0, 1], [1, 3], [3, 2], [4, 1], [5, 3]]
    ax.figure.canvas.draw()
    with pytest.raises(ValueError, match="one time for each entry"):
        jaxhess.plot.fit(fitted, TS[1:])


def test_residuals_are_in_units_of_the_noise(fitted):
    ax = jaxhess.plot.residuals(fitted, TS)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), [-2, 2, 0, -2, 2], atol=1e-8)
    ax.figure.canvas.draw()


def test_a_profile_is_its_parabola_and_names_are_plain_text(fitted):
    ax = jaxhess.plot.profile(fitted.profile("$slope_$"))
    x, rise = ax.lines[1].get_data()
    expected = (x - float(fitted.x["$slope_$"])) ** 2 * (TS @ TS) / 0.5
    np.testing.assert_allclose(rise, expected, atol=1e-6)
    ax.figure.canvas.draw()
    jaxhess.plot.correlation(fitted).figure.canvas.draw()


def test_the_starts_are_sorted_by_their_minima():
    result = jaxhess.fit(
        lambda x: 20 * (x**2 - 1) ** 2 + x, 0.5, bounds={"x": (-2, 2)}, starts=9
    )
    points = np.vstack(
        [line.get_xydata() for line in jaxhess.plot.starts(result).lines]
    )
    np.testing.assert_allclose(points[:, 0], np.arange(1, 10))
    np.testing.assert_allclose(
        points[:, 1], result.start_values - result.value, atol=1e-9
    )


def test_densities_share_their_axes():
    ax = None
    for top in (1.0, 3.0):
        x = jnp.linspace(0, top, 100)
        found = jaxhess.density(lambda x: jnp.sum(x**3) / 6, x, jax.random.key(0))
        ax = jaxhess.plot.density(found, ax, label=f"up to {top}")
        middle = np.interp(top / 2, *ax.lines[-1].get_data())
        np.testing.assert_allclose(middle, 1 / top, 0.02)
    assert ax.get_ylim()[1] > 1
    assert len(ax.get_legend().get_texts()) == 2
