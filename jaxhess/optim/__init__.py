"""Second-order optimisers for optax."""

from ._kronecker import KroneckerState, kronecker
from ._trust_region import TrustRegionState, newton_cg, trust_region

__all__ = [
    "KroneckerState",
    "TrustRegionState",
    "kronecker",
    "newton_cg",
    "trust_region",
]
