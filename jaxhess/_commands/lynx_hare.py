"""Lotka-Volterra dynamics, fitted to the Hudson's Bay Company's pelt counts.

The counts, in thousands for 1900 to 1920, are from Hewitt (1921). The model is that of
Carpenter's Stan case study, and the published posterior is posteriordb's.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from .._front.odeint import odeint
from ..fitting import fit as fitting

# fmt: off
HARE = (30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
        40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7)
LYNX = (4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
        8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6)
# fmt: on
NAMES = (
    "alpha",
    "beta",
    "gamma",
    "delta",
    "hare0",
    "lynx0",
    "noise_hare",
    "noise_lynx",
)
PUBLISHED_MEANS = (0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.2481, 0.2510)
PUBLISHED_SDS = (0.0631, 0.00415, 0.0894, 0.00353, 2.92, 0.531, 0.0433, 0.0436)
GUESS = (0.5, 0.03, 0.8, 0.03, HARE[0], LYNX[0], 0.5, 0.5)


def predation(y: Float[Array, " 2"], t: Array, rates: Array) -> Float[Array, " 2"]:
    (hare, lynx), (alpha, beta, gamma, delta) = y, rates
    return jnp.stack([(alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx])


def negative_log_posterior(x: Float[Array, " 8"]) -> Float[Array, ""]:
    """The density of the parameters' logarithms `x`, up to a constant."""
    rates, y0, noise = jnp.split(jnp.exp(x), [4, 6])
    years = jnp.arange(len(HARE), dtype=x.dtype)
    ys = odeint(predation, y0, years, rates)
    misfit = norm.logpdf(np.log([HARE, LYNX]).T, jnp.log(ys), noise[None])
    rate_prior = norm.logpdf(
        rates, jnp.array([1, 0.05] * 2), jnp.array([0.5, 0.05] * 2)
    )
    log_prior = norm.logpdf(x[4:], jnp.array([np.log(10)] * 2 + [-1] * 2), 1)
    # The rates' prior is on the rates themselves, so their logarithms need a Jacobian.
    return -(misfit.sum() + rate_prior.sum() + x[:4].sum() + log_prior.sum())


def fit() -> tuple[Float[Array, " 8"], Float[Array, " 8"]]:
    """The posterior's mode, and Laplace's standard errors."""
    found = fitting.fit(negative_log_posterior, np.log(GUESS))
    return jnp.exp(found.x), jnp.exp(found.x) * found.stderr
