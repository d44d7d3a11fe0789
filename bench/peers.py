"""Hessians by libraries outside JAX, from the same workloads as scalar expressions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from symbolic import replay
from workloads import Workload


def by_casadi(workload: Workload) -> Callable[[], np.ndarray]:
    """Forward over adjoint sensitivities in CVODES, with its non-stiff method."""
    import casadi

    def symbols(size: int) -> tuple[Any, np.ndarray]:
        vector = casadi.SX.sym("s", size)
        entries = np.empty(size, object)
        for i in range(size):
            entries[i] = vector[i]
        return vector, entries

    def column(entries: np.ndarray) -> Any:
        return casadi.SX(casadi.vertcat(*entries.ravel()))

    w, (x, xs) = workload, symbols(workload.x.size)
    y0s, params = replay(w.inputs, casadi, xs, w.data)
    y, ys = symbols(y0s.shape[-1])
    rate = column(replay(w.field, casadi, ys, 0.0, params))
    options = {
        "reltol": w.tolerance,
        "abstol": w.tolerance,
        "linear_multistep_method": "adams",
        "nonlinear_solver_iteration": "functional",
    }
    ode = {"x": y, "p": x, "ode": rate}
    flow = casadi.integrator("flow", "cvodes", ode, w.ts[0], w.ts[1:], options)
    starts = casadi.Function("starts", [x], list(map(column, np.atleast_2d(y0s))))
    shape = (*y0s.shape[:-1], w.ts.size - 1, y0s.shape[-1])
    out, outs = symbols(int(np.prod(shape)))
    loss = replay(w.misfit, casadi, outs.reshape(shape), xs, w.data)
    misfit = casadi.Function("misfit", [out, x], [column(loss)])

    point = casadi.MX.sym("x", w.x.size)
    states = [casadi.vec(flow(x0=y0, p=point)["xf"]) for y0 in starts.call([point])]
    matrix, _ = casadi.hessian(misfit(casadi.vertcat(*states), point), point)
    hessian, at = casadi.Function("hessian", [point], [matrix]), np.asarray(w.x)
    return lambda: np.array(hessian(at))


def by_heyoka(workload: Workload) -> Callable[[], np.ndarray]:
    """Taylor integration of the second variational equations, then the chain rule."""
    import heyoka

    w = workload
    y0s, params = w.inputs(w.x, w.data)
    fixed = params is w.data
    theta, unravel = (jnp.zeros(0), lambda _: params) if fixed else ravel_pytree(params)
    ys = np.array([heyoka.expression(f"y{i}") for i in range(y0s.shape[-1])])
    thetas = np.array([heyoka.par[i] for i in range(theta.size)], object)
    given = params if fixed else replay(unravel, heyoka, thetas)
    system = list(zip(ys, replay(w.field, heyoka, ys, 0.0, given), strict=True))
    equations = heyoka.var_ode_sys(system, [*ys, *thetas], order=2)
    integrator = heyoka.taylor_adaptive(
        equations,
        np.zeros(ys.size),
        pars=theta.tolist(),
        tol=w.tolerance,
        compact_mode=True,
    )
    start, count = integrator.state.copy(), ys.size + theta.size
    left, right = np.triu_indices(count)

    def expand(y0: np.ndarray) -> np.ndarray:
        integrator.time, integrator.state[:] = w.ts[0], [*y0, *start[ys.size :]]
        return integrator.propagate_grid(w.ts)[-1][1:]

    def polynomial(series: Array, y0: Array, params: PyTree) -> Array:
        point = jnp.concatenate([y0, theta if fixed else ravel_pytree(params)[0]])
        shift = point - jax.lax.stop_gradient(point)
        value, first, second = jnp.split(series, [ys.size, ys.size * (count + 1)], 1)
        squares = shift[left] * shift[right] / (1 + (left == right))
        return (
            value
            + first.reshape(*value.shape, -1) @ shift
            + second.reshape(*value.shape, -1) @ squares
        )

    def loss(x: Array, series: Array) -> Array:
        y0, params = w.inputs(x, w.data)
        states = jax.vmap(polynomial, (0, 0, None))(series, jnp.atleast_2d(y0), params)
        return w.misfit(states.reshape(*y0.shape[:-1], -1, ys.size), x, w.data)

    hessian, starts = jax.jit(jax.hessian(loss)), np.atleast_2d(y0s)
    return lambda: np.asarray(hessian(w.x, np.stack([expand(y0) for y0 in starts])))


PEERS = {"CasADi": by_casadi, "heyoka": by_heyoka}
