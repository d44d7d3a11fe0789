"""Trace a user's function at every call, and compile it only when it has changed."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._problem.flatten import shapes_of
from .._rules import options
from .._tracing.host import with_named_errors
from .._tracing.narrowing import narrowed
from .._tracing.outermost import outermost_jit
from .._tracing.programs import Program, stage
from .._tracing.tracebacks import own_tracebacks

_STOCK = ("builtins", "diffrax", "equinox", "jaxhess", "lineax", "optimistix")


def call_compiled(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, compiled. The arrays among the arguments are traced."""
    return compiled_for(fn, *args)(*args)


def compiled_for(fn: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """`fn` as it reads now, for arguments that differ only in their arrays."""
    program = stage(fn, *args, order=0)

    def call(*args: Any) -> Any:
        arrays = list(filter(eqx.is_array, jax.tree.leaves(args)))
        if _under_jit():
            return program(arrays)
        traced = any(isinstance(x, jax.core.Tracer) for x in (*arrays, *program.consts))
        return _run(program.to_order(2) if traced else program, arrays)

    return call


@outermost_jit
def _run(program: Program, arrays: list[Array]) -> Any:
    return with_named_errors(program, arrays)


def _under_jit() -> bool:
    return isinstance(jax.lax.stop_gradient(jnp.zeros(())), jax.core.Tracer)


def stage_field(field: Callable[..., PyTree], *args: PyTree) -> Program:
    """All of a solve that must be traced at every call."""
    with jax.default_matmul_precision("highest"), own_tracebacks():
        return stage(field, *args)


def with_few_parameters(
    field: Callable[..., PyTree], *args: PyTree
) -> Callable[..., PyTree]:
    # That would turn some of the flow's curvature into the loss's.
    if not options.current.value.flow_curvature:
        return field
    with jax.default_matmul_precision("highest"):
        return narrowed(field, *shapes_of(args))


def is_stock(tree: PyTree) -> bool:
    """Whether a solver, say, holds no code of the user's, and so needs no tracing."""
    nodes = []
    jax.tree.leaves(tree, is_leaf=lambda node: bool(nodes.append(node)))
    modules = (
        getattr(x, "__module__", "builtins") for x in nodes if not eqx.is_array(x)
    )
    return all(str(module).partition(".")[0] in _STOCK for module in modules)
