import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import EIGHT_EIGENVALUES, assert_close, by_odeint

import jaxhess
from jaxhess import orbits


def with_eigenvalues(values, dtype=float):
    basis, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))
    matrix = jnp.asarray(basis * values @ basis.T, dtype)
    return (lambda x: x @ matrix @ x / 2), jnp.ones(len(values), dtype), matrix


def test_at_the_default_tolerance_the_figure_eight_has_four_flat_directions():
    field, (y0, period) = (
        orbits.hamiltonian_field(orbits.gravity([1] * 3)),
        orbits.figure_eight(),
    )

    def nonclosure(y0):
        return jnp.sum((jaxhess.odeint(field, y0, [0, period])[1] - y0) ** 2)

    found = jaxhess.spectrum(nonclosure, y0)
    assert found.flat == 4
    # The published figures have seven digits.
    miss = np.abs(found.eigenvalues - np.append(np.zeros(4), EIGHT_EIGENVALUES))
    assert (miss <= found.error + 1e-7 * found.eigenvalues).all()
    assert found.error[4] < 1e-4


@pytest.mark.parametrize(("size", "k"), [(3, None), (50, 2)])
def test_the_error_follows_a_loose_solve(size, k):
    """L = |y(1)|²/2 for y' = ry has the eigenvalues exp(2r)."""
    rates = np.linspace(0, 2, size) ** 2

    def loss(y0):
        return (
            jnp.sum(by_odeint(lambda y, t: rates * y, y0, [0, 1], tol=1e-3)[1] ** 2) / 2
        )

    found = jaxhess.spectrum(loss, jnp.ones(size), k)
    miss = np.abs(found.eigenvalues - np.exp(2 * rates)[-(k or size) :])
    assert miss[-1] > 1e-4
    assert (miss <= found.error).all()
    assert found.error[-1] < 30 * miss[-1]


@pytest.mark.parametrize("iterations", [60, 200])
@pytest.mark.parametrize(
    ("which", "expected"),
    [
        ("magnitude", [-30, 20, 50]),
        ("largest", [10, 20, 50]),
        ("smallest", [-30, -8, -4]),
        ("both", [-30, 20, 50]),
    ],
)
def test_the_extreme_eigenvalues(which, expected, iterations):
    fun, x, matrix = EXTREMES
    found = jaxhess.spectrum(fun, x, 3, which=which, iterations=iterations)
    assert_close(found.eigenvalues, np.array(expected, float), 1e-10)
    stretched = found.eigenvectors * found.eigenvalues[None]
    assert_close(matrix @ found.eigenvectors, stretched)
    assert found.error.max() < 1e-6
    assert found.flat == 0


EXTREMES = with_eigenvalues(np.r_[-30, -8, -4, np.linspace(-1, 1, 194), 10, 20, 50])


def test_lanczos_owns_up_to_too_few_iterations():
    found = jaxhess.spectrum(*EXTREMES[:2], 1, which="largest", iterations=4)
    assert 1e-3 < abs(found.eigenvalues[0] - 50) < found.error[0]


def test_an_unconverged_eigenvalue_is_not_called_flat():
    stiffness = np.logspace(0, 4, 500)
    found = jaxhess.spectrum(
        lambda x: stiffness @ x**2, jnp.ones(500), 3, which="smallest"
    )
    assert (found.error > found.eigenvalues).all()
    assert found.flat == found.converged.sum() == 0
    assert "Raise `iterations`" in str(found)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rank", "flat"), [(0, 3), (1, 2), (100, 0)])
def test_lanczos_on_a_space_that_it_exhausts_under_jit(rank, flat, dtype):
    def fun(x):
        return jnp.sum(x[:rank] ** 2)

    found = jax.jit(lambda x: jaxhess.spectrum(fun, x, 3))(jnp.ones(100, dtype))
    np.testing.assert_allclose(
        found.eigenvalues, [0] * flat + [2] * (3 - flat), atol=1e-4
    )
    assert found.flat == flat


class Spring(eqx.Module):
    stretch: jax.Array
    shifts: tuple
    law: object


def test_a_module_is_labelled_and_printed():
    spring = Spring(jnp.array(2.0), (jnp.ones(2), 3), jnp.square)
    found = eqx.filter_jit(jaxhess.spectrum)(
        lambda s: 3 * s.law(s.stretch) - s.law(s.shifts[0][1]), spring
    )
    assert found.names == ("stretch", "shifts[0][0]", "shifts[0][1]")
    assert abs(found.direction(-1).stretch) == 1
    title, _, *rows = str(found).splitlines()
    assert title == "3 of 3 eigenvalues, 1 flat"
    assert [row.split()[1::2] for row in rows] == [
        ["-2", "shifts[0][1]"],
        ["0", "shifts[0][0]"],
        ["6", "stretch"],
    ]
    assert rows[1].endswith("flat")
    assert "<td>shifts[0][1]</td>" in found._repr_html_()


def test_long_and_batched_results_print_briefly():
    fun, x, _ = EXTREMES
    assert len(str(jaxhess.spectrum(fun, x)).splitlines()) < 30
    batched = jax.vmap(lambda x: jaxhess.spectrum(jnp.prod, x))(jnp.ones((4, 2)))
    assert "eigenvalues=f64[4,2]" in repr(batched)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "from 1 to 2"),
        ({"k": 3}, "from 1 to 2"),
        ({"k": 2, "iterations": 1}, "at least k"),
        ({"which": "LM"}, "Unknown which"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxhess.spectrum(jnp.prod, jnp.ones(2), **options)


def test_a_function_that_is_no_scalar_is_refused():
    with pytest.raises(TypeError, match=r"must return a scalar, but returned \(2,\)"):
        jaxhess.spectrum(jnp.sin, jnp.ones(2))
