"""Exact second derivatives through ODE solves in JAX."""

from ._front.adjoint import HessianAdjoint
from ._front.check import check
from ._front.hessian import hessian, value_grad_hessian
from ._front.hvp import hvp
from ._front.odeint import odeint
from ._rules.kinks import KinkWarning

__all__ = [
    "HessianAdjoint",
    "KinkWarning",
    "check",
    "hessian",
    "hvp",
    "odeint",
    "value_grad_hessian",
]
