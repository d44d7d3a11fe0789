import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
import pytest
from helpers import by_diffrax, by_odeint, every_route, lent_by
from jax.experimental.ode import odeint as jax_odeint

import jaxhess

GRID = jnp.linspace(0, 1, 5)


def in_fixed_steps(field, y0, ts, p):
    """They locate nothing, so every kink that is found is named."""
    term = diffrax.ODETerm(lambda t, y, _: field(y, t, p))
    adjoint = jaxhess.HessianAdjoint()
    return diffrax.diffeqsolve(term, diffrax.Euler(), *ts, 0.1, y0, adjoint=adjoint).ys


def kink_warnings(field, solve=in_fixed_steps, derivative=jax.hessian):
    """The warnings from tracing a derivative in p of y' = field(y, t, p)."""

    def end(p):
        return solve(field, jnp.array([-0.5, 0.3]), jnp.array([0, 1 + p]), p)[-1].sum()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(derivative(end), 0.5)
    assert all(warning.category is jaxhess.KinkWarning for warning in caught)
    return [str(warning.message) for warning in caught]


UNLOCATED = {
    "copysign": lambda y: y * jnp.copysign(1.0, y),
    "sqrt": lambda y: jnp.sqrt(y**2),
    "sqrt, of a multiple": lambda y: (3 * y**2 / (2 + y)) ** 0.5,
    "hypot": lambda y: jnp.hypot(y, 0.0),
    "sqrt, in a norm": lambda y: jnp.linalg.norm(y[:1]),
    "max, in a pool": lambda y: eqx.nn.MaxPool1d(2)(y[None])[0, 0],
    "arctan2": lambda y: jnp.arctan2(jnp.sin(y), jnp.cos(y)),
    "sort": jnp.sort,
}


@pytest.mark.parametrize("name", UNLOCATED)
def test_a_spelling_that_cannot_be_located_is_named(name):
    [message] = kink_warnings(lambda y, t, p: p * y + UNLOCATED[name](y), by_odeint)
    assert f"applies `{name.split(',')[0]}` to" in message


@pytest.mark.parametrize("solve", [by_odeint, by_diffrax])
def test_a_solve_within_a_library_s_derivative_rule_finds_its_kinks(solve):
    with lent_by("smooth code"):
        [message] = kink_warnings(lambda y, t, p: p * jnp.sort(p * y), solve)
    assert "`sort`" in message


@every_route
def test_one_warning_names_the_operation_and_an_alternative(solve, hessian):
    [message] = kink_warnings(lambda y, t, p: p + jnp.sort(y), solve, hessian)
    assert "`sort`" in message
    assert "logaddexp" in message


def by_reversal(field, *args):
    return by_odeint(field, *args, states="reverse")


def by_two_steps(field, *args):
    return by_diffrax(field, *args, solver=diffrax.ReversibleHeun())


@pytest.mark.parametrize("solve", [by_reversal, by_two_steps])
def test_a_gradient_that_cannot_follow_a_switch_warns(solve):
    [message] = kink_warnings(lambda y, t, p: jnp.where(t < p, -y, 0), solve, jax.grad)
    assert "`where`" in message
    assert "one solve on each side" in message


@pytest.mark.parametrize(
    "derivative",
    [
        lambda f: jaxhess.hessian(f, method="bp2"),
        lambda f: jax.jacfwd(jax.hessian(f)),
    ],
    ids=["bp2", "third order"],
)
def test_the_default_activation_of_equinox(derivative):
    mlp = eqx.nn.MLP(2, 2, 4, 1, key=jax.random.key(0))
    [message] = kink_warnings(lambda y, t, p: p * mlp(y), by_diffrax, derivative)
    assert "`relu`" in message
    assert "softplus" in message


KINKED = {
    "abs": lambda y, t, p: p * jnp.abs(y),
    "clip": lambda y, t, p: jnp.clip(y, 0, p),
    "sign": lambda y, t, p: p * jnp.sign(y),
    "where": lambda y, t, p: jnp.where(t < p, -y, 0),
    "cond": lambda y, t, p: jax.lax.cond(y[0] > 0, lambda: p * y, lambda: -y),
    "interp": lambda y, t, p: p * jnp.interp(y, GRID, GRID**2),
    "leaky_relu": lambda y, t, p: jax.nn.softplus(jax.nn.leaky_relu(p * y)),
    "min": lambda y, t, p: jax.lax.fori_loop(0, 2, lambda i, y: y * y.min(), p * y),
    "rounding": lambda y, t, p: GRID[(p * y).astype(int)],
    "comparison": lambda y, t, p: p * (y > 0).astype(float),
}


