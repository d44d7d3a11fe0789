"""The ways to solve a workload's ODE in JAX. Each `by_…` is a `workloads.Solve`."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree
from workloads import Workload

import jaxhess


def by_odeint(workload: Workload, y0: Array, params: PyTree, **options: Any) -> Array:
    w, tol = workload, workload.tolerance
    options |= {"rtol": tol, "atol": tol, "solver": w.solver()}
    return jaxhess.odeint(w.field, y0, w.ts, params, **options)[1:]


def by_rodas(workload: Workload, y0: Array, params: PyTree) -> Array:
    return by_odeint(workload._replace(solver=jaxhess.Rodas5P), y0, params)


def by_hessian_adjoint(workload: Workload, y0: Array, params: PyTree) -> Array:
    adjoint = jaxhess.HessianAdjoint()
    return in_one_solve(workload, y0, params, adjoint=adjoint, max_steps=4096).ys


def by_default_adjoint(workload: Workload, y0: Array, params: PyTree) -> Array:
    return in_one_solve(workload, y0, params, **_checkpointed(workload.max_steps)).ys


def by_bounded(workload: Workload, y0: Array, params: PyTree) -> Array:
    """The default adjoint, in the form that forward mode can differentiate again.

    That rules out `SaveAt(ts=...)`, so several outputs come from the dense solution.
    """
    w, options = workload, _checkpointed(workload.max_steps)
    options["solver"] = w.solver(scan_kind="bounded")
    if w.ts.size == 2:
        return in_one_solve(w, y0, params, **options).ys
    solution = in_one_solve(w, y0, params, saveat=diffrax.SaveAt(dense=True), **options)
    return jax.vmap(solution.evaluate)(jnp.asarray(w.ts[1:]))


def by_backsolve(workload: Workload, y0: Array, params: PyTree) -> Array:
    """With the seminorm, which spares the parameters' gradient from error control."""
    controller = _controller(workload, norm=diffrax.adjoint_rms_seminorm)
    adjoint = diffrax.BacksolveAdjoint(stepsize_controller=controller)
    return in_one_solve(workload, y0, params, adjoint=adjoint, max_steps=None).ys


def by_direct_adjoint(workload: Workload, y0: Array, params: PyTree) -> Array:
    return in_one_solve(workload, y0, params, adjoint=diffrax.DirectAdjoint()).ys


def by_forward_mode(workload: Workload, y0: Array, params: PyTree) -> Array:
    adjoint = diffrax.ForwardMode()
    return in_one_solve(workload, y0, params, adjoint=adjoint, max_steps=None).ys


def by_leaps(workload: Workload, y0: Array, params: PyTree) -> Array:
    return in_leaps(workload, y0, params).ys[:, 0]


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


def in_one_solve(
    workload: Workload, y0: Array, params: PyTree, **options: Any
) -> diffrax.Solution:
    """diffrax as it is commonly called. `options` replace `diffeqsolve`'s arguments."""
    w, ts = workload, workload.ts
    term = diffrax.ODETerm(lambda t, y, args: w.field(y, t, args))
    usual = {
        "terms": w.term(params) if w.term else term,
        "args": None if w.term else params,
        "solver": w.solver(),
        "t0": ts[0],
        "t1": ts[-1],
        "dt0": w.fixed_step,
        "saveat": diffrax.SaveAt(ts=ts[1:]) if ts.size > 2 else diffrax.SaveAt(t1=True),
        "stepsize_controller": _controller(w),
        "max_steps": w.max_steps,
    }
    return diffrax.diffeqsolve(y0=y0, **usual | options)


def in_leaps(workload: Workload, y0: Array, params: PyTree) -> diffrax.Solution:
    """The default adjoint on each interval, which it first tries as one step."""

    def interval(y: Array, span: tuple[Array, Array]) -> tuple[Array, diffrax.Solution]:
        solution = in_one_solve(
            workload,
            y,
            params,
            t0=span[0],
            t1=span[1],
            dt0=workload.fixed_step or span[1] - span[0],
            saveat=diffrax.SaveAt(t1=True),
            solver=workload.solver(scan_kind="bounded"),
            **_checkpointed(workload.max_interval_steps),
        )
        return solution.ys[0], solution

    return jax.lax.scan(interval, y0, (workload.ts[:-1], workload.ts[1:]))[1]


def _checkpointed(cap: int) -> dict[str, Any]:
    """The default adjoint with a checkpoint for every step, so none is recomputed."""
    return {"adjoint": diffrax.RecursiveCheckpointAdjoint(cap), "max_steps": cap}


def _controller(workload: Workload, **options: Any) -> Any:
    if workload.fixed_step:
        return diffrax.ConstantStepSize()
    return diffrax.PIDController(workload.tolerance, workload.tolerance, **options)
