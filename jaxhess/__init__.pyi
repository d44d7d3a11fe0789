from . import optim, orbits, plot, tcd
from ._front.adjoint import HessianAdjoint
from ._front.check import CheckReport, check
from ._front.gauss_newton import gauss_newton
from ._front.hessian import hessian, value_grad_hessian
from ._front.odeint import odeint
from ._front.operators import hessian_operator, hvp
from ._front.overrides import override
from ._front.rodas import Rodas5P
from ._tracing.kinks import KinkWarning
from ._version import __version__
from .curvature.density import Density, density
from .curvature.estimate import Estimate
from .curvature.probing import diagonal, trace
from .curvature.spectrum import Spectrum, spectrum
from .fitting.fit import fit, least_squares
from .fitting.laplace import Laplace, LaplaceWarning, laplace
from .fitting.messages import FitWarning
from .fitting.profiles import Profile
from .fitting.results import Fit, LeastSquaresFit, Minimum

__all__ = [
    "CheckReport",
    "Density",
    "Estimate",
    "Fit",
    "FitWarning",
    "HessianAdjoint",
    "KinkWarning",
    "Laplace",
    "LaplaceWarning",
    "LeastSquaresFit",
    "Minimum",
    "Profile",
    "Rodas5P",
    "Spectrum",
    "__version__",
    "check",
    "density",
    "diagonal",
    "fit",
    "gauss_newton",
    "hessian",
    "hessian_operator",
    "hvp",
    "laplace",
    "least_squares",
    "odeint",
    "optim",
    "orbits",
    "override",
    "plot",
    "spectrum",
    "tcd",
    "trace",
    "value_grad_hessian",
]
