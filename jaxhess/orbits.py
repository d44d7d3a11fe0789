"""Periodic orbits: close them, and look for their neighbours."""

from ._tools.orbits.closing import OrbitWarning, close
from ._tools.orbits.loss import nonclosure
from ._tools.orbits.neighbours import neighbours
from ._tools.orbits.systems import (
    figure_eight,
    gravity,
    hamiltonian_field,
    kepler,
    oscillator,
)

__all__ = [
    "OrbitWarning",
    "close",
    "figure_eight",
    "gravity",
    "hamiltonian_field",
    "kepler",
    "neighbours",
    "nonclosure",
    "oscillator",
]
