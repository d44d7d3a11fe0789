"""`check`, `spectrum` and `laplace` reach the same verdicts in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhess

every_unit = pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])


def epidemic(recovery):
    def loss(x):
        def field(y, t):
            infections = x[0] * y[0] * y[1]
            return jnp.stack([-infections, infections - recovery(x[1]) * y[1]])

        ys = jaxhess.odeint(field, jnp.array([1e6, 50]), [0.0, 10.0, 20.0])
        return jnp.sum((jnp.log(ys[1:, 1]) - jnp.array([6, 8.0])) ** 2)

    return loss


def test_check_on_an_epidemic(float32):
    rates = jnp.array([3e-7, 0.1])
    assert jaxhess.check(epidemic(lambda rate: rate), rates)
    assert not jaxhess.check(epidemic(jax.lax.stop_gradient), rates)


@every_unit
@pytest.mark.parametrize("b", [0.0, 1.0])
def test_a_large_curvature_hides_no_fault_beside_it(unit, b):
    def bowl(through):
        return lambda x: (x[0] / 1e-5 - 2) ** 2 + (through(x[1]) / unit - 2) ** 2

    x = np.array([1e-5, b * unit])
    assert jaxhess.check(bowl(lambda b: b), x)
    assert not jaxhess.check(bowl(jax.lax.stop_gradient), x)


@every_unit
def test_check_stays_in_the_domain_of_a_logarithm(unit):
    assert jaxhess.check(lambda k: jnp.log(k) ** 2, 2 * unit)


@every_unit
def test_a_soft_direction_beside_a_stiff_one_is_not_flat(unit):
    mode, spread = np.array([3e-7, 50 * unit]), np.array([6e-11, 0.6 * unit])
    found = jaxhess.spectrum(lambda x: jnp.sum(((x - mode) / spread) ** 2) / 2, mode)
    np.testing.assert_allclose(found.eigenvalues, np.sort(spread**-2), rtol=1e-10)
    assert (found.error < 1e-8 * found.eigenvalues).all()
    assert found.flat == 0


@every_unit
def test_a_valley_is_flat_and_its_walls_are_not(unit):
    units = np.array([1, unit, 1 / unit])

    def nll(x):
        a, b, c = x / units
        return (a * b - 6) ** 2 / 2 + (c - a * b + 5) ** 2 / 2

    mode = np.array([2, 3, 1]) * units
    assert jaxhess.spectrum(nll, mode).flat == 1
    with pytest.warns(jaxhess.LaplaceWarning, match="singular"):
        fit = jaxhess.laplace(nll, mode)
    assert fit.undetermined == ("x[0]", "x[1]")
    assert fit.stderr[2] * unit == pytest.approx(np.sqrt(2))


def test_each_eigenvalue_of_a_graded_matrix_keeps_its_digits():
    """The determinant is a product of them all, and is known."""
    rng = np.random.default_rng(0)
    root = np.eye(8) + rng.normal(size=(8, 8)) / 4
    scale = rng.permutation(np.logspace(-9, 9, 8))
    found = jaxhess.spectrum(
        lambda x: jnp.sum((root @ (scale * x)) ** 2) / 2, 0 * scale
    )
    assert found.flat == 0
    expected = np.linalg.det(root) ** 2 * np.prod(scale**2)
    assert np.prod(found.eigenvalues) == pytest.approx(expected, rel=1e-9)


def test_lanczos_calls_nothing_flat_beside_a_stiff_direction():
    stiffness = np.r_[1e18, np.linspace(1, 2, 98), 5]
    found = jaxhess.spectrum(lambda x: stiffness @ x**2 / 2, jnp.zeros(100), 2)
    np.testing.assert_allclose(found.eigenvalues, [5, 1e18], rtol=1e-8)
    assert found.flat == 0
