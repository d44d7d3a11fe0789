"""A system's flow and its Jacobian, on NumPy vectors."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._front.overrides import override
from .._front.trees import ravel
from .._front.vectors import OfVector, vectorise
from .._tracing.programs import stage
from ._loss import Nonclosure

Vector = Float[np.ndarray, " size"]
Matrix = Float[np.ndarray, "rows columns"]

# A step's error is held to the tolerance. A segment's may be so many times larger.
_SLACK = 300


class Segment(NamedTuple):
    """A solve, which is NaN if it failed, and the constraints at its start."""

    end: Vector
    jacobian: Matrix
    end_rate: Vector
    violation: Vector
    violation_jacobian: Matrix


class Flow:
    """Every segment shares one trace and one compilation."""

    def __init__(self, loss: Nonclosure, y0: PyTree) -> None:
        self.system = loss
        self.loss, start = vectorise(loss, y0)
        self.dtype, self.start = start.dtype, np.asarray(start, float)
        self.eps, settings = float(jnp.finfo(self.dtype).eps), loss.settings(self.dtype)
        self.rtol = max(float(settings["rtol"]), 4 * self.eps)
        self.atol = float(settings["atol"])
        with override(throw=False):
            ts = np.zeros(2, self.dtype)
            program = stage(partial(_segment, self.loss), start, ts, order=0)
        self._segment = eqx.filter_jit(program)

    def __call__(self, y: Vector, t0: float, t1: float) -> Segment:
        y, ts = y.astype(self.dtype), np.array([t0, t1], self.dtype)
        return Segment(*(np.asarray(part, float) for part in self._segment(y, ts)))

    def accuracy(self, states: Matrix) -> float:
        """The gap that a segment's own error may leave."""
        return _SLACK * (self.atol + self.rtol * float(np.abs(states).max()))

    def is_autonomous(self, y: Vector, period: float) -> bool:
        times = period * (np.sqrt([2, 3, 5, 7]) % 1)
        rate = self(y, 0, 0).end_rate
        return all((self(y, t, t).end_rate == rate).all() for t in times)


def _segment(loss: OfVector, y: Array, ts: Array) -> tuple[Array, ...]:
    system: Any = loss.fun

    def outputs(y: Array) -> tuple[PyTree, PyTree]:
        y0 = loss.tree(y)
        end = jax.tree.map(lambda ys: ys[1], system.solve(y0, ts))
        values = ravel(end)[0], system.violation(y0).astype(y.dtype)
        return values, (values, ravel(system.func(end, ts[1]))[0])

    slopes, ((end, violation), rate) = jax.jacfwd(outputs, has_aux=True)(y)
    return end, slopes[0], rate, violation, slopes[1]
