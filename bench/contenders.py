"""What is compared: a solve, and a derivative taken through it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from solves import (
    by_interval,
    by_jax,
    by_jaxhess,
    by_rk4,
    by_stock_stages,
    in_one_solve,
)
from workloads import Solve

import jaxhess

Loss = Callable[[Array], Array]


class Contender(NamedTuple):
    solve: Solve
    derivative: Callable[[Loss], Loss]


def probes(size: int) -> np.ndarray:
    """The random directions along which results are compared with the reference."""
    return np.random.default_rng(1).normal(size=(6, size))


def product(loss: Loss, x: Array, v: Array) -> Array:
    return jax.jvp(jax.grad(loss), (x,), (v,))[1]


def in_chunks(loss: Loss) -> Loss:
    return lambda x: jax.lax.map(
        partial(product, loss, x), jnp.eye(x.size), batch_size=32
    )


def twice(mode: Callable[[Loss], Loss]) -> Callable[[Loss], Loss]:
    return lambda loss: mode(mode(loss))


def under(adjoint: diffrax.AbstractAdjoint) -> Solve:
    return partial(in_one_solve, adjoint=adjoint)


leaping = partial(by_interval, leap=True)
DEFAULT = "jaxhess.hessian"
METHODS = {
    f"method={method}": Contender(by_jaxhess, partial(jaxhess.hessian, method=method))
    for method in ("dp", "fwd_rev", "rev_fwd", "bp2", "stacked", "fd")
}
BASELINES = {
    "bounded": Contender(by_interval, jax.hessian),
    "bounded, 32 columns": Contender(by_interval, in_chunks),
    "bounded, 32 columns, leaping": Contender(leaping, in_chunks),
    "DirectAdjoint": Contender(under(diffrax.DirectAdjoint()), jax.hessian),
    "forward mode twice": Contender(under(diffrax.ForwardMode()), twice(jax.jacfwd)),
    "JAX's odeint, reversed twice": Contender(by_jax, twice(jax.jacrev)),
}
HESSIANS = {
    DEFAULT: Contender(by_jaxhess, jaxhess.hessian),
    "jax.hessian on a jaxhess solve": Contender(by_jaxhess, jax.hessian),
    **METHODS,
    **BASELINES,
    "fixed-step RK4": Contender(by_rk4, in_chunks),
}

OUR_SOLVES = {"odeint": by_jaxhess, "HessianAdjoint": under(jaxhess.HessianAdjoint())}
_CHECKPOINTED = {"checkpointed": under(diffrax.RecursiveCheckpointAdjoint())}
_BOUNDED = {"bounded": by_interval, "bounded, leaping": leaping}
_BACKSOLVE = {"backsolve": under(diffrax.BacksolveAdjoint())}
_TASKS = {
    "solve": (lambda loss: loss, _CHECKPOINTED),
    "gradient": (jax.grad, _CHECKPOINTED | _BACKSOLVE | _BOUNDED),
    "product": (lambda loss: lambda x: product(loss, x, probes(x.size)[0]), _BOUNDED),
}
SWITCHING = {
    f"{task}: {name}": Contender(solve, derivative)
    for task, (derivative, stock) in _TASKS.items()
    for name, solve in (OUR_SOLVES | stock).items()
}
STAGES = {"jaxhess on diffrax's stages": Contender(by_stock_stages, jaxhess.hessian)}
CONTENDERS = HESSIANS | SWITCHING | STAGES
