"""Layer 1: read and rewrite jaxprs. Nothing here knows of solvers."""
