import sys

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