@pytest.mark.parametrize("name", KINKED)
def test_kinks_are_named(name):
    [message] = kink_warnings(KINKED[name])
    assert f"applies `{name}` to" in message


def test_smooth_functions_and_kinks_in_time_alone_pass():
    def field(y, t, p):
        smooth = [jax.nn.softplus, jax.nn.logsumexp, jax.nn.softmax, jax.nn.log_softmax]
        smooth += [jax.nn.gelu, jax.nn.silu, jax.nn.mish, jax.nn.log_sigmoid, jnp.var]
        smooth += [jnp.linalg.norm, jax.scipy.special.ndtr, jnp.sinc]
        rate = sum(f(p * y) for f in smooth) + jnp.linalg.solve(jnp.diag(y), y)
        rate += jnp.interp(t, GRID, p * GRID) + jnp.where(t < 0.5, y, p) + jnp.abs(t)
        rate += diffrax.LinearInterpolation(GRID, p * GRID).evaluate(t)
        return jax.lax.cond(t > 0.2, lambda: rate * jnp.maximum(t, 0.3), lambda: y)

    assert kink_warnings(field) == []


def root_find(y, t, p):
    newton = optx.Newton(1e-10, 1e-10)
    return optx.root_find(lambda z, y: z**3 + z - p * y, newton, y, y).value


def nested(solve, inner=jnp.sin):
    return lambda y, t, p: solve(lambda z, s: p * inner(z), y, GRID[:2])[-1]


def stock(field, y, ts):
    term, controller = (
        diffrax.ODETerm(lambda t, y, _: field(y, t)),
        diffrax.PIDController(1e-6, 1e-6),
    )
    options = {"stepsize_controller": controller, "adjoint": diffrax.DirectAdjoint()}
    return diffrax.diffeqsolve(term, diffrax.Heun(), *ts, None, y, **options).ys


def spline(y, t, p):
    coefficients = diffrax.backward_hermite_coefficients(GRID, p * GRID**2)
    return y * diffrax.CubicInterpolation(GRID, coefficients).evaluate(y[0] ** 2)


def pulsed(y, t):
    return jnp.where(t < 0.5, y, jnp.maximum(t, 0.7) * y)


SMOOTH = {
    "LayerNorm": lambda y, t, p: eqx.nn.LayerNorm(2)(p * y),
    "error_if": lambda y, t, p: p * eqx.error_if(y, (abs(y) > 9).any(), "too large"),
    "pinv": lambda y, t, p: jnp.linalg.pinv(jnp.diag(y) + p) @ y,
    "lstsq": lambda y, t, p: jnp.linalg.lstsq(jnp.diag(y) + p, y)[0],
    "i0": lambda y, t, p: jnp.i0(p * y) + jax.scipy.special.i0(y),
    "root find": root_find,
    "nested solve": nested(jaxhess.odeint),
    "nested solve of JAX's": nested(jax_odeint),
    "nested solve of diffrax's": nested(stock),
    "CubicInterpolation": spline,
    "scan": lambda y, t, p: jax.lax.fori_loop(0, 2, lambda _, y: pulsed(y, t), p * y),
    "checkpoint": lambda y, t, p: jax.checkpoint(pulsed)(p * y, t),
    "root of a parameter's square": lambda y, t, p: jnp.sqrt(p**2 * (2 + y)),
    "power": lambda y, t, p: (1 + y**2) ** p + (2 + y) ** 1.5,
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_code_that_compares_inside_passes(name):
    assert kink_warnings(SMOOTH[name]) == []


HIDDEN = {
    "nested solve of JAX's": nested(jax_odeint, jnp.abs),
    "root find": lambda y, t, p: root_find(jnp.abs(y), t, p),
    "checkpoint": lambda y, t, p: jax.checkpoint(jnp.abs)(p * y),
    "LayerNorm": lambda y, t, p: eqx.nn.LayerNorm(2)(jnp.abs(p * y)),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_kink_in_or_before_such_code_is_found(name):
    assert "`abs`" in kink_warnings(HIDDEN[name])[0]


def test_a_nested_solve_warns_of_its_own_kink():
    def end(p):
        return by_odeint(nested(jaxhess.odeint, UNLOCATED["sqrt"]), 0.5, GRID[:2], p)[
            -1
        ]

    with pytest.warns(jaxhess.KinkWarning, match="`sqrt`"):
        jax.jit(jax.hessian(end)).lower(0.5)


def test_a_gradient_does_not_warn():
    assert kink_warnings(KINKED["abs"], by_reversal, jax.grad) == []


def test_a_kink_in_a_parameter_alone_is_never_crossed():
    assert kink_warnings(lambda y, t, p: jnp.where(p > 0, abs(p), 1.0) * y) == []
