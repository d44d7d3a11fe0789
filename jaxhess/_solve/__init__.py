"""Layer 3: take steps, record them on a tape, and report failures."""
