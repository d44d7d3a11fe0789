"""Terms that a solver can differentiate within its step, as for a Newton matrix."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from .._tracing.refs import without_refs
from .._tracing.safe_rules import with_safe_rules


def with_safe_fields(terms: PyTree, t: Array, y: PyTree, args: PyTree) -> PyTree:
    """Mending the traced step would come too late for the solver's own derivatives."""

    def is_ode(node: Any) -> bool:
        return isinstance(node, diffrax.ODETerm)

    def safe(node: Any) -> Any:
        if not is_ode(node):
            return node
        traced = jax.make_jaxpr(lambda t, y: node.vf(t, y, args))(t, y)
        if _mended(traced) is traced:
            return node
        return eqx.tree_at(lambda x: x.vector_field, node, replace_fn=_SafeField)

    # Terms in a tuple each take only a part of the state.
    whole = isinstance(terms, diffrax.AbstractTerm)
    return jax.tree.map(safe, terms, is_leaf=is_ode) if whole else terms


def _mended(traced: Any) -> Any:
    return with_safe_rules(without_refs(traced))


class _SafeField(eqx.Module):
    field: Callable[..., PyTree]

    def __call__(self, t: Array, y: PyTree, args: PyTree) -> PyTree:
        tracer = jax.make_jaxpr(lambda t, y: self.field(t, y, args), return_shape=True)
        traced, like = tracer(t, y)
        rates = jaxpr_as_fun(_mended(traced))(*jax.tree.leaves((t, y)))
        return jax.tree.structure(like).unflatten(rates)

    def __getattr__(self, name: str) -> Any:
        """A user's solver may read more of a field than its values."""
        return getattr(object.__getattribute__(self, "field"), name)
