"""`odeint`, in the conventions of `jax.experimental.ode`."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from .._passes.forward import first_step, march
from .._passes.status import raise_if, report
from .._problem.flatten import unpack
from .._problem.problem import States, check_choice, make_problem, working_dtype
from .._problem.solvers import takes_split_field
from .._problem.stepping import make_stepping, warn_if_out_of_reach
from .._rules import options
from .._rules.attach import differentiable
from .caching import call_compiled
from .meshes import mesh_advice
from .overrides import overridden_cap, overridden_controller
from .trees import with_float_arrays

_DEFAULT_TOLERANCE = 1.4e-8
_DOPRI5 = diffrax.Dopri5()


def odeint(
    func: Callable[..., PyTree],
    y0: PyTree,
    t: ArrayLike,
    *args: Any,
    rtol: ArrayLike = _DEFAULT_TOLERANCE,
    atol: ArrayLike = _DEFAULT_TOLERANCE,
    mxstep: float = jnp.inf,
    hmax: ArrayLike = jnp.inf,
    solver: diffrax.AbstractSolver = _DOPRI5,
    states: States = "auto",
    throw: bool = True,
) -> PyTree:
    """Solve y' = func(y, t, *args), differentiably to any order and in any mode.

    A replacement for `jax.experimental.ode.odeint`.

    Args:
        func: The vector field. It may close over values that are being differentiated.
        y0: The state at `t[0]`: a number, an array or a pytree of them.
        t: The start time, then the other output times, increasing or decreasing.
        *args: Further arguments for `func`. Leaves that are not arrays are held fixed.
        rtol: Relative tolerance, for the solution and its derivatives.
        atol: Absolute tolerance, for the solution and its derivatives.
        mxstep: The most steps that any pass may try between two output times.
        hmax: The longest step.
        solver: Any diffrax ODE solver. One that has no error estimate gets it from
            `diffrax.HalfSolver`.
        states: Where backward passes get y(t). "stored" replays the forward solve from
            a fixed number of checkpoints. "auto" does too, but takes no backward pass
            for a small problem. "reverse" integrates y backwards, and fails on drift.
        throw: Whether a failed pass raises. If not, its results are NaN.

    Returns:
        The states at the times `t`: a tree like `y0`, with a new leading axis.
    """
    check_choice("states", states, States)
    times = _inexact(t)
    if times.ndim != 1 or times.size == 0 or jnp.iscomplexobj(times):
        raise ValueError(
            f"`t` must be a vector of real times, the initial one first, but it "
            f"has shape {times.shape} and dtype {times.dtype}. Pass, say, [0.0, t1]."
        )
    if not jax.tree.leaves(y0):
        raise ValueError(
            f"`y0` is {y0!r}, which holds no numbers. Pass the initial state."
        )
    y0 = jax.tree.map(_inexact, y0)
    if not (isinstance(rtol, float) and rtol == _DEFAULT_TOLERANCE):
        warn_if_out_of_reach(rtol, y0)
    args = with_float_arrays(args)
    controller = diffrax.PIDController(
        rtol=jnp.asarray(rtol), atol=jnp.asarray(atol), dtmax=jnp.asarray(hmax)
    )
    with mesh_advice(y0, args):
        return call_compiled(
            _odeint,
            func,
            y0,
            times,
            args,
            _adaptive(solver),
            overridden_controller(controller),
            overridden_cap(float(mxstep)),
            states,
            throw,
        )


def _odeint(
    func: Callable[..., PyTree],
    y0: PyTree,
    times: Float[Array, " times"],
    args: tuple[Any, ...],
    solver: diffrax.AbstractSolver,
    controller: diffrax.PIDController,
    max_steps: float,
    states: States,
    throw: bool,
) -> PyTree:
    if times.size == 1:
        return jax.tree.map(lambda y: y[None], y0)
    # The passes want time to increase.
    dtype = working_dtype(y0, times)
    sign = jnp.where(times[-1] < times[0], -1, 1).astype(dtype)
    ts = sign * times.astype(dtype)
    unsorted = ~(jnp.isfinite(ts).all() & (jnp.diff(ts) >= 0).all())
    if options.current.value.may_throw:
        message = "jaxhess: the times `t` must be finite, and sorted in one direction."
        inputs = eqx.filter((y0, ts, args), eqx.is_array)
        unsorted &= raise_if(unsorted, 0, [message], inputs)
    ts = jnp.where(unsorted, jnp.nan, ts)

    def rate(t: Array, y: PyTree) -> PyTree:
        return jax.tree.map(lambda f: sign * f, func(y, sign * t, *args))

    stepping = make_stepping(
        solver, controller, y0, dtype, direction=sign, first_dt=0, max_steps=max_steps
    )
    throw = throw and options.current.value.may_throw
    problem = make_problem(rate, y0, ts, stepping, states=states, throw=throw)
    with jax.default_matmul_precision("highest"):
        problem = problem.with_stepping(
            first_dt=first_step(jax.lax.stop_gradient(problem))
        )
        ys, status, reached, steps = march(jax.lax.stop_gradient(problem), None)
    ys = report(ys, status, reached, "forward solve", problem)
    ys = differentiable(problem, ys, (ts[-1] - ts[0]) / jnp.maximum(steps, 1))
    return unpack(jnp.vstack([problem.inputs.y0, ys]), y0)


def _inexact(x: Any) -> Array:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


def _adaptive(solver: Any) -> diffrax.AbstractSolver:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"`solver` must be a diffrax solver like `diffrax.Tsit5()`, not {solver!r}."
        )
    single = solver.term_structure is diffrax.AbstractTerm
    if not (
        single
        or (
            takes_split_field(solver)
            and isinstance(solver, diffrax.AbstractImplicitSolver)
        )
    ):
        raise ValueError(
            f"{type(solver).__name__} needs several terms, but `odeint` has "
            "one vector field. Choose another solver or, for an ODE, call "
            "`diffrax.diffeqsolve` with `adjoint=jaxhess.HessianAdjoint()`."
        )
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)
