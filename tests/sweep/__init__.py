"""Seeded problems, differentiated by jaxhess and by oracles: see docs/sweep.md."""
