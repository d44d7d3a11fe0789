import numpy as np
import pytest

from jaxhess._tools.cli import main

# SciPy's optimiser on the same posterior.
MODE = [0.544119, 0.0274364, 0.793168, 0.0237343, 34.1182, 5.87066, 0.221257, 0.222803]


def test_the_demo_reproduces_the_published_figures(capsys):
    main(["demo"])
    orbit, fit = (part.splitlines() for part in capsys.readouterr().out.split("\n\n"))
    ours, paper = np.array([line.split()[:2] for line in orbit[2:14]], float).T
    np.testing.assert_allclose(ours[-6:], paper[-6:], rtol=1e-5)
    assert paper[-1] == pytest.approx(10534.099)
    assert np.abs(ours[:4]).max() < 1e-5 < ours[4]
    assert [line.endswith("flat") for line in orbit[2:14]] == [True] * 4 + [False] * 8

    mode, error, _, spread = np.array([line.split()[1:] for line in fit[2:10]], float).T
    np.testing.assert_allclose(mode, MODE, rtol=5e-4)
    # Laplace's approximation is narrower than the draws, most of all for the noise.
    np.testing.assert_allclose((error / spread)[:6], 0.87, atol=0.03)
    np.testing.assert_allclose((error / spread)[6:], 0.79, atol=0.02)
