"""The module path that optimiser states pickled by version 0.1.0 refer to."""

import sys

from .optim import _trust_region

# Python imports each parent in turn, and stops at a name that is already here.
sys.modules[f"{__name__}.optimisers"] = _trust_region
sys.modules[f"{__name__}.optimisers.transform"] = _trust_region
