"""The programs in grammar/, against the library's own derivatives."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxhess
from jaxhess import orbits, tcd

GRAMMAR = Path(__file__).parents[2] / "grammar"
START = np.array([0.4, -0.3, 0.8])


@functools.cache
def program(name):
    return tcd.run(GRAMMAR / f"{name}.tcd")


def field(y):
    return jnp.array([y[1] * y[2], jnp.sin(y[0]) - y[1], y[0] ** 2 - y[1]])


def lopsided(start, end):
    """Its mixed derivative is not symmetric."""
    return jnp.sin(start[0] * end[1]) + start[2] ** 2 * end[0] + jnp.sum(end**3)


@pytest.mark.parametrize("loss", ["nonclosure", lopsided])
def test_the_gradient_and_the_hessian_rows_derived_by_hand(loss):
    by_hand = program("nonclosure")
    loss = by_hand.get(loss, loss)

    def total(start):
        ys = jaxhess.odeint(
            lambda y, t: field(y), start, [0, 1.5], rtol=1e-12, atol=1e-12
        )
        return loss(start=start, end=ys[1])

    _, gradient, hessian = jaxhess.value_grad_hessian(total)(START)
    slots = {"field": field, "loss": loss, "start": START, "period": 1.5}
    assert_close(by_hand["gradient"](**slots), gradient, 1e-9)
    rows = jax.vmap(by_hand["hessian_row"](**slots, dim=3))(j=jnp.arange(3))
    assert_close(rows, hessian, 1e-9)


def test_the_costate_transformation():
    sigma = np.array([1.0, 2, 3])
    rate = program("nonclosure")["costate"](field=field, y=np.hstack([START, sigma]))
    assert_close(rate, jnp.hstack([field(START), -sigma @ jax.jacobian(field)(START)]))


@pytest.mark.parametrize(
    ("name", "start", "energy"),
    [
        ("oscillator", "oscillator_start", orbits.oscillator),
        ("kepler", "kepler_start", orbits.kepler),
        ("three_bodies", "eight_start", orbits.gravity([1, 1, 1])),
    ],
    ids=["oscillator", "kepler", "three_bodies"],
)
def test_the_systems_are_the_librarys(name, start, energy):
    systems = program("systems")
    y = systems[start]
    rate = jax.jit(orbits.hamiltonian_field(energy))(y, 0.0)
    assert_close(systems["hamilton"](energy=systems[name], y=y), rate, 1e-14)


def test_the_spectra():
    systems = program("systems")
    assert systems["kepler_spectrum"][-1] == pytest.approx(331.2668, abs=1e-3)
    orbit = systems["eight_start"], systems["eight_period"]
    gravity = orbits.hamiltonian_field(orbits.gravity([1, 1, 1]))
    expected = jaxhess.hessian(orbits.nonclosure(gravity, orbit[1]))(orbit[0])
    assert_close(systems["curvature"](systems["three_bodies"], *orbit), expected, 1e-9)


@pytest.mark.parametrize(
    "path", sorted(GRAMMAR.glob("*.tcd")), ids=lambda path: path.name
)
def test_they_need_no_inputs_and_print_to_the_same_tree(path):
    assert str(tcd.check(path)) == "No errors."
    assert tcd.parse(str(tcd.parse(path))) == tcd.parse(path)
