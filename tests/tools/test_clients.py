"""Other libraries fit y' = −ky through jaxhess."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optimistix
import pytest
import scipy.optimize
from helpers import assert_close, by_odeint
from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value

import jaxhess

TS, NOISE = np.linspace(0, 2, 6), 0.1
DATA = 2 * np.exp(-0.7 * TS) + NOISE * np.cos(9 * TS)


def residuals(x, _=None):
    return (by_odeint(lambda y, t: -x[0] * y, x[1], TS) - DATA) / NOISE


def exact_residuals(x):
    return (x[1] * jnp.exp(-x[0] * TS) - DATA) / NOISE


def loss(x):
    return jnp.sum(residuals(x) ** 2) / 2


@functools.cache
def best():
    fit = scipy.optimize.least_squares(exact_residuals, [1, 1], xtol=1e-14, ftol=1e-14)
    return fit.x


def test_levenberg_marquardt_of_optimistix():
    solver = optimistix.LevenbergMarquardt(1e-9, 1e-9)
    assert_close(
        optimistix.least_squares(residuals, solver, jnp.ones(2)).value, best(), 1e-6
    )


@pytest.mark.parametrize(
    ("method", "curvature"),
    [
        ("trust-exact", {"hess": jaxhess.hessian(loss)}),
        ("trust-krylov", {"hessp": functools.partial(jaxhess.hvp, loss)}),
    ],
)
def test_the_trust_regions_of_scipy(method, curvature):
    fit = scipy.optimize.minimize(
        VALUE_AND_GRAD, np.ones(2), jac=True, method=method, tol=1e-5, **curvature
    )
    assert fit.success
    assert fit.nit < 15
    assert_close(fit.x, best(), 1e-6)


VALUE_AND_GRAD = jax.jit(jax.value_and_grad(loss))


def test_the_laplace_approximation_of_numpyro():
    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal(best(), 3.0).to_event(1))
        numpyro.sample("misfit", numpyro.distributions.Normal(residuals(x)), obs=0 * TS)

    start = init_to_value(values={"x": jnp.ones(2)})
    guide = autoguide.AutoLaplaceApproximation(model, init_loc_fn=start)
    svi = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
    params = svi.run(jax.random.key(0), 1000, progress_bar=False).params
    posterior = guide.get_posterior(params)
    precision = jax.hessian(lambda x: jnp.sum(exact_residuals(x) ** 2) / 2)(best())
    assert_close(posterior.loc, best(), 1e-5)
    assert_close(
        posterior.covariance_matrix, np.linalg.inv(precision + np.eye(2) / 9), 1e-4
    )
