"""What is compared: a solve, and a derivative taken through it."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import solves
from jaxtyping import Array
from reference import probes
from workloads import Solve

import jaxhess

Loss = Callable[[Array], Array]
Task = Literal["gradient", "product", "Hessian"]


class Contender(NamedTuple):
    solve: Solve
    derivative: Callable[[Loss], Loss]
    ours: bool = False


def product(loss: Loss) -> Loss:
    return lambda x: _column(loss, x, probes(x.size)[0])


def by_columns(loss: Loss) -> Loss:
    """Forward over reverse mode. Many columns are fastest in small chunks."""

    def hessian(x: Array) -> Array:
        chunk = x.size if x.size <= 256 else 16
        return jax.lax.map(partial(_column, loss, x), jnp.eye(x.size), batch_size=chunk)

    return hessian


def _column(loss: Loss, x: Array, v: Array) -> Array:
    return jax.jvp(jax.grad(loss), (x,), (v,))[1]


def _ours(derivative: Callable[[Loss], Loss]) -> dict[str, Contender]:
    return {
        "odeint": Contender(solves.by_odeint, derivative, ours=True),
        "HessianAdjoint": Contender(solves.by_hessian_adjoint, derivative, ours=True),
    }


DEFAULT, RODAS = "jaxhess.hessian", "Rodas5P"
METHODS = {
    **{
        f'method="{method}"': Contender(
            solves.by_odeint, partial(jaxhess.hessian, method=method), ours=True
        )
        for method in ("dp", "fwd_rev", "rev_fwd", "bp2", "stacked", "fd")
    },
    'states="reverse"': Contender(
        partial(solves.by_odeint, states="reverse"), jaxhess.hessian, ours=True
    ),
}
STACKED = {
    "bounded": Contender(solves.by_bounded, by_columns),
    "leaping": Contender(solves.by_leaps, by_columns),
    "DirectAdjoint": Contender(solves.by_direct_adjoint, by_columns),
    "forward mode twice": Contender(
        solves.by_forward_mode, lambda loss: jax.jacfwd(jax.jacfwd(loss))
    ),
}
CONTENDERS: dict[Task, dict[str, Contender]] = {
    "gradient": {
        **_ours(jax.grad),
        "default adjoint": Contender(solves.by_default_adjoint, jax.grad),
        "BacksolveAdjoint": Contender(solves.by_backsolve, jax.grad),
        RODAS: Contender(solves.by_rodas, jax.grad, ours=True),
        "forward mode": Contender(solves.by_forward_mode, jax.jacfwd),
    },
    "product": {
        **_ours(product),
        "bounded": Contender(solves.by_bounded, product),
        "DirectAdjoint": Contender(solves.by_direct_adjoint, product),
    },
    "Hessian": {
        DEFAULT: Contender(solves.by_odeint, jaxhess.hessian, ours=True),
        RODAS: Contender(solves.by_rodas, jaxhess.hessian, ours=True),
        **METHODS,
        **STACKED,
        "fixed-step RK4": Contender(solves.by_rk4, by_columns),
    },
}


class Entry(NamedTuple):
    """A contender on a case, by names that can be sent to another process."""

    case: str
    task: Task
    contender: str

    @property
    def ours(self) -> bool:
        known = CONTENDERS[self.task]
        return self.contender in known and known[self.contender].ours
