"""diffrax's terms, beyond a plain `ODETerm` of a user's function."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TOL, assert_close

import jaxhess


def solve(term, y0, **options):
    return diffrax.diffeqsolve(
        *(term, diffrax.Tsit5(), 0.0, 1.0, None, y0),
        stepsize_controller=diffrax.PIDController(TOL, TOL),
        adjoint=jaxhess.HessianAdjoint(),
        **options,
    )


def line(ts):
    return diffrax.LinearInterpolation(ts, jnp.array([0, 1.0, 1]))


def parabola(ts):
    """Its slope falls from 1 to 0 at the middle knot, and then stays there."""
    zero, first = jnp.zeros(2), jnp.array([1.0, 0])
    return diffrax.CubicInterpolation(ts, (zero, -first / (2 * ts[1]), first, zero))


@pytest.mark.parametrize(
    ("path", "exact"), [(line, lambda k: k**2 / 3), (parabola, lambda k: k**3 / 12)]
)
def test_a_knot_that_moves_in_a_control_made_into_an_ode(path, exact):
    """The integral of t² along the path."""

    def end(knot):
        control = path(jnp.stack([0, knot, 1]))
        term = diffrax.ControlTerm(lambda t, y, _: t**2, control).to_ode()
        return solve(term, 0.0).ys[0]

    found = jaxhess.value_grad_hessian(end)(0.4)
    assert_close(found, (exact(0.4), jax.grad(exact)(0.4), jax.hessian(exact)(0.4)))


def test_an_ode_term_with_a_control_of_its_own():
    class Hastening(diffrax.ODETerm):
        def contr(self, t0, t1, **_):
            return (t1**2 - t0**2) / 2

    def end(k):
        return solve(Hastening(lambda t, y, _: -k * y), 1.0).ys[0]

    value = np.exp(-0.8 / 2)
    assert_close(jax.jit(jax.value_and_grad(end))(0.8), (value, -value / 2))


def test_a_sum_of_terms_with_a_product_of_its_own():
    class Halved(diffrax.MultiTerm):
        def prod(self, *args):
            return super().prod(*args) / 2

        def vf_prod(self, *args):
            return super().vf_prod(*args) / 2

    def end(k):
        return solve(Halved(diffrax.ODETerm(lambda t, y, _: -k * y)), 1.0).ys[0]

    value = np.exp(-0.8 / 2)
    assert_close(jax.jit(jax.value_and_grad(end))(0.8), (value, -value / 2))


def test_a_subclass_that_keeps_time_as_its_control_has_its_switches_located():
    class Relayed(diffrax.ODETerm):
        def vf_prod(self, *args):
            return super().vf_prod(*args)

    def end(stop):
        return solve(Relayed(lambda t, y, _: jnp.where(t < stop, 2.0, 0)), 0.0).ys[0]

    assert_close(jax.jit(jax.grad(end))(0.4), 2.0)


def test_dense_output_that_drives_another_solve():
    """Its rows are padded with infinities, which become the field's parameters."""

    def end(k):
        decay = diffrax.ODETerm(lambda t, y, _: -k[0] * y)
        first = solve(decay, 1.0, saveat=diffrax.SaveAt(dense=True), max_steps=32)
        driven = diffrax.ODETerm(lambda t, y, _: first.evaluate(t) - k[1] * y)
        return solve(driven, 0.0).ys[0]

    def exact(k):
        return (jnp.exp(-k[0]) - jnp.exp(-k[1])) / (k[1] - k[0])

    k = jnp.array([0.8, 0.5])
    assert_close(jax.jit(jax.jacfwd(end))(k), jax.grad(exact)(k))
