"""Whose code an operation comes from, read from its traceback.

Smooth functions use `max` and `where` to guard against overflow, and solvers use them
to choose their steps. Those are no kinks of the field.
"""

import functools
import sys
from pathlib import Path
from typing import Any

from jax.extend.core import JaxprEqn

SMOOTH = "smooth"

_PACKAGES = "jax equinox flax diffrax optimistix lineax jaxhess"
# Functions of JAX's that are named in place of the operations inside them.
_KINKED = "relu relu6 leaky_relu elu celu selu abs max min sort clip hard_tanh interp"
# Continuous, like `jnp.interp`, though they look up a knot.
_INTERPOLATIONS = """diffrax._global_interpolation.LinearInterpolation.evaluate
    diffrax._global_interpolation.CubicInterpolation.derivative"""
_SMOOTH_IN_JAX = """softplus logaddexp logaddexp2 logsumexp softmax log_softmax
    standardize hypot sinc i0 solve inv pinv lstsq det slogdet"""
# These and the next are prefixes of full names.
_SMOOTH_CODE = """jax._src.scipy.special. jax._src.scipy.linalg. jax._src.lax.linalg.
    jax._src.scipy.sparse. jax._src.scipy.spatial. jax._src.third_party.scipy.special.
    jax._src.third_party.scipy.betaln. jax.experimental.ode.
    equinox._errors. equinox.nn._normalisation. equinox.nn._batch_norm.
    flax.linen.normalization. flax.nnx.nn.normalization.
    diffrax._global_interpolation.CubicInterpolation.evaluate
    diffrax._global_interpolation.DenseInterpolation.evaluate
    jaxhess._tracing.angles._smooth_
    jaxhess._front. jaxhess._problem. jaxhess._solve. jaxhess._rules."""
_RESPELT = {
    "jaxhess._tracing.angles._triangle": "arcsin/arccos",
    "jaxhess._tracing.angles._arctangent": "arctan",
}
_SOLVERS = "diffrax. optimistix. lineax."
# It is a field, though diffrax wrote it.
_TO_ODE = "diffrax._term._ControlToODE.__call__"
# Code that works on its caller's behalf.
_NEUTRAL = """jax. equinox._ equinox.internal. jaxhess._tracing. lineax._norm.
    diffrax._global_interpolation."""


def origin(eqn: JaxprEqn, outer: str | None) -> str | None:
    """`SMOOTH`, the name of a kinked function of JAX's, or None for the user's code.

    A traceback ends at the operation that encloses this one, whose origin is `outer`.
    """
    traceback, kinked = eqn.source_info.traceback, None
    for frame in traceback.frames if traceback else []:
        function = frame.function_name
        name = f"{_module(frame.file_name)}.{function}"
        in_jax = name.startswith("jax.")
        if _among(name, _SMOOTH_CODE) or (
            in_jax and function in _SMOOTH_IN_JAX.split()
        ):
            return SMOOTH
        if name in _RESPELT:
            return _RESPELT[name]
        if not _among(name, _NEUTRAL):
            return SMOOTH if _among(name, _SOLVERS) and name != _TO_ODE else kinked
        if in_jax and function in _KINKED.split():
            kinked = function
        if _among(name, _INTERPOLATIONS):
            kinked = "interp"
    return outer or kinked


def is_in_spline(eqn: JaxprEqn) -> bool:
    traceback = eqn.source_info.traceback
    frames = traceback.frames if traceback else []
    return any(x.function_name.startswith("CubicInterpolation.") for x in frames)


def comes_from_jax(jaxpr: Any) -> bool:
    """Whether it was traced from one of JAX's own functions."""
    return _module(jaxpr.debug_info.func_filename or "").startswith("jax.")


def _among(name: str, prefixes: str) -> bool:
    return name.startswith(tuple(prefixes.split()))


@functools.cache
def _module(file: str) -> str:
    """Its dotted name if it is in one of the known packages, and otherwise ""."""
    for package in _PACKAGES.split():
        for root in map(Path, getattr(sys.modules.get(package), "__path__", [])):
            if Path(file).is_relative_to(root):
                return ".".join(
                    Path(file).relative_to(root.parent).with_suffix("").parts
                )
    return ""
