"""`HessianAdjoint`, for `diffrax.diffeqsolve`."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._problem.own_steps import Start
from .._problem.problem import (
    States,
    check_choice,
)
from .._problem.stepping import (
    check_derivative_tol,
    forgets,
    warn_if_out_of_reach,
)
from .._problem.terms import has_only_odes
from .._rules import options
from .._rules.attach import differentiable
from .._solve.batches import mesh_of
from .._tracing.programs import Retracer
from . import diffrax_internals
from .adjoint_solve import Settings, solved
from .events import conditions_of
from .open_ends import open_outputs, open_state
from .overrides import overridden_cap, overridden_controller, overridden_tolerance
from .saves import Rows, saved, saved_times

# With no step cap, a multistep solver's state has derivatives for so many steps.
_LONGEST_MEMORY = 4096
# Shorter steps along a control path solve another equation, so only gross errors count.
_ALONG_A_PATH = 0.01


class HessianAdjoint(diffrax.AbstractAdjoint):
    """Makes `diffrax.diffeqsolve` differentiable to any order and in any mode.

    The solve takes diffrax's steps, and the derivatives are those of these steps.
    Events and dense output work too. SDEs are refused.

    Args:
        states: Where backward passes get y(t), as for `jaxhess.odeint`.
        derivative_tol: The derivatives' own tolerance, as for `jaxhess.odeint`.

    Example:
        ```python
        import diffrax
        import jax
        import jaxhess

        def end(k):
            term = diffrax.ODETerm(lambda t, y, args: -k * y)
            adjoint = jaxhess.HessianAdjoint()
            return diffrax.diffeqsolve(
                term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, adjoint=adjoint
            ).ys[0]

        print(f"{jax.jit(jax.hessian(end))(1.0):.4f}")  # 0.3679
        ```
    """

    states: States = eqx.field(default="auto", static=True)
    derivative_tol: float | None = eqx.field(
        default=None, static=True, kw_only=True, converter=check_derivative_tol
    )

    # `diffeqsolve` is jitted, and would not see that a global of the field has changed.
    _retracer: Retracer = eqx.field(default_factory=Retracer, init=False, repr=False)

    def __check_init__(self) -> None:
        check_choice("states", self.states, States)

    def loop(self, **call: Any) -> tuple[Any, dict[str, Any]]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Called by `diffeqsolve`, with its times turned to increase."""
        state, saveat, terms = call["init_state"], call["saveat"], call["terms"]
        _refuse_noise(terms)
        resumed = state.solver_state if call["passed_solver_state"] else None
        start = Start(call["solver"], terms, call["args"], call["t0"], state.y, resumed)
        settings = self._settings(call)
        warn_if_out_of_reach(getattr(settings.controller, "rtol", None), state.y)

        subs = diffrax_internals.sub_saves(saveat)
        open_ended = bool(settings.conditions or settings.logged_steps)
        t1 = jnp.minimum(call["t1"], jnp.finfo(call["t1"].dtype).max)
        saves = [
            saved_times(sub, call["t0"], None if open_ended else t1) for sub in subs
        ]
        last = [(t1[None], jnp.ones(1, bool))] * (open_ended or not subs)
        ts, at_ends = map(jnp.hstack, zip(*saves, *last, strict=True))
        order: Any = jnp.argsort(ts) if len(subs) > 1 else slice(None)
        problem, tape, run, end = solved(start, ts[order], at_ends[order], settings)

        def by_sub(x: Array) -> list[Array]:
            x = x[jnp.argsort(order)[: len(x)]] if len(subs) > 1 else x
            return jnp.split(x, np.cumsum([len(ts) for ts, _ in saves], dtype=int))[:-1]

        if open_ended:
            log = jax.tree.map(lambda x: x[:-1], run.watched.log)
            outputs = open_outputs(problem, tape, run, settings.conditions, end, log)
            given = list(map(Rows, *map(by_sub, outputs.given)))
            final = open_state(call, start, problem, run, outputs, given, end)
        else:
            pairs = zip(subs, saves, by_sub(differentiable(problem, tape)), strict=True)
            values = [saved(sub, start, ts, ys) for sub, (ts, _), ys in pairs]
            final = diffrax_internals.final_state(state, saveat, start, run, values)
        # Where jaxhess gives NaN in place of an error, diffrax must not raise either.
        if call["throw"] and (not problem.throw or mesh_of(problem) is not None):
            final = diffrax_internals.as_success(final)
        return final, {}

    def _settings(self, call: dict[str, Any]) -> Settings:
        state, saveat = call["init_state"], call["saveat"]
        tolerance = overridden_tolerance(self.derivative_tol)
        cap = overridden_cap(call["max_steps"])
        return Settings(
            overridden_controller(call["stepsize_controller"]),
            (state.tnext, state.controller_state, state.made_jump),
            call["t1"],
            min(cap, call["max_steps"]) if _saves_steps(saveat) else cap,
            tolerance or (None if has_only_odes(call["terms"]) else _ALONG_A_PATH),
            self.states,
            call["throw"] and options.current.value.may_throw,
            saveat.solver_state or saveat.dense,
            _steps_to_log(call),
            conditions_of(call),
            call["progress_meter"],
            state.progress_meter_state,
        )


def _saves_steps(saveat: diffrax.SaveAt) -> bool:
    return saveat.dense or any(sub.steps for sub in diffrax_internals.sub_saves(saveat))


def _steps_to_log(call: dict[str, Any]) -> int:
    saveat, cap = call["saveat"], call["max_steps"]
    if _saves_steps(saveat):
        return cap
    state = call["init_state"].solver_state if saveat.solver_state else None
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(state))):
        return 0
    return 1 if forgets(call["solver"]) else cap or _LONGEST_MEMORY


def _refuse_noise(terms: PyTree) -> None:
    def is_noise(node: Any) -> bool:
        return isinstance(node, diffrax.AbstractBrownianPath)

    if any(map(is_noise, jax.tree.leaves(terms, is_leaf=is_noise))):
        raise NotImplementedError(
            "HessianAdjoint does not support SDEs, and these terms hold a Brownian "
            "path. Use `diffrax.DirectAdjoint()`."
        )
