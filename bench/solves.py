"""The ways to solve a workload's ODE in JAX. Each is a `workloads.Solve`."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax.experimental.ode import odeint
from jaxtyping import Array, PyTree
from workloads import Workload

import jaxhess


def by_jaxhess(workload: Workload, y0: Array, params: PyTree) -> Array:
    tol, solver = workload.tolerance, workload.solver()
    arguments = workload.field, y0, workload.ts, params
    return jaxhess.odeint(*arguments, rtol=tol, atol=tol, solver=solver)[1:]


def by_stock_stages(workload: Workload, y0: Array, params: PyTree) -> Array:
    """jaxhess leaves the stages to a solver that has a `step` of its own."""

    class Solver(workload.solver):
        def step(self, *args: Any) -> Any:
            return super().step(*args)

    return by_jaxhess(workload._replace(solver=Solver), y0, params)


def by_jax(workload: Workload, y0: Array, params: PyTree) -> Array:
    tol, ts = workload.tolerance, jnp.asarray(workload.ts)
    return odeint(workload.field, y0, ts, params, rtol=tol, atol=tol)[1:]


def in_one_solve(
    workload: Workload,
    y0: Array,
    params: PyTree,
    adjoint: diffrax.AbstractAdjoint,
    max_steps: int | None = 256,
    throw: bool = True,
) -> Array:
    """diffrax as it is commonly called, but with a tight cap."""
    ts = workload.ts
    return _diffeqsolve(
        workload,
        y0,
        params,
        t0=ts[0],
        t1=ts[-1],
        dt0=None,
        solver=workload.solver(),
        saveat=diffrax.SaveAt(ts=ts[1:]) if ts.size > 2 else diffrax.SaveAt(t1=True),
        adjoint=adjoint,
        max_steps=max_steps,
        throw=throw,
    )


def by_interval(
    workload: Workload, y0: Array, params: PyTree, leap: bool = False
) -> Array:
    """diffrax's default adjoint, bounded, with one solve for each interval.

    With `leap`, each solve has a tight cap and first tries its interval as one step.
    """

    def interval(y: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        y = _diffeqsolve(
            workload,
            y,
            params,
            t0=span[0],
            t1=span[1],
            dt0=span[1] - span[0] if leap else None,
            solver=workload.solver(scan_kind="bounded"),
            max_steps=workload.most_steps if leap else max(workload.most_steps, 64),
        )[0]
        return y, y

    return jax.lax.scan(interval, y0, (workload.ts[:-1], workload.ts[1:]))[1]


def by_rk4(workload: Workload, y0: Array, params: PyTree) -> Array:
    """Fixed steps in a `scan`, with no error control."""

    def rate(y: Array, t: Array) -> Array:
        return workload.field(y, t, params)

    def interval(y: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        h = (span[1] - span[0]) / workload.rk4_steps

        def step(y: Array, t: Array) -> tuple[Array, None]:
            k1 = rate(y, t)
            k2 = rate(y + h / 2 * k1, t + h / 2)
            k3 = rate(y + h / 2 * k2, t + h / 2)
            return y + h / 6 * (k1 + 2 * (k2 + k3) + rate(y + h * k3, t + h)), None

        y = jax.lax.scan(step, y, span[0] + h * jnp.arange(workload.rk4_steps))[0]
        return y, y

    return jax.lax.scan(interval, y0, (workload.ts[:-1], workload.ts[1:]))[1]


def _diffeqsolve(workload: Workload, y0: Array, params: PyTree, **options: Any) -> Any:
    term = diffrax.ODETerm(lambda t, y, args: workload.field(y, t, args))
    controller = diffrax.PIDController(workload.tolerance, workload.tolerance)
    return diffrax.diffeqsolve(
        term, y0=y0, args=params, stepsize_controller=controller, **options
    ).ys
