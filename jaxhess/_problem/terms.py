"""Tell the terms that a user wrote from the wrappers that diffrax puts round them."""

from typing import Any

import diffrax
import jax
from jaxtyping import PyTree


def has_only_odes(terms: PyTree) -> bool:
    """Whether the terms are a vector field, with no control path."""
    found = filter(is_plain, jax.tree.leaves(terms, is_leaf=is_plain))
    return all(map(_follows_time, found))


def _follows_time(term: Any) -> bool:
    """A subclass of `ODETerm` may have a control of its own."""
    return all(
        getattr(type(term), name) is getattr(diffrax.ODETerm, name)
        for name in ("contr", "prod", "vf_prod")
    )


def is_plain(x: Any) -> bool:
    wrapper = isinstance(x, diffrax.MultiTerm) or is_wrapped(x)
    return isinstance(x, diffrax.AbstractTerm) and not wrapper


def is_wrapped(x: Any) -> bool:
    return type(x).__name__ == "WrapTerm"
