"""`odeint`, in the conventions of `jax.experimental.ode`."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import conform, shapes_of, unpack, widest
from .._problem.own_steps import Start
from .._problem.per_state import per_state
from .._problem.problem import (
    Problem,
    States,
    check_choice,
    make_problem,
)
from .._problem.stepping import (
    check_derivative_tol,
    make_stepping,
    reachable,
    warn_if_out_of_reach,
)
from .._problem.tableaus import tableau_of
from .._rules import options
from .._rules.attach import differentiable
from .._solve.failures import raise_if
from .._solve.tape import Tape, reported, solve
from .._tracing.host import waited_for
from .._tracing.kernels import in_kernels
from .._tracing.programs import Program
from .caching import call_compiled, is_stock, stage_field, with_few_parameters
from .meshes import mesh_advice
from .overrides import (
    overridden_cap,
    overridden_controller,
    overridden_tolerance,
    without_dial,
)
from .padding import blank_padding, without_padding
from .trees import with_float_arrays

_DEFAULT_TOLERANCE = 1.4e-8
_DOPRI5 = diffrax.Dopri5()
_UNSORTED = (
    "jaxhess: the times `t` must be finite, and sorted in one direction. Only their "
    "end may be padded with NaN or infinity."
)


def odeint(
    func: Callable[..., PyTree],
    y0: PyTree,
    t: ArrayLike,
    *args: Any,
    rtol: PyTree = _DEFAULT_TOLERANCE,
    atol: PyTree = _DEFAULT_TOLERANCE,
    mxstep: float = jnp.inf,
    hmax: ArrayLike = jnp.inf,
    solver: diffrax.AbstractSolver = _DOPRI5,
    states: States = "auto",
    throw: bool = True,
    derivative_tol: float | None = None,
) -> PyTree:
    """Solve y' = func(y, t, *args), differentiably to any order and in any mode.

    A replacement for `jax.experimental.ode.odeint`.

    Args:
        func: The vector field. It may close over values that are being differentiated.
        y0: The state at `t[0]`: a number, an array or a pytree of them.
        t: The start time, then the other output times, increasing or decreasing.
            They may end in NaN or infinity, where the result is NaN.
        *args: Further arguments for `func`. Leaves that are not arrays are held fixed.
        rtol: Relative tolerance, for the solution and its derivatives.
        atol: Absolute tolerance, for the solution and its derivatives. Either may be
            a tree like `y0`, with a number or an array for each leaf.
        mxstep: The most steps that the solve may try between two output times, and a
            derivative within one of those steps.
        hmax: The longest step.
        solver: Any diffrax ODE solver. One that has no error estimate gets it from
            `diffrax.HalfSolver`.
        states: Where backward passes get y(t). "stored" reads the recorded solve.
            "auto" does too, but takes no backward pass for a small problem. "reverse"
            integrates y backwards, and fails on drift.
        throw: Whether a failed pass raises. If not, its results are NaN.
        derivative_tol: Derivatives follow the solve's steps, and shorten those that are
            too long for them. By default they are held to `rtol` and `atol`, except
            across kinks. A number is their own tolerance, at kinks too, and `math.inf`
            leaves the steps as they are.

    Returns:
        The states at the times `t`: a tree like `y0`, with a new leading axis.

    Example:
        ```python
        import jax
        import jaxhess

        def end(k):  # y' = -ky, so y(1) = exp(-k)
            return jaxhess.odeint(lambda y, t: -k * y, 1.0, [0.0, 1.0])[-1]

        print(f"{end(1.0):.4f} {jax.grad(end)(1.0):.4f}")  # 0.3679 -0.3679
        ```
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
    if times.size == 1:
        return jax.tree.map(lambda y: y[None], y0)
    args, times = with_float_arrays(args), times.astype(widest((y0, times)))
    controller = diffrax.PIDController(
        rtol=per_state("rtol", rtol, y0, times.dtype),
        atol=per_state("atol", atol, y0, times.dtype),
        dtmax=jnp.asarray(hmax),
    )
    solver = _adaptive(solver)
    with mesh_advice(y0, args):
        field = stage_field(
            lambda y, t, args: conform(func(y, t, *args), y),
            shapes_of(y0),
            jax.ShapeDtypeStruct((), times.dtype),
            args,
        )
        controller = overridden_controller(controller)
        with without_dial():
            problem, tape = (_solved if is_stock(solver) else _traced_and_solved)(
                field,
                y0,
                times,
                list(filter(eqx.is_array, jax.tree.leaves(args))),
                solver,
                controller,
                overridden_cap(float(mxstep)),
                overridden_tolerance(check_derivative_tol(derivative_tol)),
                states,
                throw,
            )
            ys = differentiable(problem, tape)
            return _solution(problem.inputs.y0, ys, times, y0)


@jax.jit
def _solution(first: Array, ys: Array, times: Array, like: PyTree) -> PyTree:
    return unpack(blank_padding(jnp.vstack([first, ys]), times), like)


