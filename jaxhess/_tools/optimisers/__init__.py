"""Trust-region optimisers for optax."""
