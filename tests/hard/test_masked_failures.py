"""What a loss masks leaves the other derivatives right: failures, and padding."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_diffrax, by_odeint, by_replay

import jaxhess

TS = np.array([0.0, 0.5, 1.0])
# The second blows up between its outputs, the third at once, and the fourth is NaN.
STARTS = np.array([0.5, 1.5, 50.0, np.nan, 0.2])
REACHED = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 0], [0, 0, 0], [1, 1, 1]], bool)


def by_hand(k, y0, ts):
    return y0 / (1 - k * y0 * ts)


def blow_up(solve, k, y0, ts):
    return solve(lambda y, t: k * y**2, y0, ts, throw=False)


def masked(model, k, starts, ts, mask):
    ys = jax.vmap(model, (None, 0, 0))(k, starts, ts)
    return jnp.sum(jnp.where(mask, ys, 0) ** 2)


def expected(starts, ts, mask):
    def loss(k):
        y0 = np.broadcast_to(starts[:, None], ts.shape)
        return jnp.sum(by_hand(k, y0[mask], ts[mask]) ** 2)

    return jax.jit(lambda k: (jax.grad(loss)(k), jax.hessian(loss)(k)))(1.0)


@pytest.mark.parametrize(
    ("solve", "method"),
    [(by_odeint, "auto"), (by_diffrax, "auto"), (by_replay, "bp2")],
    ids=["forwards", "backwards", "bp2"],
)
def test_failed_members_and_unreached_outputs(solve, method):
    @jax.jit
    def derivatives(mask):
        def loss(k):
            return masked(functools.partial(blow_up, solve), k, STARTS, ts, mask)

        return jaxhess.value_grad_hessian(loss, method=method)(1.0)[1:]

    ts = np.tile(TS, (5, 1))
    assert_close(derivatives(REACHED), expected(STARTS, ts, REACHED), 1e-6)
    unmasked = REACHED | (STARTS == 1.5)[:, None]
    assert np.isnan(derivatives(unmasked)).all()


def test_ragged_times_that_end_in_nan_or_infinity():
    ts = np.array([[0, 0.5, 1], [0, 0.7, np.nan], [0, np.inf, np.inf]])
    starts, mask = np.array([0.5, 0.4, 0.3]), np.isfinite(ts)

    def model(k, y0, ts):
        return by_replay(lambda y, t: k * y**2, y0, ts)

    def loss(k):
        ys = jax.vmap(model, (None, 0, 0))(k, starts, ts)
        return jnp.sum(jnp.where(mask, ys, 0) ** 2), ys

    hessian, ys = jax.jit(jax.hessian(loss, has_aux=True))(1.0)
    assert_close(hessian, expected(starts, ts, mask)[1])
    assert (np.isnan(ys) == ~mask).all()


def test_the_error_names_the_way_to_go_on():
    with pytest.raises(Exception, match="`throw=False`"):
        jax.block_until_ready(by_odeint(lambda y, t: y**2, 1.5, TS))


def in_a_loop(fn):
    """The same function, with a reverse rule that JAX cannot transpose."""

    def reverse(pull, cotangent):
        count = jax.lax.while_loop(lambda i: i < 1, lambda i: i + 1, 0)
        return pull(cotangent * count.astype(cotangent.dtype))

    wrapped = jax.custom_vjp(fn)
    wrapped.defvjp(functools.partial(jax.vjp, fn), reverse)
    return wrapped


@pytest.mark.parametrize(
    ("controller", "wrap"),
    [
        (diffrax.ConstantStepSize(), lambda fn: fn),
        (diffrax.PIDController(1e-9, 1e-9), in_a_loop),
    ],
    ids=["fixed steps", "a rule with a loop"],
)
def test_dense_output_of_failed_members(controller, wrap):
    rate = wrap(lambda k, y: k * y**2)

    def dense(k, y0, ts):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: rate(k, y)),
            *(diffrax.Tsit5(), 0.0, 1.0, 0.01, y0),
            saveat=diffrax.SaveAt(dense=True),
            stepsize_controller=controller,
            adjoint=jaxhess.HessianAdjoint(),
            max_steps=128,
            throw=False,
        )
        return jax.vmap(solution.evaluate)(ts)

    ts, mask = np.tile(TS[1:], (5, 1)), REACHED[:, 1:]
    found = jax.jit(jax.grad(lambda k: masked(dense, k, STARTS, ts, mask)))(1.0)
    assert_close(found, expected(STARTS, ts, mask)[0], 1e-6)


def test_the_last_output_keeps_its_whole_step_after_a_thousand_steps():
    """Midpoint's interpolant gives away a step that is cut short."""

    def middle(adjoint, t1, k):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(
                lambda t, y, _: jnp.where(t < 1200, jnp.cos(k * t), np.nan)
            ),
            *(diffrax.Midpoint(), 0.0, t1, 1.0, 0.0),
            saveat=diffrax.SaveAt(ts=jnp.array([1100.25, t1])),
            adjoint=adjoint,
            throw=False,
        )
        return solution.ys[0]

    found = jax.grad(functools.partial(middle, jaxhess.HessianAdjoint(), 1300.0))
    stock = jax.jacfwd(functools.partial(middle, diffrax.ForwardMode(), 1101.0))
    assert_close(jax.jit(found)(0.7), jax.jit(stock)(0.7), 1e-10)
