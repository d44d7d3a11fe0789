"""TCD, the tensor language. Parsing and checking must not import JAX."""
