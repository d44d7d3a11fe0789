"""Trace, diagonal and density, against dense matrices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_rk4
from jax.flatten_util import ravel_pytree
from scipy.stats import norm

import jaxhess

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
ROOT = RANDOM.normal(size=(120, 120))
MATRIX = ROOT.T @ ROOT / 120 - 0.5 * np.eye(120)
X = np.zeros(120)


def quadratic(x):
    return x @ MATRIX @ x / 2


def smoothed(found, eigenvalues):
    return norm.pdf(np.asarray(found.grid)[:, None], eigenvalues, found.width).mean(1)


def test_the_stated_errors_cover_the_truth():
    def scores(key):
        whole, each = (f(quadratic, X, key) for f in (jaxhess.trace, jaxhess.diagonal))
        return (whole.value - MATRIX.trace()) / whole.stderr, (
            each.value - np.diag(MATRIX)
        ) / each.stderr

    for z in jax.jit(jax.vmap(scores))(jax.random.split(KEY, 300)):
        assert abs(np.mean(abs(z) < 2) - 0.95) < 0.035
        assert abs(np.std(z) - 1) < 0.12


def test_the_density_is_the_dense_spectrums_within_its_errors():
    inside = []
    for key in jax.random.split(KEY, 12):
        found = jaxhess.density(quadratic, X, key, probes=16, iterations=30)
        miss = found.value - smoothed(found, np.linalg.eigvalsh(MATRIX))
        inside.append(abs(miss) < 2.13 * found.stderr + 1e-3 * found.value.max())
    assert 0.9 < np.mean(inside) < 0.99
    assert_close(found.nodes.max(), np.linalg.eigvalsh(MATRIX)[-1], 1e-3)


@pytest.mark.parametrize("size", [0.0, 1e-15, 1e15])
def test_a_density_of_low_rank_in_float32(float32, size):
    found = jaxhess.density(lambda x: size * x[:2] @ x[:2] / 2, jnp.ones(50), KEY)
    expected = smoothed(found, np.array([size] * 2 + [0] * 48))
    assert_close(found.value, expected, 0.01)


NETWORK = eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=KEY)
STARTS = RANDOM.normal(size=(5, 2))


def ends(network, starts, solve=jaxhess.odeint):
    return jax.vmap(lambda y0: solve(lambda y, t: network(y), y0, jnp.arange(2.0))[-1])(
        starts
    )


def misfit(ends):
    return jnp.sum((ends - 1) ** 2)


@pytest.mark.parametrize("gauss_newton", [False, True])
def test_a_neural_ode_in_batches(gauss_newton, capsys):
    weights, rest = eqx.partition(NETWORK, eqx.is_array)
    flat, unravel = ravel_pytree(weights)

    def oracle(flat):
        return ends(eqx.combine(unravel(flat), rest), STARTS, by_rk4).ravel()

    if gauss_newton:
        jacobian = jax.jit(jax.jacfwd(oracle))(flat)
        matrix = 2 * jacobian.T @ jacobian
    else:
        matrix = jax.jit(jax.hessian(lambda flat: misfit(oracle(flat))))(flat)

    def loss(network, starts):
        return misfit(ends(network, starts))

    curvature = (
        jaxhess.gauss_newton(ends, misfit, operator=True) if gauss_newton else None
    )
    options = {"curvature": curvature, "progress": True, "probes": 200}
    found = jaxhess.diagonal(
        loss, NETWORK, KEY, batches=iter(STARTS[:, None]), **options
    )
    value, stderr = (ravel_pytree(x)[0] for x in (found.value, found.stderr))
    assert (abs(value - np.diag(matrix)) < 4 * stderr).all()
    assert stderr.max() < 0.2 * np.diag(matrix).max()
    assert "layers[0].weight[1, 0]" in repr(found)
    assert "5batch" in capsys.readouterr().err
    if gauss_newton:
        options["probes"] = 2
        found = jaxhess.density(
            loss, NETWORK, KEY, batches=list(STARTS[:, None]), **options
        )
        assert_close(jnp.sort(found.nodes[0]), np.linalg.eigvalsh(matrix), 1e-5)


def test_batches_of_several_shapes_add_up(compilations):
    def loss(x, batch):
        return batch["weight"] * jnp.sum((batch["rows"] @ x) ** 2) / 2

    batches = [{"rows": rows, "weight": 1 / 120} for rows in np.split(ROOT, [50, 100])]
    found = jaxhess.trace(loss, X, KEY, batches=batches, probes=400)
    assert abs(found.value - np.sum(ROOT**2) / 120) < 3 * found.stderr < 3
    compilations.clear()
    jaxhess.trace(loss, X, KEY, batches=batches[::-1], probes=400)
    assert not compilations
    found = jaxhess.density(loss, X, KEY, batches=batches)
    assert_close(found.nodes.max(), np.linalg.eigvalsh(MATRIX)[-1] + 0.5, 1e-8)


def test_a_loader_may_refill_its_buffer():
    def batches():
        buffer = np.zeros(2)
        for size in (1, 2, 3):
            buffer[:] = size
            yield buffer

    found = jaxhess.density(lambda x, w: w @ x**2, X[:2], KEY, batches=batches())
    assert found.nodes.max() == pytest.approx(12)


@pytest.mark.parametrize("tool", [jaxhess.trace, jaxhess.density])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probes": 1}, "at least 2"),
        ({"batches": []}, "is empty"),
        ({"batches": ROOT}, "a list or an iterator"),
        ({"curvature": "gauss_newton"}, "must be functions"),
    ],
)
def test_bad_input_is_named(tool, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tool(quadratic, X, KEY, **options)