def _solve(
    field: Program,
    y0: PyTree,
    times: Float[Array, " times"],
    args: list[Array],
    solver: diffrax.AbstractSolver,
    controller: Any,
    max_steps: float,
    derivative_tol: float | None,
    states: States,
    throw: bool,
) -> tuple[Problem, Tape]:
    # The passes want time to increase.
    dtype, times = times.dtype, without_padding(times)
    sign = jnp.where(times[-1] < times[0], -1, 1).astype(dtype)
    ts, throw = sign * times, throw and options.current.value.may_throw
    unsorted = ~(jnp.isfinite(ts).all() & (jnp.diff(ts) >= 0).all())
    if throw:
        unsorted &= raise_if(unsorted, 0, [_UNSORTED], (y0, ts, args, field))
    ts = jnp.where(unsorted, jnp.nan, ts)

    def whole(t: Array, y: PyTree) -> PyTree:
        rates = field(jax.tree.map(jnp.asarray, y), sign * t, args)
        return jax.tree.structure(y).unflatten(sign.astype(f.dtype) * f for f in rates)

    rate = with_few_parameters(whole, ts[0], y0)
    # A tolerance of zero must not make 0/0 of a state that is zero.
    tolerances = (
        reachable(controller.rtol, y0),
        controller.atol + jnp.finfo(dtype).tiny ** 0.5,
    )
    controller = eqx.tree_at(lambda pid: (pid.rtol, pid.atol), controller, tolerances)
    start = Start(
        _with_tolerances(solver, controller), _terms(solver, rate), None, ts[0], y0
    )
    unused: Any = None
    first_end, state = controller.init(
        unused, ts[0], ts[-1], y0, ts[-1] - ts[0], None, unused, None
    )
    stepping = make_stepping(
        start,
        controller,
        dtype,
        started=(jnp.asarray(first_end), state, False),
        end=ts[-1],
        direction=sign,
        flat=controller.rtol.ndim + controller.atol.ndim > 0,
        max_steps=max_steps,
        derivative_tol=derivative_tol,
        odeint=True,
    )
    tableau = tableau_of(solver, one_field=True)
    problem = make_problem(
        rate,
        start,
        ts,
        stepping,
        tableau=tableau,
        own_steps=tableau is None,
        at_step_ends=jnp.ones(ts.size - 1, bool),
        states=states,
        throw=throw,
    )
    first_end = in_kernels(partial(_first_end, jax.lax.stop_gradient(problem)))
    problem = eqx.tree_at(lambda p: p.stepping.controller.first_end, problem, first_end)
    tape, _ = solve(jax.lax.stop_gradient(problem))
    return problem, reported(problem, tape)


_solved = waited_for(eqx.filter_jit(_solve))
_traced_and_solved = partial(call_compiled, _solve)


def _first_end(problem: Problem) -> Float[Array, ""]:
    """By diffrax's choice of a first step, from the field's size and its change."""
    y0, t0, stepping = problem.inputs.y0, problem.inputs.ts[0], problem.stepping
    term = diffrax.ODETerm(
        lambda t, y, _: problem.rate(jnp.minimum(t0 + t, stepping.end), y)
    )
    controller = diffrax.PIDController(stepping.rtol, stepping.atol)
    order, zero = stepping.error_order, jnp.zeros_like(t0)
    dt, _ = controller.init(term, zero, zero, y0, None, None, diffrax.ODETerm.vf, order)
    dt = jnp.minimum(jnp.where(dt > 0, dt, 1e-6), stepping.max_dt).astype(t0.dtype)
    return jnp.minimum(
        t0 + jnp.maximum(dt, 16 * jnp.finfo(t0.dtype).eps * abs(t0)), stepping.end
    )


def _terms(solver: diffrax.AbstractSolver, rate: Callable[..., PyTree]) -> Any:
    """The field as the solver wants it. Of two terms, the implicit one takes it all."""

    def field(t: Any, y: PyTree, _: None) -> PyTree:
        return rate(t, y)

    if not _takes_split_field(solver):
        return diffrax.ODETerm(field)
    nothing = diffrax.ODETerm(lambda t, y, _: jax.tree.map(jnp.zeros_like, y))
    return diffrax.MultiTerm(nothing, diffrax.ODETerm(field))


def _takes_split_field(solver: diffrax.AbstractSolver) -> bool:
    return get_origin(solver.term_structure) is diffrax.MultiTerm


def _with_tolerances(solver: PyTree, controller: diffrax.PIDController) -> PyTree:
    """Give a root finder the controller's settings where it has none of its own."""

    def is_finder(node: Any) -> bool:
        return isinstance(node, optx.AbstractRootFinder)

    def fill(finder: Any) -> Any:
        for name in ("rtol", "atol", "norm") if is_finder(finder) else ():
            value = getattr(finder, name)
            if not (eqx.is_array_like(value) or callable(value)):
                own = getattr(controller, name)
                own = own if callable(own) else own.min()
                finder = eqx.tree_at(attrgetter(name), finder, own)
        return finder

    return jax.tree.map(fill, solver, is_leaf=is_finder)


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
            _takes_split_field(solver)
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
