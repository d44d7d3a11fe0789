"""A model's kinks are located even if they are many. A network's are blended."""

from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_diffrax, by_odeint, by_replay, by_rk4
from jax.flatten_util import ravel_pytree

import jaxhess
from jaxhess._problem.tableaus import tableau_of
from jaxhess._rules.sites import _crowded
from jaxhess._solve.blends import blend_of
from jaxhess._tracing.branches import branches_of
from jaxhess._tracing.closures import trace


def test_twelve_kinks_have_the_error_of_the_tolerance():
    depths = jnp.linspace(0.1, 0.9, 12)

    def solved(x):
        def field(y, t):
            return x[0] * (1 + jnp.maximum(y, 0))

        return by_replay(field, -x[1] * depths, jnp.array([0, 1.0]), tol=1e-8)[1].sum()

    def exact(x):
        return jnp.expm1(x[0] - x[1] * depths).sum()

    x = jnp.array([1.2, 1.0])
    found, expected = (jaxhess.value_grad_hessian(f)(x) for f in (solved, exact))
    for pair in zip(found[1:], expected[1:], strict=True):
        assert_close(*pair, 1e-5)


@pytest.mark.parametrize(
    ("species", "derivative", "error"),
    [(20, jax.jacfwd, 1e-4), (140, jax.hessian, 2e-3)],
)
def test_clipped_species_that_start_at_zero(species, derivative, error):
    """None goes below zero, so the clip changes nothing."""

    def end(solve, clip, p):
        def field(y, t):
            flux = p[0] * clip(y) / (p[1] + clip(y))
            return jnp.pad(flux[:-1], (1, 0)) - flux - p[2] * clip(y) * clip(y)[0]

        return solve(field, jnp.eye(species)[0], jnp.array([0, 6.0]))[1]

    solved = partial(end, partial(by_diffrax, tol=1e-6), lambda y: jnp.maximum(y, 0))
    exact = partial(end, by_rk4, lambda y: y)
    p = jnp.array([2, 0.5, 1])
    assert_close(*(jax.jit(derivative(f))(p) for f in (solved, exact)), error)


relu, where = jax.nn.relu, jnp.where
BLENDED = {
    "relu": relu,
    "elu": jax.nn.elu,
    "selu": jax.nn.selu,
    "leaky_relu": jax.nn.leaky_relu,
    "soft_sign": jax.nn.soft_sign,
    "soft sign by hand": lambda z: z / (abs(z) + 1),
    "softplus by hand": lambda z: relu(z) + jnp.log1p(jnp.exp(-abs(z))),
    "a guard on the other side": lambda z: where(z > 0, 2 * z, jnp.expm1(-relu(-z))),
    "an infinite bound": lambda z: jnp.clip(z, 0, jnp.inf),
}
LOCATED = {
    "relu twice": lambda z: relu(2 * relu(z)),
    "leaky_relu twice": lambda z: jax.nn.leaky_relu(jax.nn.leaky_relu(z, 0.5), 0.3),
    "elu twice": lambda z: jax.nn.elu(jax.nn.elu(z)),
    "with a jump": lambda z: where(z > 0, relu(z) + 0.3, 0),
    "under a clamp": lambda z: jax.lax.clamp(0.0, relu(z), 9.0),
    "under a power": lambda z: relu(z) + relu(z) ** 2.5,
}


@pytest.mark.parametrize("name", BLENDED | LOCATED)
def test_which_hinges_can_be_blended(name):
    field = (BLENDED | LOCATED)[name]
    if name == "soft_sign" and "= sign " in str(jax.make_jaxpr(field)(1.0)):
        pytest.xfail("This JAX's soft_sign holds a jump, so its kink is located.")
    [traced], _ = trace((lambda t, y: field(y), np.array(0.0), np.ones(3)))
    branches = branches_of(traced)
    expected = range(len(branches.sites)) if name in BLENDED else ()
    assert branches.sites
    assert branches.twins.blendable() == set(expected)


@pytest.mark.parametrize(
    ("activations", "error"),
    [(BLENDED, 5e-3), (LOCATED, 1e-5)],
    ids=["blended", "located"],
)
def test_crowded_kinks_in_any_spelling(activations, error):
    """For y′ = F(y), ∂²y/∂x² = F(y)(F′(y) − F′(x))/F(x)²."""

    def rate(y):
        pairs = zip(activations.values(), y, strict=True)
        return 1 + jnp.stack([fn(z) for fn, z in pairs]) / 2

    def end(x):
        return by_replay(lambda y, t: rate(y), x, jnp.array([0, 1.0]), tol=1e-8)[1]

    def slopes(fn, x):
        return jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]

    def found_and_exact(x):
        y = end(x)
        exact = rate(y) * (slopes(rate, y) - slopes(rate, x)) / rate(x) ** 2
        return slopes(jax.grad(lambda x: end(x).sum()), x), exact

    x = np.random.default_rng(0).uniform(-0.5, -0.1, (len(activations), 20))
    assert_close(*jax.jit(found_and_exact)(x), error)


