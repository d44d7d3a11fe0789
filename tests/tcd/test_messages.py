"""Warnings and failed solves, whose advice must be TCD's and not the library's."""

import re

import jax
import numpy as np
import pytest

from jaxhess import tcd
from jaxhess._solve import failures
from jaxhess.tcd._failures import reporting

PYTHON_ADVICE = re.compile("throw|mxstep|max_steps|diffrax|states=|jaxhess|jnp")


@pytest.mark.parametrize(
    "value",
    [
        "&eigvals([[1, 4], [0, 2]])",
        "&eigvecs(1e-20 * [[1, 4], [0, 2]])",
        "&eigvals([[1e9, 0, 0], [0, 1, 4], [0, 0, 2]])",
        "(^(x) -> &eigvals([[1, x], [0, 2]]))(x = 4)[:, d x]",
    ],
)
def test_symmetrising_is_never_silent(value):
    with pytest.warns(tcd.TcdWarning, match="<tcd>:1:.* only its symmetric part"):
        tcd.run(value)


def test_a_traced_matrix_is_judged_by_its_values():
    f = jax.vmap(tcd.run("f = ^(x) -> &eigvals([[1, x], [1 + 1e-12, 1]])")["f"])
    f(np.array([1.0, 1.0]))
    with pytest.warns(tcd.TcdWarning, match="symmetric part"):
        f(np.array([1.0, 4.0]))


def test_a_solve_that_is_too_long_names_the_limit():
    text = "f = ^(t) -> ODE(ydot = ^(y) -> [y[1], -&sin(y[0])], y = [1, 0], t0=0, t1=t)"
    f = tcd.run(text, **{"&max_work": 1e8})["f"]
    # A pendulum's period is 4 K(sin²(θ / 2)).
    assert f(6.699975664370452) == pytest.approx(np.array([1, 0]), abs=1e-9)
    with pytest.raises(tcd.TcdError, match=r"on steps.*`&stiff = 1`.*`&max_work`"):
        f(1e9)
    with pytest.raises(tcd.TcdError, match="`t1` must be finite"):
        f(np.inf)


def test_the_stiff_setting_solves_what_the_default_cannot():
    text = "x = ODE(ydot = ^(y) -> 1e9 * (2 - y), y = [1], t0 = 0, t1 = 1000)[0]"
    assert tcd.run(f"&stiff = 1\n{text}")["x"] == pytest.approx(2)


def test_a_sunken_state_gets_advice_in_tcd():
    solve = "ODE(ydot = ^(y) -> -k * y, y = [1], t0 = 0, t1 = 60)"
    with pytest.warns(tcd.TcdWarning, match="<tcd>:1:1: .*`atol = 1e-30`") as caught:
        tcd.run(f"(^(k) -> &log({solve}[0]))(k = 1)[d k]")
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["forward solve", "costate pass"])
@pytest.mark.parametrize("cause", failures._CAUSES)
def test_every_failure_of_the_library_is_reworded(name, cause):
    with pytest.raises(tcd.TcdError) as raised, reporting(None):
        raise RuntimeError(failures._Messages(name)[cause])
    assert not PYTHON_ADVICE.search(str(raised.value))
    assert ("forward solve" in str(raised.value)) == (name == "forward solve")


def test_an_input_that_the_program_replaces_unread_is_warned_of():
    with pytest.warns(tcd.TcdWarning, match="<tcd>:2:1: .* replaces the input `k`"):
        assert tcd.run("a = 1\nk = 2", k=3)["k"] == 2
    assert tcd.run("k = 2 * k", k=3)["k"] == 6


def test_masked_entries_are_refused():
    with pytest.raises(tcd.TcdError, match="masked entries"):
        tcd.run("y = x", x=np.ma.masked_greater([1.0, 9.0], 5))
