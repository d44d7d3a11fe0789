"""Layer 2: the integrations, as pure functions of a `Problem`."""
