"""What is found in a field, without solving anything."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LENDERS, assert_close, lent_by

from jaxhess._tracing.branches import branches_of
from jaxhess._tracing.closures import trace
from jaxhess._tracing.narrowing import narrowed

GRID, LEVEL = np.linspace(0, 1, 5), np.array(0.4)
T, Y = np.array(0.3), np.array([0.2, -0.4])
EMPTY_CACHES = jax.make_user_context(None)


def table(index):
    return jnp.asarray(GRID)[index]


def slopes_of(fn):
    return lambda t, y: jax.grad(lambda y: fn(y).sum())(y)


KINKS = {
    "relu": lambda t, y: jax.nn.relu(y),
    "leaky_relu": lambda t, y: jax.nn.leaky_relu(y),
    "elu": lambda t, y: jax.nn.elu(y),
    "hard_tanh": lambda t, y: jax.nn.hard_tanh(y),
    "clamp": lambda t, y: jax.lax.clamp(0.0, y, 1.0),
    "largest entry": lambda t, y: y * y.max(),
    "interp": lambda t, y: jnp.interp(y, GRID, GRID**2),
    "path": lambda t, y: y * diffrax.LinearInterpolation(GRID, GRID).evaluate(y[0]),
    "leak by where": lambda t, y: jnp.where(y > 0, y, LEVEL * y),
    "excess by where": lambda t, y: jnp.where(y > LEVEL, 3 * (y - LEVEL) ** 2, 0),
    "abs by sign": lambda t, y: y * jnp.sign(y),
    "relu by mask": lambda t, y: y * (y > 0).astype(float),
    "triangle wave": lambda t, y: jnp.arcsin(jnp.sin(y / LEVEL)),
    "triangle by cosine": lambda t, y: jnp.arccos(-jnp.cos(y + t)),
}
JUMPS = {
    "where": lambda t, y: jnp.where(y > LEVEL, y, 0),
    "heaviside": lambda t, y: jnp.heaviside(y, 0.5),
    "sign by abs": lambda t, y: y / abs(y),
    "remainder": lambda t, y: y % LEVEL,
    "divmod": lambda t, y: sum(jnp.divmod(y, LEVEL)),
    "rounding": lambda t, y: jnp.round(y) + jnp.ceil(y) + table((3 * y).astype(int)),
    "search": lambda t, y: table(jnp.searchsorted(GRID, y)),
    "argmax": lambda t, y: y * table(y.argmax()),
    "cond in cond": lambda t, y: jax.lax.cond(t < LEVEL, jnp.sign, jnp.floor, y),
    "loop": lambda t, y: jax.lax.fori_loop(
        0, 2, lambda i, x: x + jnp.where(t > table(i), 1, 0.0), y
    ),
    "interp with a cliff": lambda t, y: jnp.interp(y, GRID, GRID, left=3.0),
    "mask in smooth code": lambda t, y: jax.nn.softmax(y, where=y > -4 * t),
    "sawtooth": lambda t, y: jnp.arctan(LEVEL * jnp.tan(y)),
    "heading": lambda t, y: jnp.arctan(t - 200 * (y / y[0]) / LEVEL),
    "slope of max": slopes_of(lambda y: jnp.maximum(y, 0)),
    "slope of interp": slopes_of(lambda y: jnp.interp(y, GRID, GRID**2)),
}


@pytest.mark.parametrize("name", KINKS | JUMPS)
def test_a_site_is_classed_and_its_margins_tell_when_its_mode_ends(name):
    field = (KINKS | JUMPS)[name]
    [traced], params = trace((field, T, Y))
    branches = branches_of(traced)
    sites = branches.where(lambda _: True)
    assert len(sites) == len(branches.sites) > 0
    assert all(site.continuous for site in branches.sites) == (name in KINKS)

    @jax.jit
    @jax.vmap
    def readings(t, y):
        held = branches.read(sites, T, Y, params).modes
        free = branches.read(sites, t, y, params)
        own = branches.read(sites, t, y, params, free.modes).rate
        return own, field(t, y), held, branches.read(sites, t, y, params, held)

    rng = np.random.default_rng(0)
    own, rates, held, stale = readings(rng.random(40), rng.normal(size=(40, 2)))
    assert_close(own, rates, 1e-14)
    np.testing.assert_array_equal(stale.margins.min(1) < 0, stale.modes != held)


@pytest.mark.parametrize("name", KINKS | JUMPS)
def test_a_site_is_classed_alike_for_a_batch_in_one_state(name):
    def field(t, y):
        return jax.vmap((KINKS | JUMPS)[name], (None, 0))(t, y.reshape(3, 2)).ravel()

    [traced], _ = trace((field, T, np.tile(Y, 3)))
    assert all(x.continuous for x in branches_of(traced).sites) == (name in KINKS)


GUARDED = {
    "softplus": lambda t, y: jax.nn.softplus(y),
    "sinc": lambda t, y: jnp.sinc(y),
    "logsumexp": lambda t, y: y * jax.nn.logsumexp(y, where=GRID[:2] < 1),
}
GUARDED["rounded wave"] = lambda t, y: jnp.arcsin(0.99 * jnp.sin(y))
GUARDED["angles with no pole"] = lambda t, y: sum(
    jnp.arctan(t / x) for x in (LEVEL, 1 + 2 * y**2, jnp.hypot(t, y), jnp.exp(y))
)


def sites_of(field):
    [traced], _ = trace((field, T, Y))
    return [(x.name, x.continuous, x.locatable) for x in branches_of(traced).sites]


@pytest.mark.parametrize("lender", LENDERS)
@pytest.mark.parametrize("when", ["earlier", "meanwhile", "within the field"])
def test_sites_do_not_depend_on_who_first_called_a_function(when, lender):
    fields = KINKS | JUMPS | GUARDED | {"nested": lambda t, y: jax.nn.hard_sigmoid(y)}
    fields["jitted helper"] = jax.jit(lambda t, y: jax.lax.max(y, 0.0))
    if when == "within the field":
        # There it is a library's derivative rule, which calls only JAX's functions.
        del fields["path"], fields["jitted helper"]

    def call_first(field):
        with lent_by(lender), jax.default_matmul_precision("highest"):
            jax.make_jaxpr(lambda t, y: field(t, y))(T, Y)

    def found(field):
        if when == "earlier":
            call_first(field)
            return sites_of(field)
        if when == "meanwhile":
            with lent_by(lender):
                return sites_of(field)
        return sites_of(lambda t, y: call_first(field) or field(t, y))

    for name, field in fields.items():
        # Any new setting empties JAX's caches for a while, and spares other tests'.
        with EMPTY_CACHES(object()):
            expected = sites_of(field)
        with EMPTY_CACHES(object()):
            assert found(field) == expected, name
        assert bool(expected) == (name not in GUARDED)


def test_a_narrowed_field_keeps_a_switch_that_smooth_code_called_first():
    def field(t, y):
        with lent_by("smooth code"):
            jnp.where(y > 1, y, 0)
        return jnp.where(y > jnp.asarray(GRID)[1], y, 0)

    with EMPTY_CACHES(object()):
        assert sites_of(narrowed(field, T, Y)) == [("where", False, True)]
