"""Second-order optimisers for optax."""

from ._trust_region import TrustRegionState, newton_cg, trust_region

__all__ = ["TrustRegionState", "newton_cg", "trust_region"]
