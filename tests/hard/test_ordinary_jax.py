"""Fields and arguments as people write them for other solvers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from flax import nnx
from helpers import assert_close, by_diffrax, by_odeint, by_replay, loosely_promoted
from jax.experimental import ode, sparse

import jaxhess
from jaxhess._tracing.safe_rules import with_safe_rules

TS = np.array([0.0, 1.0])
RATES = np.array([0.3, 0.6])
ONES = jnp.ones(2)


def with_rule(rule):
    """The identity, which only its reverse rule can differentiate."""
    double = jax.custom_vjp(lambda x: jax.lax.stop_gradient(2 * x))
    double.defvjp(lambda x: (double(x), None), lambda _, c: (rule(c),))
    return lambda x: double(x) / 2


def twice_in_a_loop(c):
    def add(state):
        return state[0] + 1, state[1] + c

    return jax.lax.while_loop(lambda state: state[0] < 2, add, (0, 0 * c))[1]


def twice_by_numpy(c):
    return jax.pure_callback(lambda c: 2 * np.asarray(c), c, c)


plain = with_rule(lambda c: 2 * c)


def in_checkpoint_in_scan(x):
    step = jax.checkpoint(lambda x, _: (jnp.log(plain(jnp.exp(x))), None))
    return jax.lax.scan(step, x, length=2)[0]


def by_jax_odeint(x):
    with loosely_promoted():
        return jnp.log(ode.odeint(lambda z, t: x * z, ONES, TS)[-1])


def by_stock_diffrax(x):
    term = diffrax.ODETerm(lambda t, z, _: x)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 1, 0 * x, max_steps=1).ys[0]


IDENTITIES = {
    "a jitted helper that holds an array": lambda x: plain(jax.jit(ONES.__mul__)(x)),
    "a rule that loops": with_rule(twice_in_a_loop),
    "a rule that calls back": with_rule(twice_by_numpy),
    "a rule that cleans": with_rule(lambda c: jnp.nan_to_num(2 * c)),
    "a rule in a checkpoint in a scan": in_checkpoint_in_scan,
    "JAX's odeint": by_jax_odeint,
    "stock diffrax": by_stock_diffrax,
}


def decay_hessian(field, solve):
    """Of y' = −py, which is diag(exp(−p))."""
    return jax.jit(jax.hessian(lambda p: solve(field, ONES, TS, p)[-1].sum()))(RATES)


@pytest.mark.parametrize("identity", IDENTITIES.values(), ids=IDENTITIES)
def test_reverse_rules_gain_a_forward_mode(identity):
    traced = jax.make_jaxpr(lambda x: identity(jnp.sin(x)).sum())(RATES)
    mended = jax.extend.core.jaxpr_as_fun(with_safe_rules(traced))
    with loosely_promoted():
        [hessian] = jax.jit(jax.hessian(mended))(RATES)
    assert_close(hessian, np.diag(-np.sin(RATES)), 1e-6)


@pytest.mark.parametrize("solve", [by_odeint, by_replay])
def test_reverse_rules_and_a_sparse_matrix_in_a_field(solve):
    def field(y, t, p):
        matrix = sparse.BCOO((-p, np.array([[0, 0], [1, 1]])), shape=(2, 2))
        return IDENTITIES["a jitted helper that holds an array"](matrix @ y)

    assert_close(decay_hessian(field, solve), np.diag(np.exp(-RATES)))


def test_a_reverse_rule_and_a_root_of_zero_in_an_implicit_solver_of_diffrax():
    def end(p):
        def field(y, t):
            return jnp.stack([jnp.sqrt(y[1]), plain(p)])

        options = {"solver": diffrax.Kvaerno3(), "tol": 1e-7, "states": "auto"}
        return by_diffrax(field, jnp.zeros(2), TS, **options)[-1, 0]

    assert_close(jax.jit(jax.grad(end))(4.0), np.array(1 / 6), 1e-4)


def test_rodas_takes_a_reverse_rule_with_an_event():
    """diffrax's own implicit solvers refuse that, before any adjoint is called."""

    def half_life(p):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: plain(-p * y)),
            jaxhess.Rodas5P(),
            *(0.0, 9.0, None, 1.0),
            stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
            event=diffrax.Event(
                lambda t, y, *_, **__: y - 0.5, optx.Newton(1e-9, 1e-9)
            ),
            adjoint=jaxhess.HessianAdjoint(),
        )
        return solution.ts[0]

    assert_close(jax.jit(jax.grad(half_life))(2.0), -np.log(2) / 4, 1e-6)


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_surrogate_rule_gives_the_mean_of_both_triangles(kind):
    """The rule halves the slope in b."""
    product = kind(lambda a, b: a * b)
    if kind is jax.custom_jvp:
        product.defjvps(lambda da, _, a, b: da * b, lambda db, _, a, b: a * db / 2)
    else:
        product.defvjp(
            lambda a, b: (product(a, b), (a, b)), lambda x, c: (c * x[1], c * x[0] / 2)
        )

    def end(x):
        return by_odeint(lambda y, t: -product(*x) * y, 1.0, [0, 1], states="auto")[-1]

    x = jnp.array([1.0, 0.5])
    lopsided = jax.jacrev(jax.grad(lambda x: jnp.exp(-product(*x))))(x)
    assert_close(jaxhess.hessian(end)(x), (lopsided + lopsided.T) / 2)


