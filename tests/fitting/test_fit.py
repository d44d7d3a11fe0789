"""Verdicts, bounds, units and results, on functions with closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import assert_close

import jaxhess

TS = np.linspace(0, 4, 9)
NOISY = 5 * np.exp(-0.7 * TS) + 0.1 * np.random.default_rng(0).normal(size=9)
GUESS = {"rate": 1, "start": 2}


def decay(x, ts=TS):
    return x["start"] * jnp.exp(-x["rate"] * ts)


def quadratic(x, centre, matrix):
    return (x - centre) @ matrix @ (x - centre) / 2


def unconverged(pattern, *args, **kwargs):
    with pytest.warns(jaxhess.FitWarning, match=pattern):
        result = jaxhess.fit(*args, **kwargs)
    assert not result.converged
    assert result.message in repr(result)
    return result


def test_a_line_has_the_textbook_errors_intervals_and_predictions():
    peer, student = scipy.stats.linregress(TS, NOISY), scipy.stats.t(7).ppf(0.95)
    result = jaxhess.least_squares(
        lambda x: x["a"] + x["b"] * TS, NOISY, {"a": 0, "b": 9}
    )
    assert_close(result.x, {"a": peer.intercept, "b": peer.slope}, 1e-10)
    assert_close(result.stderr, {"a": peer.intercept_stderr, "b": peer.stderr}, 1e-10)
    profile = result.profile("b", 0.9)
    ends = peer.slope + student * peer.stderr * np.array([-1, 1])
    assert_close(np.array([profile.lower, profile.upper]), ends, 1e-6)
    errors = result.sigma * np.sqrt(1 / 9 + (TS - 2) ** 2 / np.sum((TS - 2) ** 2))
    prediction = result.predict(lambda x: {"line": x["a"] + x["b"] * TS})
    assert_close(prediction.stderr, {"line": errors}, 1e-10)
    assert_close(result.fitted.stderr, errors, 1e-10)
    assert "line[8]" in repr(prediction)
    misses = NOISY - peer.intercept - peer.slope * TS
    assert_close(result.residuals, misses / result.sigma, 1e-9)
    assert_close(
        result.value, -scipy.stats.norm.logpdf(misses, 0, misses.std()).sum(), 1e-9
    )


def test_the_errors_are_the_exact_hessians():
    result = jaxhess.least_squares(decay, NOISY, GUESS, sigma=0.1)

    def nll(x):
        return -jax.scipy.stats.norm.logpdf(NOISY, decay(x), 0.1).sum()

    expected = jaxhess.laplace(nll, result.x)
    for name in ("stderr", "covariance", "correlation", "log_evidence"):
        assert_close(getattr(result, name), getattr(expected, name), 1e-9)
    assert result.ok
    assert abs(result.gauss_newton_stderr["rate"] / result.stderr["rate"] - 1) > 1e-3


@pytest.mark.parametrize("x64", [True, False])
def test_units_change_nothing(x64):
    # While any trace holds a NumPy array, JAX keeps its precision from that trace.
    ts = TS.copy()

    def model(x, time, amount):
        return decay(x, ts * time) / amount + x["offset"] * time

    results = []
    with jax.enable_x64(x64):
        for time, amount in [(1.0, 1.0), (1e9, 1e9), (1e-9, 1e-9), (1e9, 1e-9)]:
            units = np.array([1 / time, 1 / time, amount])
            guess = {"offset": 0, "rate": 3 / time, "start": amount}
            result = jaxhess.least_squares(model, NOISY, guess, args=(time, amount))
            assert result.verdict == "converged"
            results.append(
                np.reshape(jax.tree.leaves([result.x, result.stderr]), (2, 3)) / units
            )
    assert_close(results, [results[0]] * 4, 1e-8 if x64 else 1e-4)


@pytest.mark.parametrize("size", [1e-20, 1.0, 1e9])
def test_the_size_of_the_function_does_not_stop_it_early(size):
    def rosenbrock(x, size):
        return size * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    assert_close(jaxhess.fit(rosenbrock, [-1.2, 1], args=(size,)).x, [1, 1], 1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_bounded_quadratics_end_where_scipys_do(seed):
    random = np.random.default_rng(seed)
    root, centre = random.normal(size=(5, 5)), 2 * random.normal(size=5)
    low = random.choice([-np.inf, -1, 0, 0.1], 5)
    high = random.choice([np.inf, 0.5, 1], 5)
    guess = np.where(np.isfinite(low) & (seed % 2 == 0), low, 0.3)
    result = jaxhess.fit(
        quadratic, guess, args=(centre, root.T @ root), bounds={"x": (low, high)}
    )
    peer = scipy.optimize.lsq_linear(root, root @ centre, (low, high), "bvls")
    assert_close(result.x, peer.x, 1e-7)
    inner = peer.active_mask == 0
    assert result.converged
    assert result.at_bounds == tuple(np.array(result.names)[~inner])
    expected = np.full(5, np.nan)
    expected[inner] = np.sqrt(np.diag(np.linalg.inv(root[:, inner].T @ root[:, inner])))
    np.testing.assert_allclose(result.stderr, expected, 1e-7)


def test_a_parameter_on_its_bound():
    result = jaxhess.fit(
        lambda x: (x["a"] + 1) ** 2 / 2 + (x["b"] - x["a"]) ** 2 / 2,
        {"a": 3, "b": 3},
        bounds={"a": (0, None)},
    )
    assert (result.verdict, result.x["a"]) == ("at a bound", 0)
    assert "lower bound" in repr(result)
    profile = result.profile("a")
    assert profile.lower == 0
    assert_close(profile.upper, (1 + 1.959964**2) ** 0.5 - 1, 1e-6)
    assert_close(result.predict(lambda x: x["a"] + x["b"]).stderr, 1.0, 1e-9)


def test_fixed_parameters_get_no_derivative():
    def nll(x):
        return jnp.sqrt(x["floor"]) + jnp.sum((x["k"] - x["k"][::-1] / 2 - 1) ** 2) / 2

    guess = {"floor": 0, "k": np.array([1, 4]), "key": jax.random.key(0), "on": True}
    result = jaxhess.fit(nll, guess, fixed=["floor", "k[1]"])
    assert_close(result.x["k"], np.array([3.6, 4]), 1e-9)
    assert_close(result.stderr["k"], np.array([1.25**-0.5, 0]), 1e-9)
    assert (result.x["on"], repr(result).count("fixed")) == (True, 2)


def test_a_module_is_a_guess():
    layer = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    result = jaxhess.least_squares(
        lambda f: jax.vmap(f)(TS[:, None])[:, 0], 2 * TS + 1, layer, sigma=1
    )
    assert_close(result.x(jnp.ones(1)), np.array([3.0]), 1e-9)


def test_missing_observations_are_left_out_and_counted():
    gaps = np.where(np.arange(9) % 4 == 1, np.nan, NOISY)
    kept = ~np.isnan(gaps)
    expected = jaxhess.least_squares(decay, NOISY[kept], GUESS, args=(TS[kept],))
    for observed in (
        gaps,
        np.ma.masked_invalid(gaps),
        [x if x > -9 else None for x in gaps],
    ):
        result = jaxhess.least_squares(decay, observed, GUESS)
        assert_close([result.x, result.stderr], [expected.x, expected.stderr], 1e-9)
        assert result.missing == 2
        assert "7 observations, 2 missing" in repr(result)


def test_trees_of_data_have_their_own_noise():
    result = jaxhess.least_squares(
        lambda x: {"a": x * jnp.ones(2), "b": x},
        {"a": [1, 3], "b": 5},
        1,
        sigma={"a": 2, "b": 1},
    )
    assert_close([result.x, result.stderr], [4.0, 1.5**-0.5], 1e-9)


def test_data_without_noise_converge():
    result = jaxhess.least_squares(decay, 5 * np.exp(-0.7 * TS), GUESS, starts=4)
    assert_close(result.x, {"rate": 0.7, "start": 5.0}, 1e-12)
    assert (result.verdict, len(result.minima)) == ("converged", 1)


def test_a_product_is_not_identifiable_but_its_predictions_are():
    def nll(x):
        return 50 * (x["a"] * x["b"] - 6) ** 2 + (x["c"] - 1) ** 2 / 2

    guess = {"a": 1, "b": 1, "c": 3}
    result = unconverged("Not identifiable.*determine a, b", nll, guess, starts=5)
    assert [x.count for x in result.minima] == [5]
    assert_close(result.stderr["c"], 1.0, 1e-6)
    errors = result.predict(lambda x: {"ab": x["a"] * x["b"], "a": x["a"]}).stderr
    assert_close(errors["ab"], 0.1, 1e-5)
    assert errors["a"] == result.profile("a").upper == np.inf
    with pytest.raises(ValueError, match="no Gaussian"):
        result.sample(jax.random.key(0), 5)


@pytest.mark.parametrize("tail", [lambda k: 1 / k, lambda k: jnp.exp(-k)])
def test_a_best_fit_at_infinity_is_not_converged(tail):
    def nll(x):
        return (tail(x["k"]) + 1) ** 2 + (x["c"] - 1) ** 2 / 2

    result = unconverged("Not identifiable.*determine k\\.", nll, {"k": 1, "c": 3})
    assert_close(result.stderr["c"], 1.0, 1e-6)
    profile = result.profile("k")
    assert profile.upper == np.inf
    assert_close(nll({"k": profile.lower, "c": 1}), 1 + 1.959964**2 / 2, 1e-3)


def test_it_leaves_a_saddle_and_names_one_that_it_cannot():
    def wells(x, depth):
        return 1 + x[0] ** 2 + depth * jnp.cos(x[1])

    assert_close(jnp.cos(jaxhess.fit(wells, [0, 0], args=(1.0,)).x[1]), -1.0, 1e-9)

    def notch(x):
        return x[0] ** 2 - x[1] ** 2 + jnp.where(x[1] == 0, 0, 1e3)

    assert unconverged("A saddle.*x\\[1\\]", notch, [0, 0]).indefinite


def test_a_kink_and_an_edge_are_unfinished():
    unconverged("Unfinished.*kink", lambda x: abs(x - 1.2345) + x**2 / 9, 3)
    unconverged(
        "Unfinished.*fails just beyond", lambda x: x**2 + 0 * jnp.sqrt(x - 1), 3
    )


def test_float32_is_named_where_it_is_the_cause(float32):
    def nll(x):
        return (1e9 * (x - 1) - 50) ** 2 / 2

    assert unconverged("precision: float32", nll, 2).verdict == "short of precision"
    ts = 1 + np.linspace(0, 3e-4, 9)
    with pytest.warns(jaxhess.FitWarning, match="precision: float32 is too coarse"):
        jaxhess.least_squares(lambda x: x[0] + x[1] * ts, 3 * ts, [1, 2], sigma=1e-2)


@pytest.mark.parametrize("bounds", [None, {"rate": (0.1, 9), "start": (0.1, 9)}])
def test_a_log_likelihood_gets_a_hint_at_its_sign(bounds):
    def log_likelihood(x):
        return jax.scipy.stats.norm.logpdf(NOISY, decay(x), 0.1).sum()

    with pytest.warns(jaxhess.FitWarning, match="minus sign"):
        jaxhess.fit(log_likelihood, {"rate": 0.6, "start": 4}, bounds=bounds)
    with pytest.warns(jaxhess.LaplaceWarning, match="minus sign"):
        jaxhess.laplace(log_likelihood, {"rate": 0.7, "start": 5.0})


def test_nan_in_the_data_gets_a_hint():
    def nll(x, data):
        return jnp.sum((x["V"] - data) ** 2)

    data = np.array([1, np.nan])
    with pytest.raises(ValueError, match="data that it reads hold NaN"):
        jaxhess.fit(nll, {"V": 20}, args=(data,))
    with pytest.warns(jaxhess.LaplaceWarning, match="NaN in the data"):
        jaxhess.laplace(lambda x: nll(x, data), {"V": 20})


def test_a_model_that_is_infinite_at_a_missing_observation_gets_a_hint():
    with pytest.raises(ValueError, match="finite where an observation is missing"):
        jaxhess.least_squares(
            lambda x: jnp.log(x * np.arange(3.0)), [np.nan, 0.1, 0.7], 1.0
        )


def test_a_profile_says_if_it_finds_a_better_fit():
    result = jaxhess.fit(lambda x: (x**2 - 1) ** 2 + x / 2, 1)
    with pytest.warns(jaxhess.FitWarning, match="better fit"):
        result.profile("x")


def test_a_profile_keeps_to_a_winding_valley():
    def nll(x):
        return x[0] ** 2 / 2 + 9 * (1 - jnp.exp(-200 * (x[1] - jnp.sin(5 * x[0])) ** 2))

    profile = jaxhess.fit(nll, [0.01, 0.05]).profile("x[0]")
    assert_close([profile.lower, profile.upper], [-1.959964, 1.959964], 1e-5)


def test_a_profile_ends_at_a_jump():
    result = jaxhess.fit(lambda x: x**2 / 2 + jnp.where(x > 1, 50, 0), 0.3)
    assert_close(result.profile("x").upper, 1.0, 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_gaussians_profile_is_its_standard_errors(seed):
    random = np.random.default_rng(seed)
    root, centre = random.normal(size=(5, 5)), random.normal(size=5) * (seed % 4)
    result = jaxhess.fit(quadratic, np.ones(5), args=(centre, root.T @ root))
    reach = 1.959964 * np.sqrt(np.diag(np.linalg.inv(root.T @ root)))
    ends = [(x.lower, x.upper) for x in map(result.profile, result.names)]
    assert_close(np.array(ends), np.c_[centre - reach, centre + reach], 1e-5)


def test_starts_count_the_minima_and_show_progress(capsys):
    def wells(x):
        return 20 * (x**2 - 1) ** 2 + x

    result = jaxhess.fit(wells, 0.5, bounds={"x": (-2, 2)}, starts=9, progress=True)
    roots = np.sort(np.roots([80, 0, -80, 1]))[::2]
    assert_close([x.x for x in result.minima], list(roots), 1e-8)
    assert sum(x.count for x in result.minima) == 9
    assert result.x == result.minima[0].x
    assert "9/9" in capsys.readouterr().err


def test_samples_have_the_covariance_and_keep_within_bounds():
    matrix, key = np.array([[2.0, 1], [1, 3]]), jax.random.key(0)
    result = jaxhess.fit(quadratic, np.ones(2), args=(np.array([5.0, 1]), matrix))
    draws = np.asarray(result.sample(key, 20_000))
    assert_close(np.cov(draws.T), np.linalg.inv(matrix), 0.03)
    result = jaxhess.fit(lambda x: (x - 1) ** 2 / 2, 2, bounds={"x": (0, None)})
    expected = scipy.stats.truncnorm(-1, np.inf, 1).mean()
    assert_close(result.sample(key, 20_000).mean(), expected, 0.02)


def test_a_curvature_steers_and_the_errors_stay_exact():
    expected = jaxhess.least_squares(decay, NOISY, GUESS)
    curvature = jaxhess.gauss_newton(decay, lambda ys: jnp.sum(ys**2) / 2)
    result = jaxhess.least_squares(decay, NOISY, GUESS, curvature=curvature)
    assert_close([result.x, result.stderr], [expected.x, expected.stderr], 1e-8)


def test_a_result_keeps_its_data_and_a_refit_sees_new_ones(compilations):
    data = np.array([1.0, 3.0])

    def nll(x):
        return jnp.sum((x - data) ** 2)

    first = jaxhess.fit(nll, 1.0)
    data += 10
    compilations.clear()
    second = jaxhess.fit(nll, np.array(1.0))
    assert not compilations
    assert_close([first.profile("x").upper, second.x], [2 + 1.959964 / 2, 12.0], 1e-6)


def test_python_may_branch_on_an_argument():
    result = jaxhess.fit(lambda x, c: (x - (c if c > 0 else 0)) ** 2, 1, args=(2.0,))
    assert_close(result.x, 2.0, 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"rat": (0, 1)}}, "Is it 'rate'"),
        ({"bounds": {"rate": (2, 3)}}, "guess for rate is out of bounds"),
        ({"bounds": {"rate": (1, 1)}}, "low < high"),
        ({"bounds": {"rate": 0}}, "low < high"),
        ({"bounds": [(0, 1)]}, "must be a dict"),
        ({"fixed": ["rate", "start"]}, "Every parameter is fixed"),
        ({"fixed": {"rate": 2}}, "values in the guess"),
        ({"starts": 0}, "positive integer"),
        ({"args": TS}, "must be a tuple"),
        ({"sigma": 0}, "positive and finite"),
        ({"sigma": np.ones(4)}, "shapes of the model's output"),
        ({"observed": NOISY[:, None]}, r"\(9,\).*\(9, 1\)"),
        ({"observed": 1j * NOISY}, "it is complex"),
        ({"observed": np.nan * NOISY}, "some finite numbers"),
        ({"observed": NOISY[:2], "args": (TS[:2],)}, "more observations"),
        ({"guess": {"rate": np.nan, "start": 1}}, "rate is not a finite"),
        ({"guess": {}}, "must hold real numbers"),
        ({"guess": {"rate": -1e3, "start": 1}}, "not finite at the guess"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxhess.least_squares(decay, **{"observed": NOISY, "guess": GUESS} | options)


def test_misuse_of_fit_is_named():
    with pytest.raises(TypeError, match="least_squares"):
        jaxhess.fit(decay, GUESS)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x: jaxhess.fit(jnp.square, x).x)(1.0)
    with pytest.raises(ValueError, match="between 0 and 1"):
        jaxhess.fit(jnp.square, 1).profile("x", 95)
