"""Integrate a costate backwards, adding each output's cotangent on the way.

y(t) comes from integrating it in reverse too, or from a window of the tape.
"""

from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._problem.flatten import add, pack, select, size_of, unpack
from ..._problem.problem import Inputs, Problem
from ..._solve.batches import fit, per_lane
from ..._solve.failures import check_finite, fail_if, report
from ..._solve.replay import Path
from ..._solve.schemes import derivative_scheme
from ..._solve.tape import Tape
from ..._solve.tolerances import magnitude, typical_sizes
from ..._solve.windows import Window
from ..._tracing.rows import row
from ..seeds import like_state
from ..sensitivities import tangents
from . import flows
from .flows import Flow, Tally


def costate_rate(
    problem: Problem, free: tuple[PyTree, ...], t: Array, y: PyTree, sigma: PyTree
) -> tuple[PyTree, tuple[PyTree, Tally]]:
    """y', and σ' = −σF_y and g' = −σF_θ for the parameters in `free`."""
    rate, pull = jax.vjp(lambda y, free: problem.rate_at(t, y, free), y, free)
    sigma_rate, gradient_rate = pull(jax.tree.map(jnp.negative, sigma))
    return rate, (sigma_rate, Tally(pack(gradient_rate, problem.dtype)))


class Sweep(NamedTuple):
    """The state is (y, σ, …), with None for y where the term gets it as its `args`."""

    problem: Problem
    term: diffrax.ODETerm
    ys: PyTree
    """Stacked over all the times, the start included, as the jumps are."""
    jumps: PyTree
    scales: PyTree

    def begin(self, tape: Tape, *rest: PyTree) -> Flow:
        t = self.problem.inputs.ts[-1]
        y, sigma = jax.tree.map(lambda x: x[-1], (self.ys, self.jumps))
        z = None if self.scales[0] is None else y, sigma, *rest
        flow = flows.start(t, z, flows.mean_step(self.problem, tape))
        return flow._replace(status=fail_if(tape.status, True, flow.status))

    def goes_on(self, flow: Flow, window: Window | None) -> Bool[Array, ""]:
        if window is None:
            return flow.ok & (flow.t > self.problem.inputs.ts[0])
        return flow.ok & (flow.t > window.start) & (window.length > 0)

    def attempt(self, flow: Flow, window: Window | None) -> tuple[Flow, PyTree]:
        """The flow after one attempt, and the weights, times, y and z of its stages."""
        problem, ts, drive = self.problem, self.problem.inputs.ts, None
        index = jnp.maximum(jnp.searchsorted(ts, flow.t, method="scan_unrolled") - 1, 0)
        limit = row(ts, index)
        if window is not None:
            drive = partial(_read, problem, window)
            flow, limit = _within_steps(problem, window, flow, limit)
        after, (weights, times, zs) = flows.attempt(
            problem, self.term, flow, limit, self.scales, drive
        )
        arrives = (after.t != flow.t) & (after.t == row(ts, index))
        after = select(arrives, self._arrive(after, index), after)
        live = self.goes_on(flow, window)
        ys = jax.vmap(drive)(times) if drive else zs[0]
        return select(live, after, flow), (jnp.where(live, weights, 0), times, ys, zs)

    def _arrive(self, flow: Flow, index: Array) -> Flow:
        """Add an output's cotangent to σ, and restart y from the forward solve."""
        (y, sigma, *rest), status = flow.z, flow.status
        if y is not None:
            origin, known = row(self.ys, index + 1), row(self.ys, index)
            status = flows.check_drift(
                flow, self.problem.stepping, start=origin, end=y, known=known
            )
            y = known
        z = y, add(sigma, row(self.jumps, index)), *rest
        return flow._replace(
            z=z, attempts=jnp.int32(0), status=check_finite(status, z[1])
        )


