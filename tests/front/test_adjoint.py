from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import assert_close

import jaxhess

X = jnp.array([0.9, 0.8, 0.5])
PID = diffrax.PIDController(rtol=1e-10, atol=1e-10)


class Field(eqx.Module):
    strength: jax.Array

    def __call__(self, t, y, args):
        return -self.strength * y**2 + jnp.sin(args["frequency"] * t)


def solve(x, adjoint, **changes):
    arguments = {
        "terms": diffrax.ODETerm(Field(x[1])),
        "solver": diffrax.Tsit5(),
        "t0": 0.0,
        "t1": 1.0,
        "dt0": None,
        "y0": x[0],
        "args": {"frequency": x[2], "label": "held fixed"},
        "stepsize_controller": PID,
    }
    return diffrax.diffeqsolve(**arguments | changes, adjoint=adjoint)


def assert_agrees_with_stock(changes, tol=1e-7):
    def loss(x, adjoint):
        solution = solve(x, adjoint, **changes(x))
        total = sum(jnp.sum(jnp.sin(ys)) for ys in jax.tree.leaves(solution.ys))
        return total, (solution.ts, solution.ys, solution.stats["num_steps"])

    stock = jax.jacfwd(jax.jacfwd(loss, has_aux=True), has_aux=True)
    expected, solution = jax.jit(lambda x: stock(x, diffrax.ForwardMode()))(X)
    for states in ("auto", "stored"):
        adjoint = jaxhess.HessianAdjoint(states)
        hessian, ours = jaxhess.hessian(loss, has_aux=True)(X, adjoint)
        assert_close(ours, solution, 1e-12)
        assert_close(hessian, expected, tol)


def test_every_kind_of_save_in_a_backward_solve():
    def observe(t, y, args):
        return {"mix": t * y * args["frequency"], "pair": jnp.stack([y, y**2])}

    subs = [
        diffrax.SubSaveAt(t0=True, ts=[0.8, 0.3], t1=True, fn=observe),
        diffrax.SubSaveAt(t0=True),
    ]
    saveat = diffrax.SaveAt(subs=subs)
    assert_agrees_with_stock(lambda x: {"t0": 0.9, "t1": 0.2, "saveat": saveat})


def test_constant_steps():
    fixed = {"dt0": 0.03, "stepsize_controller": diffrax.ConstantStepSize()}
    assert_agrees_with_stock(lambda x: fixed | {"max_steps": 34})


def test_steps_to_given_times():
    controller = diffrax.StepTo(jnp.linspace(0, 1, 60) ** 2)
    assert_agrees_with_stock(lambda x: {"stepsize_controller": controller})


def test_a_field_that_jumps_at_declared_times():
    def dosed(t, y, args):
        return jnp.where(t < 0.4, args["frequency"], -1) * y**2

    controller = diffrax.ClipStepSizeController(
        diffrax.PIDController(rtol=1e-10, atol=1e-10, pcoeff=0.3, icoeff=0.4),
        step_ts=[0.7],
        jump_ts=[0.4],
    )
    changes = {"terms": diffrax.ODETerm(dosed), "stepsize_controller": controller}
    assert_agrees_with_stock(lambda x: changes)


def test_a_split_field_with_an_implicit_explicit_solver():
    def end(x):
        nonlinear = diffrax.ODETerm(lambda t, y, args: x[2] * y**2)
        terms = diffrax.MultiTerm(nonlinear, diffrax.ODETerm(lambda t, y, _: -x[1] * y))
        return solve(
            x,
            jaxhess.HessianAdjoint(),
            terms=terms,
            solver=diffrax.KenCarp4(),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        ).ys[0]

    def exact(x):
        return 1 / (x[2] / x[1] + (1 / x[0] - x[2] / x[1]) * jnp.exp(x[1]))

    assert_close(jaxhess.hessian(end)(X), jax.hessian(exact)(X), 1e-6)


def test_an_implicit_stage_that_starts_at_its_root_has_converged():
    """With diffrax's own root finder, such a solve can take thousands of steps."""
    diffusion = 17 * (np.eye(12, k=1) + np.eye(12, k=-1) - 2 * np.eye(12))
    growth = diffrax.ODETerm(lambda t, y, _: y * (1 - y))
    changes = {
        "terms": diffrax.MultiTerm(
            growth, diffrax.ODETerm(lambda t, y, _: diffusion @ y)
        ),
        "y0": jnp.sin(np.pi * np.arange(1, 13) / 13),
        "stepsize_controller": diffrax.PIDController(1e-8, 1e-8),
    }
    found = solve(X, jaxhess.HessianAdjoint(), solver=diffrax.KenCarp4(), **changes)
    assert found.stats["num_steps"] < 100
    assert_close(found.ys, solve(X, diffrax.ForwardMode(), **changes).ys, 1e-6)


def test_fixed_implicit_steps():
    finder = optx.Newton(rtol=1e-10, atol=1e-10)
    changes = {
        "solver": diffrax.ImplicitEuler(root_finder=finder),
        "dt0": 1e-3,
        "stepsize_controller": diffrax.ConstantStepSize(),
    }

    def end(x, adjoint, **changes):
        return solve(x, adjoint, **changes).ys[0]

    stock = jax.jacfwd(jax.jacfwd(partial(end, **changes)))
    expected = jax.jit(stock)(X, diffrax.ForwardMode())
    ours = jaxhess.hessian(partial(end, **changes))(X, jaxhess.HessianAdjoint())
    assert_close(ours, expected, 1e-10)


def test_a_symplectic_solver():
    def changes(x):
        velocity = diffrax.ODETerm(lambda t, p, args: p)
        force = diffrax.ODETerm(lambda t, q, args: -x[1] * jnp.sin(q))
        return {
            "terms": (velocity, force),
            "y0": (x[0], x[2]),
            "solver": diffrax.SemiImplicitEuler(),
            "dt0": 1e-3,
            "stepsize_controller": diffrax.ConstantStepSize(),
        }

    assert_agrees_with_stock(changes, 1e-11)


def test_saved_times_carry_derivatives():
    def last_time(t1):
        return solve(X, jaxhess.HessianAdjoint(), t1=t1).ts[0] ** 2

    assert_close(jax.grad(last_time)(1.5), 3.0)


def test_a_failure_is_reported_as_by_diffrax():
    solution = solve(
        X,
        jaxhess.HessianAdjoint(),
        max_steps=2,
        throw=False,
        saveat=diffrax.SaveAt(ts=[0.0, 1.0], t1=True),
    )
    assert solution.result == diffrax.RESULTS.max_steps_reached
    assert np.isnan(solution.ys[1:]).all()


NOISE = diffrax.VirtualBrownianTree(0.0, 1.0, 0.01, (), jax.random.key(0))


def test_a_brownian_path_is_refused_by_name():
    term = diffrax.ControlTerm(lambda t, y, _: y, NOISE)
    with pytest.raises(NotImplementedError, match="Brownian"):
        solve(X, jaxhess.HessianAdjoint(), terms=term, solver=diffrax.Heun())
