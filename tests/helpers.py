"""Solves with one signature, oracles that use no jaxhess code, and shared problems."""

import contextlib
import functools
import itertools
import warnings

import diffrax
import jax
import jax.extend.source_info_util
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhess

TOL = 1e-10
# That of the density of the parameters' logarithms, by SciPy.
LYNX_HARE_MODE = [
    0.544119,
    0.0274364,
    0.793168,
    0.0237343,
    34.1182,
    5.87066,
    0.221257,
    0.222803,
]


def with_warnings(fn, *args):
    """The result, and the messages of the warnings that came with it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = jax.block_until_ready(fn(*args))
        jax.effects_barrier()
    return result, [str(x.message) for x in caught]


def by_odeint(func, y0, ts, *args, tol=TOL, **options):
    return jaxhess.odeint(func, y0, ts, *args, rtol=tol, atol=tol, **options)


# Left to themselves, problems as small as the tests' take no backward pass.
by_replay = functools.partial(by_odeint, states="stored")


def by_diffrax(func, y0, ts, *args, tol=TOL, states="stored", adjoint=None, **options):
    ts = jnp.asarray(ts)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: func(y, t, *args)),
        options.pop("solver", diffrax.Tsit5()),
        ts[0],
        ts[-1],
        None,
        y0,
        args,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(tol, options.pop("atol", tol)),
        adjoint=adjoint or jaxhess.HessianAdjoint(states),
        **options,
    ).ys


both_solves = pytest.mark.parametrize("solve", [by_odeint, by_diffrax])


every_route = pytest.mark.parametrize(
    ("solve", "hessian"),
    [
        (by_odeint, jax.hessian),
        (functools.partial(by_diffrax, states="auto"), jaxhess.hessian),
        (by_diffrax, jax.hessian),
    ],
    ids=["odeint-jax", "diffrax-jaxhess", "diffrax-jax-backwards"],
)


def uncapped(solve):
    is_diffrax = getattr(solve, "func", solve) is by_diffrax
    return functools.partial(solve, max_steps=None) if is_diffrax else solve


def by_rk4(func, y0, ts, *args, steps=200):
    """Fixed steps in plain JAX, which any transformation differentiates."""

    def move(y, h, k):
        return jax.tree.map(lambda y, k: y + h * k, y, k)

    def interval(y, span):
        h = (span[1] - span[0]) / steps

        def step(y, i):
            t = span[0] + i * h
            k1 = func(y, t, *args)
            k2 = func(move(y, h / 2, k1), t + h / 2, *args)
            k3 = func(move(y, h / 2, k2), t + h / 2, *args)
            k4 = func(move(y, h, k3), t + h, *args)
            k = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
            return move(y, h / 6, k), None

        y = jax.lax.scan(step, y, jnp.arange(steps, dtype=ts.dtype))[0]
        return y, y

    ts = jnp.asarray(ts)
    ys = jax.lax.scan(interval, y0, (ts[:-1], ts[1:]))[1]
    return jax.tree.map(
        lambda y, ys: jnp.concatenate([jnp.asarray(y)[None], ys]), y0, ys
    )


def oracle(loss, x):
    """The Hessian of `loss(solve, x)` by plain autodiff through `by_rk4`."""
    return jax.jit(jax.jacfwd(jax.jacfwd(functools.partial(loss, by_rk4))))(x)


def assert_close(actual, expected, tol=1e-7):
    """Equal trees and shapes, and entries within `tol` of the largest one."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    actual, expected = jax.tree.leaves(actual), jax.tree.leaves(expected)
    scale = max(np.abs(leaf).max(initial=0) for leaf in expected)
    for a, e in zip(actual, expected, strict=True):
        assert np.shape(a) == np.shape(e)
        np.testing.assert_allclose(a, e, rtol=0, atol=tol * scale, equal_nan=False)


@contextlib.contextmanager
def loosely_promoted():
    """For other libraries' code, and users', that needs JAX's default promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def temporary_bytes(fn, *args):
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes


MIXED_X = np.array([1.0, 0.5, 0.8, 0.6, 0.7])


def mixed_loss(solve, x):
    """Nonlinear in everything, with an asymmetric start/end cross derivative.

    The state is a pytree, and the parameters arrive as arguments and by closure.
    """

    def field(y, t, rates):
        prey, hunter = y["prey"], y["hunter"][0]
        growth = rates[1] * prey * hunter - hunter + jnp.sin(x[4] * t)
        return {
            "prey": rates[0] * prey - x[4] ** 2 * prey * hunter,
            "hunter": growth[None],
        }

    ts = jnp.array([0.1, 0.7, 1.5]) + (x[5:] if len(x) > 5 else 0)
    ys = solve(field, {"prey": x[0], "hunter": x[1:2]}, ts, x[2:4])
    return jnp.sum(jnp.sin(ys["prey"]) * ys["hunter"][:, 0]) + ys["prey"][-1] * x[1]


@functools.cache
def mixed_hessian():
    return oracle(mixed_loss, MIXED_X)


# Those of the closed figure-eight's non-closure Hessian, after its four zeros.
EIGHT_EIGENVALUES = (
    *(5.919e-4, 9.0988e-3, 11.10410, 17.79513),
    *(79.99731, 79.99731, 2626.010, 10534.099),
)


def lorenz(y, t):
    x, y, z = y
    return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def random_layers(*widths):
    rng = np.random.default_rng(0)
    return [
        (jnp.array(rng.normal(size=(n, m)) / m**0.5), jnp.array(rng.normal(size=n) / 4))
        for m, n in itertools.pairwise(widths)
    ]


def network(y, t, layers):
    for weight, bias in layers[:-1]:
        y = jnp.tanh(weight @ y + bias)
    return layers[-1][0] @ y + layers[-1][1]


LENDERS = {"smooth code": jax.nn.softmax, "the user": jnp.sin}


def lent_by(lender):
    """As while JAX evaluates, differentiates or lowers one of its operations."""
    eqn = jax.make_jaxpr(lambda y: LENDERS[lender](y))(np.ones(2)).eqns[-1]
    return jax.extend.source_info_util.user_context(eqn.source_info.traceback)
