"""The ways to a Hessian that are compared. Each returns a function of (x, data)."""

from collections.abc import Callable
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from workloads import Workload

import jaxhess

Hessian = Callable[[Array, PyTree], Array]
"""(flat x, data) ↦ the matrix."""


def with_jaxhess(workload: Workload, hessian: Callable[..., Hessian]) -> Hessian:
    def solve(field: Callable[..., Array], y0: Array, ts: Array, args: PyTree) -> Array:
        tol, solver = workload.tolerance, workload.solver()
        return jaxhess.odeint(field, y0, ts, args, rtol=tol, atol=tol, solver=solver)[
            1:
        ]

    return hessian(_flat_loss(workload, solve))


def stacked(
    workload: Workload, chunk: int | None, max_steps: int = 64, leap: bool = False
) -> Hessian:
    """Forward mode over diffrax's default adjoint, with one solve for each interval.

    With `leap`, each solve first tries its whole interval as one step.
    """

    def solve(field: Callable[..., Array], y0: Array, ts: Array, args: PyTree) -> Array:
        def interval(y: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            tol = workload.tolerance
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, args: field(y, t, args)),
                workload.solver(scan_kind="bounded"),
                *span,
                dt0=span[1] - span[0] if leap else None,
                y0=y,
                args=args,
                stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
                max_steps=max_steps,
            )
            y = jax.tree.leaves(solution.ys)[0][0]
            return y, y

        return jax.lax.scan(interval, y0, (ts[:-1], ts[1:]))[1]

    loss = _flat_loss(workload, solve)
    if chunk is None:
        return jax.hessian(loss)

    def hessian(x: Array, data: PyTree) -> Array:
        def column(e: Array) -> Array:
            return jax.jvp(lambda x: jax.grad(loss)(x, data), (x,), (e,))[1]

        return jax.lax.map(column, jnp.eye(x.size), batch_size=chunk)

    return hessian


def _flat_loss(workload: Workload, solve: Callable[..., Array]) -> Hessian:
    _, unravel = ravel_pytree(workload.x)
    return lambda x, data: workload.loss(solve, unravel(x), data)


def reference(workload: Workload) -> Hessian:
    return stacked(workload._replace(tolerance=1e-12), chunk=32, max_steps=256)


OURS: dict[str, Callable[[Workload], Hessian]] = {
    "jaxhess.hessian": partial(with_jaxhess, hessian=jaxhess.hessian),
    "jax.hessian on a jaxhess solve": partial(with_jaxhess, hessian=jax.hessian),
}
BASELINES: dict[str, Callable[[Workload], Hessian]] = {
    "stacked, all columns": partial(stacked, chunk=None),
    "stacked, 32 columns": partial(stacked, chunk=32),
    "stacked, 32 columns, leaping": partial(stacked, chunk=32, max_steps=16, leap=True),
}
CONTENDERS = OURS | BASELINES
