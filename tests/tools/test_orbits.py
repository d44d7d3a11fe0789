"""Section 5 of Ciceri and Fischbacher (arXiv:2301.08085), and two classic orbits."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from helpers import EIGHT_EIGENVALUES, assert_close

import jaxhess
from jaxhess import orbits

KEPLER = np.array([0.351045, 0.705532, -1.161355, -0.237505, 0.595176, -0.119946])
THREE_BODIES = orbits.gravity([1, 1, 1])


def assert_flat_directions_span(spectrum, generators):
    flat = np.asarray(spectrum.eigenvectors)[:, np.asarray(spectrum.is_flat)]
    assert np.linalg.matrix_rank(generators, tol=1e-6) == flat.shape[1]
    assert_close(generators @ flat @ flat.T, generators, 1e-5)


def generators_of(charges, y):
    """The flow of each conserved quantity is a symmetry."""
    slopes = np.asarray(jax.jit(jax.jacobian(charges))(y))
    by_q, by_p = np.split(slopes, 2, axis=1)
    return np.hstack([by_p, -by_q])


def test_hamiltons_equations_for_an_array_and_a_pair():
    def energy(y, mass):
        return jnp.sum(y[1] ** 2) / (2 * mass) + jnp.sum(y[0] ** 4)

    field, y = orbits.hamiltonian_field(energy), jnp.array([[1.0, 2], [3, 4]])
    expected = np.array([[1.5, 2], [-4, -32]])
    assert_close(field(y, 0.0, 2.0), expected)
    assert_close(field(tuple(y), 0.0, 2.0), tuple(expected))
    with pytest.raises(ValueError, match="even length"):
        field(jnp.ones(3), 0.0, 2.0)


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_gravity_in_any_dimension_has_finite_derivatives(dim):
    masses = np.array([1.0, 2, 3, 4])
    y = np.random.default_rng(0).normal(size=(2, 4, dim))
    apart = y[0][None] - y[0][:, None]
    cubes = np.linalg.norm(apart, axis=2, keepdims=True) ** 3 + np.eye(4)[..., None]
    forces = masses[:, None] * (masses[:, None] * apart / cubes).sum(axis=1)
    field = orbits.hamiltonian_field(orbits.gravity(masses))
    rate, bend = jax.jit(lambda y: (field(y, 0), jax.jacrev(jax.jacrev(field))(y, 0)))(
        y.ravel()
    )
    assert_close(rate, np.stack([y[1] / masses[:, None], forces]).ravel())
    assert np.isfinite(bend).all()


def test_every_state_of_the_oscillator_closes():
    y0 = np.array([50, 10, 50, -20, 10, -0.1])
    deformed = y0 + np.sqrt(0.5) * np.array([1, 0, 0, 0, -1, 0])
    loss = orbits.nonclosure(orbits.hamiltonian_field(orbits.oscillator), 2 * np.pi)
    found = jaxhess.spectrum(loss, y0)
    assert found.flat == 6
    assert np.abs(found.eigenvalues).max() < 1e-15
    for y, energy in [(y0, 2800), (deformed, 2828.79)]:
        value, gradient = jax.value_and_grad(loss)(y)
        assert value < 1e-17
        assert np.abs(gradient).max() < 1e-15
        assert orbits.oscillator(y) == pytest.approx(energy, abs=0.01)


def test_kepler():
    field = orbits.hamiltonian_field(orbits.kepler)
    orbit = orbits.close(field, KEPLER, 2 * np.pi)
    assert orbit.loss < 1e-20
    assert orbit.spectrum.eigenvalues[-1] == pytest.approx(331.2668, abs=1e-3)

    def charges(y):
        q, p = y[:3], y[3:]
        momentum = jnp.cross(q, p)
        return jnp.hstack([momentum, jnp.cross(p, momentum) - q / jnp.linalg.norm(q)])

    assert orbit.spectrum.flat == 5
    assert_flat_directions_span(orbit.spectrum, generators_of(charges, orbit.y0))
    rotated = np.array([0, 0.625127871, -1.25656979, 0, 0.649574734, -0.0555264728])
    assert orbits.nonclosure(field, 2 * np.pi)(rotated) < 1e-14
    rough = orbits.close(field, KEPLER.round(1), 2 * np.pi)
    assert orbits.kepler(rough.y0) == pytest.approx(-0.5, abs=1e-10)


def test_the_papers_guess_for_kepler_closes_after_a_whole_number_of_turns():
    guess = np.array([0.1, 0.2, -0.33, -0.2, 0.5, -0.1])
    orbit = orbits.close(orbits.hamiltonian_field(orbits.kepler), guess, 2 * np.pi)
    turns = float(-2 * orbits.kepler(orbit.y0)) ** 1.5
    assert turns == pytest.approx(round(turns), abs=1e-9)


@functools.cache
def eight():
    return orbits.close(orbits.hamiltonian_field(THREE_BODIES), *orbits.figure_eight())


def test_the_figure_eight_and_simos_companion(capsys):
    orbit = eight()
    assert orbit.spectrum.flat == 4
    np.testing.assert_allclose(
        orbit.spectrum.eigenvalues[4:], EIGHT_EIGENVALUES, 1e-6, 1e-7
    )
    assert THREE_BODIES(orbit.y0) == pytest.approx(-1.2873407553, abs=1e-10)

    def charges(y):
        q, p = y.reshape(2, 3, 2)
        spin = jnp.sum(q[:, 0] * p[:, 1] - q[:, 1] * p[:, 0])
        return jnp.hstack([p.sum(axis=0), spin, THREE_BODIES(y)])

    assert_flat_directions_span(orbit.spectrum, generators_of(charges, orbit.y0))

    [companion] = orbits.neighbours(orbit)
    assert "Closing neighbours: 100%" in capsys.readouterr().err
    assert THREE_BODIES(companion.y0) == pytest.approx(-1.2873408947, abs=1e-10)
    assert companion.loss < 1e-20
    # A third of a period on, each body is where another was, but only on the eight.
    for found, chases in [(orbit, True), (companion, False)]:
        first, later = np.asarray(found.trajectory(3))[:2, :6].reshape(2, 3, 2)
        misses = np.linalg.norm(first[:, None] - later, axis=2).min(axis=1)
        assert (misses.max() < 1e-5) if chases else (misses.min() > 1e-3)

    ax = jaxhess.plot.orbit(orbit, companion, matplotlib.figure.Figure().add_subplot())
    assert (
        sorted(line.get_linestyle() for line in ax.lines)
        == ["-"] * 3 + [":"] * 3 + ["None"] * 3
    )
    assert_close(ax.lines[1].get_xydata(), np.asarray(orbit.trajectory(20))[:-1, :2])


def test_the_papers_guesses_for_the_figure_eight_and_its_companion():
    gallery = np.array(
        [-1, 0, 1, 0, 0, 0, *np.outer([1, 1, -2], [0.347111, 0.532728]).flat]
    )
    # fmt: off
    pushed = np.array([
        -0.9917376858, 0.0079497215, 0.9977403766, -0.0057860257, 0.0062531737,
        -0.0002818623, 0.3423161483, 0.5246405631, 0.3471406128, 0.5327680353,
        -0.6955845683, -1.0756743542,
    ])
    deformed = np.array([
        -1.00149036, 0.00959776, 1.00543596, -0.01484088, 0.00831026, 0.00712495,
        0.33774162, 0.53113049, 0.35292643, 0.53094484, -0.69066805, -1.06207533,
    ])
    # fmt: on
    field, period = orbits.hamiltonian_field(THREE_BODIES), eight().period
    assert orbits.nonclosure(field, period)(deformed) < 1e-14
    for guess, energy in [(gallery, -1.2873407553), (deformed, -1.2873408947)]:
        orbit = orbits.close(field, guess, period)
        assert THREE_BODIES(orbit.y0) == pytest.approx(energy, abs=1e-10)
    assert orbits.close(field, pushed, period).loss < 1e-20


def restricted_three_body(y, t, mass=0.012277471):
    position, velocity = y[:2], y[2:]
    pull = position + 2 * jnp.array([velocity[1], -velocity[0]])
    for weight, centre in [(1 - mass, -mass), (mass, 1 - mass)]:
        offset = position - jnp.array([centre, 0])
        pull -= weight * offset / jnp.linalg.norm(offset) ** 3
    return jnp.hstack([velocity, pull])


def test_arenstorfs_unstable_orbit():
    orbit = orbits.close(
        restricted_three_body, np.array([0.994, 0, 0, -2]), 17.0652165601580
    )
    assert orbit.loss < 1e-17
    assert_close(orbit.y0, np.array([0.994, 0, 0, -2.00158510637908]), 1e-4)
    assert orbit.multipliers[0] == pytest.approx(285.404, abs=1e-3)


def van_der_pol(y, t):
    return {"x": y["v"], "v": (1 - y["x"] ** 2) * y["v"] - y["x"]}


@pytest.mark.parametrize(
    ("x", "v", "period"), [(2, 0, 6), (0.01, 0, 6), (4, 3, 8), (2, 0, 0.3)]
)
def test_van_der_pol_collapses_neither_to_the_origin_nor_to_no_time(x, v, period):
    orbit = orbits.close(van_der_pol, {"x": x, "v": v}, period, free_period=True)
    assert orbit.period == pytest.approx(6.66328685932313, abs=1e-10)
    np.testing.assert_allclose(orbit.multipliers, [1, 8.59695e-4], 1e-6)
    states = orbit.trajectory(4000)
    assert states["x"].max() == pytest.approx(2.00861986087484, abs=1e-6)
    distances = np.hypot(states["x"] - x, states["v"] - v)
    assert x != 2 or distances[0] < distances.min() + 1e-4


@pytest.mark.parametrize(
    ("x", "message"),
    [(2, r"gap of .* `free_period=True`"), (0, "equilibrium"), (np.nan, "solve fails")],
)
def test_it_says_why_it_did_not_converge(x, message):
    with pytest.warns(orbits.OrbitWarning, match=message):
        orbit = orbits.close(van_der_pol, {"x": x, "v": 0}, 6)
    assert not orbit.converged
    assert str(orbit).startswith("NOT a periodic orbit")
    with pytest.raises(ValueError, match="has converged"):
        orbits.neighbours(orbit)


def test_an_energy_constraint_picks_one_of_a_family(float32):
    """A pendulum's period is 4K(sin²(θ/2)), here for a swing to θ = π/2."""

    def energy(y):
        return y[1] ** 2 / 2 - jnp.cos(y[0])

    field = orbits.hamiltonian_field(energy)
    orbit = orbits.close(field, jnp.array([1.0, 0]), 6, True, constraint=energy)
    assert orbit.converged
    assert orbit.period == pytest.approx(4 * 1.8540746773, rel=1e-4)
    loss = orbits.nonclosure(field, 0.0, constraint=energy)
    assert jax.jit(loss)(jnp.zeros(2)) == 1


