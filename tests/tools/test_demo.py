import numpy as np
import pytest

from jaxhess._commands.cli import main

# SciPy's optimiser on the same posterior.
MODE = [0.544119, 0.0274364, 0.793168, 0.0237343, 34.1182, 5.87066, 0.221257, 0.222803]


def test_the_demo_reproduces_the_published_figures(capsys, tmp_path):
    main(["demo", "--plot", str(tmp_path / "eight.png")])
    parts = capsys.readouterr().out.split("\n\n")
    orbit, fit, companion = (part.splitlines() for part in parts)
    assert companion[1].endswith("-1.2873408947")
    assert (tmp_path / "eight.png").read_bytes().startswith(b"\x89PNG")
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


@pytest.mark.parametrize(
    ("name", "message"), [("eight.txt", "no picture's"), ("no/eight.png", "a folder")]
)
def test_a_picture_that_cannot_be_saved_is_refused_at_once(
    name, message, tmp_path, capsys
):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--plot", str(tmp_path / name)])
    assert message in capsys.readouterr().err
