"""Tell the terms that a user wrote from the wrappers that diffrax puts round them."""

from typing import Any

import diffrax
import jax
from jaxtyping import PyTree


def has_only_odes(terms: PyTree) -> bool:
    """Whether the terms are a vector field, with no control path."""
    found = filter(is_plain, jax.tree.leaves(terms, is_leaf=is_plain))
    return all(_acts_as(diffrax.ODETerm, term) for term in found)


def is_plain(x: Any) -> bool:
    return isinstance(x, diffrax.AbstractTerm) and not (is_sum(x) or is_wrapped(x))


def is_sum(x: Any) -> bool:
    return isinstance(x, diffrax.MultiTerm) and _acts_as(diffrax.MultiTerm, x)


def _acts_as(kind: type, term: Any) -> bool:
    """A subclass may have a control or a product of its own."""
    return all(
        getattr(type(term), name) is getattr(kind, name)
        for name in ("contr", "prod", "vf_prod")
    )


def is_wrapped(x: Any) -> bool:
    return type(x).__name__ == "WrapTerm"
