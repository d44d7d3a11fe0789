"""Tell the terms that a user wrote from the wrappers that diffrax puts round them."""

from typing import Any

import diffrax
import jax
from jaxtyping import PyTree


def has_only_odes(terms: PyTree) -> bool:
    """Whether the terms are a vector field, with no control path."""
    found = filter(is_plain, jax.tree.leaves(terms, is_leaf=is_plain))
    return all(inherits(term, diffrax.ODETerm, "contr") for term in found)


def is_plain(x: Any) -> bool:
    wrapper = inherits(x, diffrax.MultiTerm, "contr") or is_wrapped(x)
    return isinstance(x, diffrax.AbstractTerm) and not wrapper


def inherits(x: Any, kind: type, *methods: str) -> bool:
    """Whether it is of this kind, and overrides none of these methods."""
    return isinstance(x, kind) and all(
        getattr(type(x), name) is getattr(kind, name) for name in methods
    )


def is_wrapped(x: Any) -> bool:
    return type(x).__name__ == "WrapTerm"
