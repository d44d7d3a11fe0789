import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import assert_close, by_diffrax

import jaxhess
from jaxhess.optim import newton_cg, trust_region
from jaxhess.optim._subproblem import dense_plan, truncated_plan

both = pytest.mark.parametrize("make", [trust_region, newton_cg])


def minimise(optimiser, fun, x, steps, **extras):
    """The end point, and the state after each step, from one compiled scan."""
    free, fixed = eqx.partition(x, eqx.is_inexact_array)

    def step(carry, _):
        x, state = eqx.combine(carry[0], fixed), carry[1]
        value, grad = eqx.filter_value_and_grad(fun)(x)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=fun, **extras
        )
        return (optax.apply_updates(carry[0], updates), state), state

    run = jax.jit(
        lambda free: jax.lax.scan(step, (free, optimiser.init(x)), None, steps)
    )
    (free, _), states = run(free)
    return eqx.combine(free, fixed), states


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rosenbrock_in_a_while_loop_as_for_lbfgs(make, dtype):
    optimiser, evaluate = make(), optax.value_and_grad_from_state(rosenbrock)

    def step(carry):
        x, state = carry
        value, grad = evaluate(x, state=state)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return optax.apply_updates(x, updates), state

    def goes_on(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 99) & (optax.tree.norm(grad) > 1e-4))

    x = jnp.array([-1.2, 1], dtype)
    x, state = jax.jit(
        lambda x: jax.lax.while_loop(goes_on, step, (x, optimiser.init(x)))
    )(x)
    assert_close(x, np.ones(2), 1e-4)
    assert x.dtype == dtype
    assert state.count < 40


@pytest.mark.parametrize(("make", "start"), [(trust_region, 0.0), (newton_cg, 1e-6)])
def test_it_leaves_a_saddle(make, start):
    def fun(x):
        return x[0] ** 2 + (x[1] ** 2 - 4) ** 2

    x, _ = minimise(make(), fun, jnp.array([0, start]), 8)
    assert_close(abs(x), np.array([0.0, 2]))


@both
def test_it_does_not_wander_along_flat_directions(make):
    x, _ = minimise(
        make(), lambda x: (x[0] + 2 * x[1] - 1) ** 2 + 1, jnp.ones(3) * 2, 9
    )
    assert_close(x, np.array([1.0, 0, 2]))


@both
def test_it_follows_a_slope_with_no_curvature_and_reaches_far_minima(make):
    x, _ = minimise(make(), lambda x: optax.huber_loss(x - 1e6).sum(), jnp.zeros(2), 40)
    assert_close(x, np.full(2, 1e6), 1e-12)


@both
def test_parameters_whose_scales_differ_by_more_than_float32_resolves(make, float32):
    ts = jnp.linspace(0, 300, 30)

    def loss(x):
        return jnp.sum((x[0] * jnp.exp(-x[1] * ts) - 1000 * jnp.exp(-0.01 * ts)) ** 2)

    x, _ = minimise(make(), loss, jnp.array([500, 0.02]), 60)
    np.testing.assert_allclose(x, [1000, 0.01], rtol=1e-4)


@both
def test_clipped_entries_and_injected_options(make):
    chain = optax.chain(optax.clip(1.0), optax.inject_hyperparams(make)())
    x, _ = minimise(chain, rosenbrock, jnp.array([-1.2, 1]), 1000)
    assert_close(x, np.ones(2))


def test_a_function_that_takes_any_keyword_gets_them():
    def fun(x, **options):
        return (x - options.get("target", 0)) ** 2

    optimiser, x = trust_region(initial_radius=9), jnp.array(1.0)
    step, state = optimiser.update(
        -4.0, optimiser.init(x), x, value=4.0, grad=-4.0, value_fn=fun, target=3.0
    )
    assert (step, state.value) == pytest.approx((2, 0))


@both
def test_it_converges_past_the_rounding_of_the_value(make):
    x, _ = minimise(make(), lambda x: 1e9 + jnp.cosh(x - 1).sum(), jnp.zeros(2), 9)
    assert_close(x, np.ones(2), 1e-12)


@pytest.mark.parametrize(
    ("make", "solve"), [(trust_region, jaxhess.odeint), (newton_cg, by_diffrax)]
)
def test_a_trial_that_blows_up_is_rejected(make, solve):
    """y(1) = 1/(1 − k) has a pole at k = 1, and the first trial lies beyond it."""
    trials = []

    @jax.jit
    def loss(k):
        end = solve(lambda y, t: k * y**2, 1.0, [0.0, 1.0])[-1]
        jax.debug.callback(trials.append, end)
        return (end - 10) ** 2

    k, states = minimise(make(initial_radius=5), loss, jnp.array(0.0), 15)
    assert k == pytest.approx(0.9, abs=1e-7)
    assert np.isnan(trials).any()
    # The caller's solve and the optimiser's are compiled apart, and round differently.
    assert (np.diff(np.sqrt(states.value)) <= 16 * np.spacing(10.0)).all()


