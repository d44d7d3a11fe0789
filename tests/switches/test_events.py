"""Events and steady states, against closed forms and stock diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import TOL, assert_close

import jaxhess
from jaxhess._front.events import _no_further

NEWTON = optx.Newton(1e-12, 1e-12)
PID = diffrax.PIDController(TOL, TOL)
STEADY = diffrax.Event(diffrax.steady_state_event(1e-8, 1e-8))


def solve(field, t0, t1, y0, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: field(t, y)),
        options.pop("solver", diffrax.Tsit5()),
        *(t0, t1, options.pop("dt0", None), y0),
        **{"stepsize_controller": PID, "adjoint": jaxhess.HessianAdjoint()} | options,
    )


def entry(index, level=0.0):
    return lambda t, y, args, **_: y[index] - level


def falling(gravity):
    return lambda t, y: jnp.array([y[1], -gravity])


def test_the_time_of_an_impact_in_a_batch():
    """The second body rises to the ceiling, and the third is stopped by the clock."""
    conditions = [entry(0), entry(0, 3.0), lambda t, y, args, **_: t > 1]
    event = diffrax.Event(conditions, NEWTON, [False, True, None])

    def time(gravity, speed):
        y0 = jnp.array([2.0, speed])
        solution = solve(
            falling(gravity),
            0.0,
            jnp.inf,
            y0,
            event=event,
            stepsize_controller=diffrax.PIDController(TOL, TOL, dtmax=0.1),
        )
        return solution.ts[0], jnp.stack(solution.event_mask)

    gravity, speed = jnp.array([9.8, 9.8, 0]), jnp.array([0, 6.0, 0])
    second, mask = jax.jit(jax.vmap(jax.hessian(time, has_aux=True)))(gravity, speed)
    rising = jax.hessian(lambda g: (6 - jnp.sqrt(36 - 2 * g)) / g)(9.8)
    assert_close(second, jnp.array([3 * (4 / 9.8) ** 0.5 / (4 * 9.8**2), rising, 0]))
    np.testing.assert_array_equal(mask, np.eye(3))


def test_a_bouncing_ball():
    ground = diffrax.Event(entry(0), NEWTON, direction=False)

    def third_impact(x):
        def bounce(start, _):
            end = solve(falling(x[1]), start[0], 50.0, start[1], event=ground)
            return (end.ts[0], end.ys[0] * jnp.array([1, -x[2]])), None

        return jax.lax.scan(bounce, (0.0, jnp.array([x[0], 0])), length=3)[0][0]

    def exact(x):
        return jnp.sqrt(2 * x[0] / x[1]) * (1 + 2 * x[2] + 2 * x[2] ** 2)

    x = jnp.array([2, 9.8, 0.8])
    assert_close(*(jax.jit(jax.hessian(f))(x) for f in (third_impact, exact)))


def test_an_event_on_the_fields_own_switch():
    def stop(x):
        def field(t, y):
            return jnp.array([y[1], -x[1] * jnp.sign(y[1])])

        rest = diffrax.Event(entry(1), NEWTON)
        end = solve(field, 0.0, 9.0, jnp.array([0, x[0]]), event=rest)
        return end.ts[0] * end.ys[0, 0]

    x = jnp.array([0.5, 1.1])
    exact = jax.hessian(lambda x: x[0] ** 3 / x[1] ** 2 / 2)(x)
    assert_close(jaxhess.hessian(stop)(x), exact)


def test_with_fixed_steps_all_that_is_saved_is_as_in_diffrax():
    def saved(x, adjoint):
        solution = solve(
            lambda t, y: jnp.sin(t) / 2 - x[1] * y**2,
            *(0.0, 2 * x[0], x[:1]),
            solver=diffrax.Bosh3(),
            dt0=0.1,
            stepsize_controller=diffrax.ConstantStepSize(),
            event=diffrax.Event(entry(0, 0.9 * x[1]), NEWTON),
            saveat=diffrax.SaveAt(ts=jnp.array([0.1, 0.25, 1]), t1=True, steps=2),
            max_steps=20,
            adjoint=adjoint,
        )
        return jnp.nan_to_num(jnp.append(solution.ts, solution.ys), posinf=-1)

    x = jnp.array([0.9, 0.8])
    ours, stock = (
        jax.jit(
            lambda x, adjoint=adjoint: jax.jvp(
                lambda x: saved(x, adjoint), (x,), (x**2,)
            )
        )(x)
        for adjoint in (jaxhess.HessianAdjoint(), diffrax.ForwardMode())
    )
    assert_close(ours, stock, 1e-11)


def test_a_steady_state_and_a_solve_that_starts_from_it():
    def loss(theta, y0):
        rest = solve(lambda t, y: theta**2 - y, 0.0, jnp.inf, y0, event=STEADY).ys[0]
        return (jnp.e * solve(lambda t, y: -y, 0.0, 1.0, rest).ys[0]) ** 2

    # From the equilibrium itself, the solve takes no step.
    second = jax.jit(jax.vmap(jax.hessian(loss), (None, 0)))(1.5, jnp.array([0, 2.25]))
    assert_close(second, jnp.full(2, 12 * 1.5**2))


def test_a_steady_state_keeps_a_total_that_depends_on_a_parameter():
    def first(x):
        def exchange(t, y):
            return (x[0] * y[0] - x[1] * y[1]) * jnp.array([-1, 1 / x[3]])

        y0 = jnp.array([x[2], 1])
        return solve(exchange, 0.0, jnp.inf, y0, event=STEADY).ys[0, 0]

    exact = jax.hessian(lambda x: (x[2] + x[3]) / (1 + x[3] * x[0] / x[1]))
    xs = jnp.array([[1, 2, 2, 1.5], [1, 2, 0.3, 1.5]])
    assert_close(jax.jit(jax.vmap(jax.hessian(first)))(xs), jax.vmap(exact)(xs))


def test_an_event_that_never_comes_is_an_error():
    never = diffrax.Event(entry(0, 2.0), NEWTON)
    with pytest.raises(Exception, match="maximum number of solver steps"):
        solve(falling(0.0), 0.0, jnp.inf, jnp.zeros(2), event=never, max_steps=50)


def test_a_fifth_derivative_of_an_end_is_refused_in_a_scan_too():
    def loss(x):
        return jax.lax.map(lambda x: jnp.sin(_no_further(x, 4)), x[None])[0]

    for _ in range(4):
        loss = jax.grad(loss)
    assert_close(jax.jit(loss)(1.0), np.sin(1.0))
    with pytest.raises(NotImplementedError, match="up to order 4"):
        jax.eval_shape(jax.grad(loss), 1.0)


@pytest.mark.parametrize(
    "condition",
    [jnp.sign, lambda x: x + jnp.sign(x), lambda x: jnp.floor(1e6 * x) + 0.5],
    ids=["flat", "sloping", "small"],
)
def test_a_condition_that_jumps_across_zero_warns_in_a_derivative(condition):
    def time(level):
        event = diffrax.Event(lambda t, y, args, **_: condition(y - level), NEWTON)
        return solve(lambda t, y: y, 0.0, 2.0, 1.0, event=event).ts[0]

    assert_close(jax.jit(time)(2.0), np.log(2))
    with pytest.warns(UserWarning, match="condition jumps across zero"):
        jax.jit(jax.grad(time))(2.0).block_until_ready()
