"""Second-order optimisers for optax."""

from ._trust_region import newton_cg, trust_region

__all__ = ["newton_cg", "trust_region"]
