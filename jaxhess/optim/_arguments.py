"""What the optimisers do alike with their arguments."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import optax
from jaxtyping import PyTree

from .._front.trees import with_float_arrays


def check(name: str, value: Any, wanted: str, holds: Callable[[Any], bool]) -> None:
    """Arrays pass, as `optax.inject_hyperparams` gives them, and they may be traced."""
    if not (isinstance(value, jax.Array) or (isinstance(value, Real) and holds(value))):
        raise ValueError(f"`{name}` must be {wanted}, not {value!r}.")


def with_extras(fn: Callable[..., Any], extras: dict[str, Any]) -> Callable[..., Any]:
    """Pass on those extra keywords that `fn` can take."""
    plain = fn.func if isinstance(fn, eqx.Partial) else fn
    takes = inspect.signature(plain).parameters if extras else {}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in takes.values()):
        extras = {name: extras[name] for name in list(takes)[1:] if name in extras}
    return eqx.Partial(fn, **with_float_arrays(extras))


def is_masked(node: Any) -> bool:
    """Whether `optax.partition` or `optax.masked` has taken this part away."""
    return isinstance(node, optax.MaskedNode)


def has_masks(params: PyTree) -> bool:
    return any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked)))
