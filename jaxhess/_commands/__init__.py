"""The `jaxhess` command, its demo and the demo's data."""
