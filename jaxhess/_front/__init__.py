"""Layer 6: the functions that users call."""