@both
@pytest.mark.parametrize("operator", [False, True])
def test_gauss_newton_curvature_takes_gauss_newton_steps(make, operator):
    ts = np.linspace(0, 1, 5)

    def residuals(x, data):
        return x["scale"] * jnp.exp(x["rate"][0] * ts) - data

    def half_square(r):
        return r @ r / 2

    def loss(x, data=2 * np.exp(-ts)):  # noqa: B008
        return half_square(residuals(x, data))

    options = {"rtol": 1e-12} if make is newton_cg else {}
    curvature = jaxhess.gauss_newton(residuals, half_square, operator=operator)
    optimiser = make(curvature=curvature, initial_radius=9, **options)
    x = {"rate": jnp.zeros(1), "scale": jnp.array(1.5)}
    x, _ = minimise(optimiser, loss, x, 1, data=2 * np.exp(-ts), unused=object)
    step = np.linalg.lstsq(np.c_[1.5 * ts, np.ones(5)], 2 * np.exp(-ts) - 1.5)[0]
    assert_close(np.array([x["rate"][0], x["scale"] - 1.5]), step)


@both
def test_a_module_in_a_chain_with_keywords_for_others(make):
    model = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 4)[:, None]

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs) - inputs**2) ** 2)

    chain = optax.chain(optax.clip_by_global_norm(0.1), make(), optax.scale(0.9))
    model, _ = minimise(chain, loss, model, 80, hvp_fn=None)
    assert loss(model) < 1e-12


@both
def test_outside_jit_it_compiles_once_and_resumes_from_a_file(
    make, tmp_path, compilations
):
    optimiser = make()

    def fun(x, target):
        return jnp.cosh(x["w"] - target).sum()

    def step(x, state, target):
        value, grad = jax.value_and_grad(fun)(x, target)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=fun, target=target
        )
        return optax.apply_updates(x, updates), state

    start = {"w": jnp.zeros(2)}
    x, state = step(start, optimiser.init(start), 5.0)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", state)
    restored = eqx.tree_deserialise_leaves(
        tmp_path / "state.eqx", optimiser.init(start)
    )
    before = len(compilations)
    resumed, continued = step(x, restored, 6.0), step(x, state, 6.0)
    assert len(compilations) == before
    assert eqx.tree_equal(resumed, continued)
    assert_close(resumed[0]["w"], x["w"] + np.tanh(6 - x["w"]))


@pytest.mark.parametrize("seed", range(8))
def test_the_steps_against_scipy_on_random_models(seed):
    rng = np.random.default_rng(seed)
    matrix, gradient = np.cov(rng.normal(size=(4, 6))), rng.normal(size=4)
    matrix, radius = matrix - seed % 2 * np.eye(4), 10 ** rng.uniform(-1, 1.5)
    if seed > 5:
        lowest = np.linalg.eigh(matrix)[1][:, 0]
        gradient -= lowest * (lowest @ gradient)

    def model(s):
        return gradient @ s + s @ matrix @ s / 2

    ball = {"type": "ineq", "fun": lambda s: 1 - s @ s / radius**2}
    starts = radius * rng.normal(size=(6, 4)) / 2
    fits = [
        scipy.optimize.minimize(model, s, constraints=ball, tol=1e-12) for s in starts
    ]
    best = min(model(f.x * min(1, radius / np.linalg.norm(f.x))) for f in fits)
    cauchy = min(
        model(-a * gradient / np.linalg.norm(gradient)) for a in np.linspace(0, radius)
    )
    for (step, bend), bound in zip(
        _steps(matrix, gradient, radius), (best, cauchy), strict=True
    ):
        assert np.linalg.norm(step) <= radius * (1 + 1e-12)
        assert model(step) <= bound + 1e-9 * abs(bound)
        assert bend == pytest.approx(step @ matrix @ step)


@jax.jit
def _steps(matrix, gradient, radius):
    truncated = truncated_plan(lambda v: matrix @ v, gradient, radius, 1e-9, 9)
    return dense_plan(matrix, gradient)(radius), truncated(radius)


def test_bad_input_is_named():
    for options in ({"initial_radius": 0}, {"rtol": 1}, {"max_products": 0.5}):
        with pytest.raises(ValueError, match=next(iter(options))):
            newton_cg(**options)
    with pytest.raises(TypeError, match="gauss_newton"):
        trust_region(curvature="gauss_newton")
    optimiser, x = trust_region(), jnp.ones(2)
    with pytest.raises(ValueError, match="needs `params`"):
        optimiser.update(x, optimiser.init(x), value=1.0, grad=x, value_fn=jnp.sum)
