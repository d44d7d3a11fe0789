"""Second-order optimisers for optax."""

from ._tools.optimisers.transform import newton_cg, trust_region

__all__ = ["newton_cg", "trust_region"]
