"""Exact second derivatives through ODE solves in JAX."""

from ._front.adjoint import HessianAdjoint
from ._front.hessian import hessian, value_grad_hessian
from ._front.odeint import odeint

__all__ = ["HessianAdjoint", "hessian", "odeint", "value_grad_hessian"]
