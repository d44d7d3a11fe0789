"""A system's flow and its Jacobian, on NumPy vectors."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._front.caching import stage_field
from .._front.overrides import override
from .._front.trees import ravel
from .._front.vectors import OfVector, vectorise
from .._tracing.programs import Program, stage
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
        trees, start = vectorise(loss, y0)
        y0, t = trees.tree(start), jnp.zeros((), start.dtype)
        # An orbit is read later, when a global that the field reads may have changed.
        self.system = dataclasses.replace(
            loss,
            func=_frozen(loss.func, y0, t),
            constraint=_frozen(loss.violation, y0) if loss.constraint else None,
        )
        self.loss, _ = vectorise(self.system, y0)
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

    def accuracy(self, states: Matrix) -> Vector:
        """The gap that a segment's own error may leave in each entry."""
        return _SLACK * (self.atol + self.rtol * np.abs(states).max(axis=0))

    def is_autonomous(self, y: Vector, period: float) -> bool:
        times = period * (np.sqrt([2, 3, 5, 7]) % 1)
        rate = self(y, 0, 0).end_rate
        others = (self(y, t, t).end_rate for t in times)
        return all(np.array_equal(x, rate, equal_nan=True) for x in others)


def _frozen(fn: Callable[..., PyTree], *args: PyTree) -> Program:
    return jax.tree.map(jnp.array, stage_field(fn, *args))


def _segment(loss: OfVector, y: Array, ts: Array) -> tuple[Array, ...]:
    system: Any = loss.fun

    def outputs(y: Array) -> tuple[PyTree, PyTree]:
        y0 = loss.tree(y)
        end = jax.tree.map(lambda ys: ys[1], system.solve(y0, ts))
        values = ravel(end)[0], system.violation(y0).astype(y.dtype)
        return values, (values, ravel(system.func(end, ts[1]))[0])

    slopes, ((end, violation), rate) = jax.jacfwd(outputs, has_aux=True)(y)
    return end, slopes[0], rate, violation, slopes[1]
