"""Periodic orbits: close them, and look for their neighbours."""

from ._closing import Orbit, OrbitWarning, close
from ._loss import nonclosure
from ._neighbours import neighbours
from ._systems import (
    figure_eight,
    gravity,
    hamiltonian_field,
    kepler,
    oscillator,
)

__all__ = [
    "Orbit",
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