def test_an_elu_network_at_an_ordinary_tolerance():
    """It has no kink, so autodiff through many fixed steps is right."""
    network = eqx.nn.MLP(2, 2, 24, 1, jax.nn.elu, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)
    x, unravel = ravel_pytree(weights)

    def loss(solve, x):
        def field(y, t):
            return eqx.combine(unravel(x), rest)(y) + jnp.array([y[1], -y[0]])

        return (solve(field, jnp.array([2.0, 0]), jnp.linspace(0, 4, 5)) ** 2).sum()

    found = jaxhess.hessian(partial(loss, partial(by_odeint, tol=1e-6)))(x)
    exact = jax.jit(jax.hessian(partial(loss, partial(by_rk4, steps=1000))))(x)
    assert_close(found, exact, 5e-3)


@pytest.mark.parametrize(
    ("outer", "ts"),
    [(jax.jacfwd, [0, 0.4, 1, 1.5]), (jax.jacrev, [0, 0.4, 0.4, 1, 1, 1.001, 1.5])],
    ids=["forward", "reverse, with repeated times"],
)
def test_a_layer_of_relus_at_a_loose_tolerance(outer, ts):
    """The field is piecewise linear in one state, so each piece has a closed form."""
    knots, ts = jnp.linspace(0.1, 3, 40), jnp.array(ts)
    x = 0.05 + 0.2 * jnp.cos(jnp.arange(40.0) ** 2) ** 2

    def solved(x):
        first, second = jnp.full((40, 1), 0.1 / x[0]), 10 * x[0] * x[None]

        def field(y, t):
            return 1 + second @ relu(first @ y - knots)

        return (by_replay(field, jnp.zeros(1), ts, tol=1e-4)[1:] ** 2).sum()

    def exact(x):
        places, slopes = 10 * x[0] * knots, jnp.cumsum(x)
        rates = 1 + relu(places[:, None] - places[None]) @ x
        spans = jnp.log(rates[1:] / rates[:-1]) / slopes[:-1]
        times = jnp.cumsum(jnp.append(places[0], spans))
        i = jnp.searchsorted(times, ts[1:]) - 1
        rise = jnp.expm1(slopes[i] * (ts[1:] - times[i])) * rates[i] / slopes[i]
        return ((places[i] + rise) ** 2).sum()

    found, expected = (jax.jit(outer(jax.grad(f)))(x) for f in (solved, exact))
    assert_close(found, expected, 5e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_crossing_beside_an_earlier_layers_kink_has_its_own_slope(dtype):
    """Each level is two parabolas, which meet within a sample of a zero."""
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 33)[:, None]
    corner, gap = rng.uniform(0.15, 0.85, 200), rng.uniform(-0.02, 0.02, 200)
    slopes = rng.choice([-1, 1], (2, 200)) * rng.uniform(0.2, 2, (2, 200))
    height, bend = gap * slopes[0], 0.1
    levels = height + np.where(s < corner, *slopes) * (s - corner)
    levels += bend * (s - corner) ** 2 / 2
    crosses = np.array([[1], [-1]]) * slopes * height > 0
    masses = (crosses / np.sqrt(slopes**2 - 2 * bend * height)).sum(0)
    tableau = tableau_of(diffrax.Tsit5(), one_field=True)
    blend = blend_of(tableau, jnp.asarray(levels, dtype))
    # A faint corner may pass for curvature, which moves a slope by bend / 32.
    found = tableau.b @ np.asarray(blend.masses)
    np.testing.assert_allclose(found, masses, rtol=bend / 32 / 0.2, atol=1e-6)


def layer(w, y):
    return jax.nn.relu(w @ y)[: y.size] + y


@pytest.mark.parametrize(
    ("field", "states", "shape", "fitted", "crowded"),
    [
        (layer, 2, (8, 2), True, 0),
        (layer, 2, (9, 2), True, 9),
        (layer, 2, (32, 2), False, 0),
        (layer, 2, (33, 2), False, 33),
        (lambda w, y: layer(w, abs(y)), 12, (16, 12), True, 16),
        (lambda w, y: w @ abs(y), 12, (12, 12), True, 0),
        (lambda w, y: abs(y - w @ y), 12, (12,), True, 0),
        (lambda w, y: w * abs(y), 128, (128,), True, 0),
        (lambda w, y: w * abs(y), 129, (129,), True, 129),
    ],
)
def test_how_many_kinks_get_no_step(field, states, shape, fitted, crowded):
    w = jnp.ones(shape)
    [traced], params = trace((lambda t, y: field(w, y), np.array(0.0), np.ones(states)))
    branches = branches_of(traced)
    kinks = branches.where(lambda site: site.continuous)
    assert branches.size(_crowded(branches, kinks, (fitted,) * len(params))) == crowded
