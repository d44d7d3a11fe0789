"""Derivatives from outside JAX, of unbatched workloads as scalar expressions."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from cvodes import by_casadi
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from symbolic import replay
from workloads import Workload


def by_heyoka(workload: Workload, order: int) -> Callable[[], np.ndarray]:
    """Taylor integration of the second variational equations, then the chain rule."""
    import heyoka

    assert order == 2
    w = workload
    y0, params = w.inputs(w.x, w.data)
    fixed = params is w.data
    theta, unravel = (jnp.zeros(0), lambda _: params) if fixed else ravel_pytree(params)
    ys = np.array([heyoka.expression(f"y{i}") for i in range(y0.size)])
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
    count = ys.size + theta.size
    start = np.concatenate([y0, integrator.state[ys.size :]])
    left, right = np.triu_indices(count)

    def expand() -> np.ndarray:
        integrator.time, integrator.state[:] = w.ts[0], start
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
        return w.misfit(polynomial(series, *w.inputs(x, w.data)), x, w.data)

    hessian = jax.jit(jax.hessian(loss))
    return lambda: np.asarray(hessian(w.x, expand()))


PEERS = {
    "CasADi": by_casadi,
    "CasADi, compiled": partial(by_casadi, compiled=True),
    "heyoka": by_heyoka,
}
