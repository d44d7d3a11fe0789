from . import optim, orbits, plot, tcd
from ._front.adjoint import HessianAdjoint
from ._front.check import check
from ._front.gauss_newton import gauss_newton
from ._front.hessian import hessian, value_grad_hessian
from ._front.odeint import odeint
from ._front.operators import hessian_operator, hvp
from ._front.overrides import override
from ._front.rodas import Rodas5P
from ._tracing.kinks import KinkWarning
from .curvature.spectrum import spectrum
from .fitting.laplace import LaplaceWarning, laplace

__all__ = [
    "HessianAdjoint",
    "KinkWarning",
    "LaplaceWarning",
    "Rodas5P",
    "check",
    "gauss_newton",
    "hessian",
    "hessian_operator",
    "hvp",
    "laplace",
    "odeint",
    "optim",
    "orbits",
    "override",
    "plot",
    "spectrum",
    "tcd",
    "value_grad_hessian",
]
