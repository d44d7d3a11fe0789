"""Layer 4: the functions that users call."""