def _read(problem: Problem, window: Window, t: Array) -> Array:
    step = window.take(window.locate(problem, t[None])[0])
    read = derivative_scheme(problem, False).read
    return read((step.span.times, 0, t), problem.inputs, step.y, step.dense)[0][0]


def _within_steps(
    problem: Problem, window: Window, flow: Flow, limit: Array
) -> tuple[Flow, Array]:
    """Outgrow no step of the solve's, and so leap over nothing that it resolved."""
    index = window.locate(problem, flow.t[None])[0]
    # At a declared jump, a step starts a little after the one before has ended.
    index -= jnp.int32(window.take(index).span.times[0] >= flow.t)
    (start, end), (earlier, _) = (window.take(index - i).span.times for i in (0, 1))
    dt = jnp.where(flow.attempts == 0, jnp.maximum(flow.dt, end - start), flow.dt)
    shorter = dt < jnp.minimum(end - start, start - earlier)
    crosses = shorter & problem.stepping.unbroken & problem.stepping.adaptive
    stop = jnp.where(crosses, jnp.maximum(earlier, flow.t - dt), start)
    return flow._replace(dt=dt), jnp.maximum(limit, stop)


def from_start(first: PyTree, outputs: PyTree) -> PyTree:
    """Values at the outputs, with a row before them for the start time."""
    return jax.tree.map(
        lambda x, xs: jnp.vstack([x * jnp.ones_like(xs[0]), xs]), first, outputs
    )


def jumps_of(problem: Problem, cotangents: PyTree) -> PyTree:
    """Those of σ at all the times. Of equal times, the last has their sum."""
    ts = problem.inputs.ts
    last = jnp.searchsorted(ts, ts[1:], "right") - 1
    return jax.tree.map(lambda c: jax.ops.segment_sum(c, last, ts.size), cotangents)


def reverse_costate(
    problem: Problem,
    tape: Tape,
    cotangents: list[Array],
    directions: list[Inputs],
    like: Inputs,
    rank: int,
) -> Inputs:
    """The same as `costate`, with no stored states."""
    marks = jax.tree.map(lambda _: True, like)
    path = Path(problem, tape, directions, False, ())
    flow, gradient = per_lane(partial(_reverse, marks), rank)(path, cotangents)
    gradient = fit(gradient, like)
    return report(gradient, flow.status, flow.t, "costate pass", problem, reverses=True)


def _reverse(marks: Inputs, path: Path, cotangents: list[Array]) -> tuple[Flow, Inputs]:
    problem, scheme, field, ys = path.problem, path.scheme(), path.field, path.tape.ys
    (y0, _), _ = scheme.start(problem.inputs.ts[:2], problem.inputs)
    if path.directions:
        ys = tangents(problem, path.tape, path.directions)
    free, cotangents = problem.free(marks.params), like_state(path, cotangents)
    lifted = problem.with_field(
        lambda t, y, p: unpack(field(t, pack(y, t.dtype), p), y0)
    )

    def rate(t: Any, z: PyTree, _: None) -> PyTree:
        y_rate, rates = costate_rate(lifted, free, t, *z[:2])
        return y_rate, *rates

    scale = magnitude(jax.tree.map(jnp.multiply, cotangents, scheme.scales))
    of_sigma = jax.tree.map(lambda x: scale / x, scheme.scales)
    scales = scheme.scales, of_sigma, Tally(scale / typical_sizes(free, problem.dtype))
    jumps = jumps_of(problem, cotangents)
    sweep = Sweep(problem, diffrax.ODETerm(rate), from_start(y0, ys), jumps, scales)
    flow = jax.lax.while_loop(
        lambda flow: sweep.goes_on(flow, None),
        lambda flow: sweep.attempt(flow, None)[0],
        sweep.begin(path.tape, Tally(jnp.zeros(size_of(free), problem.dtype))),
    )
    _, sigma, (gradient,) = flow.z
    y0 = None if marks.y0 is None else jax.tree.leaves(sigma)[0]
    return flow, Inputs(y0, unpack(gradient, free))
