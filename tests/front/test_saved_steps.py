"""Dense output, saved steps, resumed solves and control paths, as in stock diffrax."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import pytest
from helpers import assert_close

import jaxhess

X = jnp.array([0.9, 0.8, 0.5])
PID = diffrax.PIDController(1e-10, 1e-10)


def solve(x, adjoint, solver, t0=0.0, y0=None, term=None, **options):
    term = term or diffrax.ODETerm(lambda t, y, _: jnp.sin(x[2] * t) - x[1] * y**2)
    y0 = x[0] if y0 is None else y0
    return diffrax.diffeqsolve(
        term, solver, t0, t0 + 1, 0.1, y0, adjoint=adjoint, max_steps=100, **options
    )


def dense_and_steps(x, adjoint):
    saveat = diffrax.SaveAt(t0=True, steps=True, dense=True)
    solution = solve(
        x, adjoint, diffrax.Tsit5(), saveat=saveat, stepsize_controller=PID
    )
    saved = jnp.nan_to_num(solution.ts + solution.ys, posinf=0)
    return solution.evaluate(0.7 * x[1]) + saved @ jnp.linspace(0, 1, 101)


def resumed(solver):
    def end(x, adjoint):
        saveat = diffrax.SaveAt(t1=True, solver_state=True)
        first = solve(x, adjoint, solver, saveat=saveat)
        state = first.solver_state
        return solve(x, adjoint, solver, 1.0, first.ys[0], solver_state=state).ys[0]

    return end


def controlled(x, adjoint):
    knots = jnp.array([0, 0.5, 1])
    pieces = diffrax.backward_hermite_coefficients(knots, jnp.array([0, x[2], 0.2]))
    term = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, _: -x[1] * y),
        diffrax.ControlTerm(
            lambda t, y, _: y**2, diffrax.CubicInterpolation(knots, pieces)
        ),
    )
    return solve(x, adjoint, diffrax.Heun(), term=term).ys[0]


@pytest.mark.parametrize(
    ("fn", "tol"),
    [
        (dense_and_steps, 1e-7),
        (resumed(diffrax.Bosh3()), 1e-12),
        (resumed(diffrax.LeapfrogMidpoint()), 1e-12),
        (controlled, 1e-12),
    ],
    ids=["dense and steps", "resumed", "resumed with two steps", "control path"],
)
def test_the_hessian_is_that_of_stock_diffrax(fn, tol):
    stock = jax.jit(jax.jacfwd(jax.jacfwd(lambda x: fn(x, diffrax.ForwardMode()))))
    ours = jax.jit(jax.hessian(lambda x: fn(x, jaxhess.HessianAdjoint())))
    assert_close(ours(X), stock(X), tol)


def test_a_control_term_with_a_direction_is_not_taken_for_a_wrapper():
    class Doubled(diffrax.AbstractTerm):
        direction: float = 2.0

        def vf(self, t, y, args):
            return jnp.ones_like(y)

        def contr(self, t0, t1, **_):
            return self.direction * (t1**3 - t0**3)

        def prod(self, vf, control):
            return vf * control

    end = solve(X, jaxhess.HessianAdjoint(), diffrax.Heun(), 1.0, term=Doubled())
    assert_close(end.ys[0], X[0] + 14, 1e-12)


def test_dense_output_of_steps_at_the_edge_of_stability():
    def middle(k):
        term = diffrax.ODETerm(lambda t, y, _: 200 * (k - y))
        options = {"stepsize_controller": diffrax.PIDController(1e-5, 1e-5)}
        options["saveat"] = diffrax.SaveAt(dense=True)
        adjoint = jaxhess.HessianAdjoint()
        return solve(X, adjoint, diffrax.Tsit5(), 0.0, 0.0, term, **options).evaluate(
            0.9
        )

    assert_close(jax.jit(jax.value_and_grad(middle))(2.0), (2.0, 1.0), 1e-3)


def test_dense_output_from_an_equilibrium_warns_of_its_derivative():
    def middle(y0):
        options = {"saveat": diffrax.SaveAt(dense=True), "stepsize_controller": PID}
        term = diffrax.ODETerm(lambda t, y, _: -9 * y)
        adjoint = jaxhess.HessianAdjoint()
        return solve(X, adjoint, diffrax.Tsit5(), 0.0, y0, term, **options).evaluate(
            0.5
        )

    with pytest.warns(UserWarning, match="too long for the derivatives"):
        jax.block_until_ready(jax.jit(jax.grad(middle))(0.0))


@pytest.mark.parametrize(("outer", "scans"), [(jax.jacfwd, True), (jax.jacrev, False)])
def test_dense_output_warns_of_a_second_derivative_in_its_start_time(outer, scans):
    def middle(t0):
        options = {"saveat": diffrax.SaveAt(dense=True), "stepsize_controller": PID}
        adjoint = jaxhess.HessianAdjoint()
        return solve(X, adjoint, diffrax.Tsit5(), t0, **options).evaluate(0.5)

    loss = (lambda t0: jax.lax.map(middle, t0[None])[0]) if scans else middle
    with pytest.warns(UserWarning, match="dense output in a time"):
        jax.block_until_ready(jax.jit(outer(jax.grad(loss)))(0.0))


KNOTS = jnp.arange(-9.0, 11)
FIELDS = {
    "kink": lambda t, y, x: x * (1 + jnp.maximum(y, 0)),
    "moving knot": lambda t, y, x: jnp.interp(t - x / 2, KNOTS, KNOTS**2) + y,
    "jump": lambda t, y, x: x * jnp.where(y > 0, 1.5 + y, 1),
    "fixed knots and a far kink": lambda t, y, x: (
        x * jnp.interp(t, X[::-1], X) * jnp.minimum(y, 99)
    ),
}


@pytest.mark.parametrize(
    ("field", "tol", "derivative", "warns"),
    [
        ("kink", 1e-3, jax.grad, False),
        ("kink", 1e-3, jax.hessian, True),
        ("moving knot", 1e-3, jax.hessian, True),
        ("fixed knots and a far kink", 1e-3, jax.hessian, False),
        ("jump", 1e-3, jax.grad, True),
        ("jump", 1e-6, jax.grad, False),
    ],
)
def test_dense_output_warns_of_a_long_step_that_crosses(field, tol, derivative, warns):
    def middle(x):
        options = {"saveat": diffrax.SaveAt(dense=True), "args": x}
        options["stepsize_controller"] = diffrax.PIDController(tol, tol)
        term, adjoint = diffrax.ODETerm(FIELDS[field]), jaxhess.HessianAdjoint()
        solution = solve(X, adjoint, diffrax.Bosh3(), 0.0, -0.5, term, **options)
        return solution.evaluate(0.6)

    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.block_until_ready(jax.jit(derivative(middle))(1.0))
    assert {x.category for x in caught} == ({jaxhess.KinkWarning} if warns else set())


def test_dense_output_just_after_a_kink_at_which_the_solve_stops():
    def after(x):
        term = diffrax.ODETerm(lambda t, y, _: jnp.maximum(t - x, 0))
        options = {"saveat": diffrax.SaveAt(dense=True), "stepsize_controller": PID}
        adjoint = jaxhess.HessianAdjoint()
        return solve(X, adjoint, diffrax.Tsit5(), term=term, **options).evaluate(0.51)

    assert_close(jax.jit(jax.hessian(after))(0.5), 1.0)


def test_dense_output_warns_of_any_step_that_is_too_long_at_rest():
    """The longest step comes before the pulse, and is harmless."""

    def late(level):
        term = diffrax.ODETerm(
            lambda t, y, _: 50 * jnp.exp(-((50 * t - 47) ** 2)) * (level - y)
        )
        options = {"saveat": diffrax.SaveAt(dense=True)}
        options["stepsize_controller"] = diffrax.ClipStepSizeController(
            PID, step_ts=jnp.array([0.7])
        )
        adjoint = jaxhess.HessianAdjoint()
        return solve(X, adjoint, diffrax.Tsit5(), term=term, **options).evaluate(0.93)

    with pytest.warns(UserWarning, match="too long for the derivatives"):
        jax.block_until_ready(jax.jit(jax.grad(late))(X[0]))


def test_a_large_cap_on_saved_steps_with_the_times_differentiated():
    def ends(t0):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: -t * y),
            *(diffrax.Tsit5(), t0, 2.0, None, 1.0),
            saveat=diffrax.SaveAt(steps=True),
            stepsize_controller=PID,
            adjoint=jaxhess.HessianAdjoint(),
        )
        return solution.ys[solution.stats["num_accepted_steps"] - 1]

    expected = jax.hessian(lambda t0: jnp.exp(t0**2 / 2 - 2))(0.5)
    assert_close(jax.jit(jax.hessian(ends))(0.5), expected)