def test_a_forced_orbit_keeps_its_phase():
    orbit = orbits.close(lambda y, t: jnp.cos(t) - y, 3.0, 2 * np.pi)
    assert orbit.y0 == pytest.approx(0.5, abs=1e-10)
    assert orbit.multipliers[0] == pytest.approx(np.exp(-2 * np.pi))
    with pytest.raises(ValueError, match="Pass `positions`"):
        jaxhess.plot.orbit(orbit)


@pytest.mark.parametrize(
    "options", [{"period": 0}, {"period": [1, 2]}, {"segments": 1}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        orbits.close(van_der_pol, {"x": 2, "v": 0}, **{"period": 6} | options)


@pytest.mark.parametrize("units", [(1e6, 1e-6), (1e-4, 1e9)])
def test_the_entries_units_do_not_change_the_orbit(units):
    a, b = units

    def field(y, t):
        rate = van_der_pol({"x": y[0] / a, "v": y[1] / b}, t)
        return jnp.stack([a * rate["x"], b * rate["v"]])

    orbit = orbits.close(field, np.array([2 * a, 0]), 6, free_period=True)
    assert orbit.period == pytest.approx(6.66328685932313, abs=1e-5)
    np.testing.assert_allclose(orbit.multipliers, [1, 8.59695e-4], 1e-4)
    with pytest.warns(orbits.OrbitWarning, match="gap of"):
        orbits.close(field, np.array([2 * a, 0]), 6)


def test_a_forced_field_has_no_free_period():
    with pytest.warns(orbits.OrbitWarning, match="depends on t"):
        orbit = orbits.close(lambda y, t: jnp.cos(t) - y, 3.0, 6, free_period=True)
    assert not orbit.converged


def test_an_orbit_keeps_the_field_that_it_was_closed_with():
    drive, decay = np.ones(1), {"rate": 1.0}

    def field(y, t):
        return jnp.cos(t) * drive - decay["rate"] * y

    orbit = orbits.close(field, np.array([3.0]), 2 * np.pi)
    drive[0] = decay["rate"] = 2.0
    assert_close(orbit.trajectory(2)[:, 0], np.array([0.5, -0.5, 0.5]), 1e-9)
    stiffness = 2 * (1 - np.exp(-2 * np.pi)) ** 2
    assert orbit.spectrum.eigenvalues[0] == pytest.approx(stiffness)
