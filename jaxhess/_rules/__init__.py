"""Layer 5: bind the passes to JAX's transformations and to diffrax's loop."""