def test_a_rule_that_is_not_linear_is_refused():
    clipped = with_rule(lambda c: jnp.clip(2 * c, -1, 1))

    def loss(p):
        return by_odeint(lambda y, t: clipped(-p * y), ONES, TS)[-1].sum()

    with pytest.raises(Exception, match="not linear in its cotangent"):
        jax.block_until_ready(jax.jit(jax.grad(loss))(RATES))


def test_nested_lists_of_rates_for_a_complex_matrix():
    def field(y, t):
        return [[1j * y[0, 0], 0.0], [1, -y[1, 1]]]

    end = by_odeint(field, jnp.eye(2, dtype=complex), TS)[-1]
    assert_close(end, np.array([[np.exp(1j), 0], [1, np.exp(-1)]]))


def test_keys_and_counters_in_a_flax_module_are_held_fixed():
    class Decay(nnx.Module):
        def __init__(self):
            self.rates = nnx.Param(jnp.array(RATES))
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(0))

    def loss(model):
        def field(y, t, model):
            return -model.rates[...] * model.dropout(y)

        return by_odeint(field, ONES, TS, model)[-1].sum()

    [block] = jax.tree.leaves(jaxhess.hessian(loss)(Decay()))
    assert_close(block, np.diag(np.exp(-RATES)))


def test_a_hessian_follows_a_flax_module_that_changes():
    class Scale(nnx.Module):
        def __init__(self):
            self.rate = nnx.Param(jnp.ones(()))

    module = Scale()
    hessian = jaxhess.hessian(lambda x: module.rate[...] * x**2 / 2)
    for rate in (1.0, 4.0):
        module.rate[...] = rate
        assert hessian(0.3) == pytest.approx(rate)


def chain_by_hand(k):
    return k[0] / (k[1] - k[0]) * (jnp.exp(-k[0]) - jnp.exp(-k[1]))


@pytest.mark.parametrize(("solve", "dtype"), [(by_odeint, int), (by_replay, float)])
def test_mass_action_with_absent_species(solve, dtype):
    def field(y, t, k):
        with loosely_promoted():
            flux = k * jnp.prod(y ** np.eye(2, dtype=dtype), 1)
        return jnp.stack([-flux[0], flux[0] - flux[1]])

    def loss(k):
        return solve(field, jnp.array([1.0, 0.0]), TS, k)[-1, 1]

    k = np.array([0.5, 1.2])
    hessian = jax.jit(jax.hessian(loss))(k)
    assert_close(hessian, jax.jit(jax.hessian(chain_by_hand))(k))
    assert_close(hessian[0], np.array([-0.401061, -0.156802]), 1e-5)


@pytest.mark.filterwarnings("ignore::jaxhess.KinkWarning")
def test_fractional_powers_hill_terms_and_drag_from_zero():
    def field(y, t, k):
        x, _, _, v = y
        return jnp.stack([k, x**1.5, x**2.0 / (1 + x**2.0), k - jnp.sqrt(v**2) * v])

    def by_hand(k):
        return k + k**1.5 / 2.5 + 1 - jnp.arctan(k) / k + k**0.5 * jnp.tanh(k**0.5)

    def loss(k):
        return by_odeint(field, jnp.zeros(4), TS, k)[-1].sum()

    assert_close(*(jax.jit(jax.hessian(f))(0.8) for f in (loss, by_hand)), 1e-6)


def test_a_derivative_that_is_truly_infinite_is_refused():
    def loss(k):
        return by_odeint(lambda y, t: jnp.sqrt(k) - y, 1.0, TS)[-1]

    with pytest.raises(Exception, match="derivative is infinite"):
        jax.block_until_ready(jax.jit(jax.grad(loss))(0.0))


def test_an_infinite_slope_in_y0_counts_only_where_it_is_needed():
    def end(x):
        def field(y, t):
            return jnp.stack([jnp.sqrt(y[1]), x[1]])

        y0 = jnp.stack([0.0, x[0]])
        return by_odeint(field, y0, TS + 1, tol=1e-8)[-1, 0]

    @jax.jit
    def slopes(directions):
        x = jnp.array([0.0, 4.0])
        return jax.vmap(lambda v: jax.jvp(end, (x,), (v,))[1])(directions)

    assert_close(slopes(np.array([[0.0, 6], [0, 12]])), np.array([1.0, 2]), 1e-5)
    with pytest.raises(Exception, match="derivative is infinite"):
        slopes(np.eye(2)).block_until_ready()


def test_a_cube_root_from_zero():
    def loss(k):
        def field(y, t):
            return jnp.stack([k, jnp.cbrt(y[0]) ** 4])

        return by_odeint(field, jnp.zeros(2), TS)[-1, 1]

    exact = jax.hessian(lambda k: 3 / 7 * jnp.cbrt(k) ** 4)(-0.8)
    assert_close(jax.jit(jax.hessian(loss))(-0.8), exact, 1e-6)


def test_a_capacity_that_is_infinite():
    def loss(p):
        return by_replay(lambda y, t: p[0] * y * (1 - y / p[1]), 1.0, TS)[-1]

    hessian = jaxhess.hessian(loss)(jnp.array([0.5, jnp.inf]))
    assert_close(hessian, np.diag([np.exp(0.5), 0]))
