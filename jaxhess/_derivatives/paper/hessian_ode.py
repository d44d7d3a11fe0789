"""The Hessian ODE, extended to parameters and to many output times.

For Ψ = Σₖ cₖ·y(tₖ), the costate σ and the blocks of Ψ's Hessian at time t obey

    σ'    = −σF_y
    h_yy' = −F_yᵀh_yy − h_yy F_y − σ·F_yy
    h_yθ' = −F_yᵀh_yθ − h_yy F_θ − σ·F_yθ
    h_θθ' = −F_θᵀh_yθ − h_yθᵀF_θ − σ·F_θθ

Nothing depends on h_θθ, so it is summed over the accepted steps' stages. The state
carries only its product with one fixed vector, which puts it under error control.
"""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._problem.flatten import pack, unpack
from ..._problem.problem import Inputs, Problem
from ..._solve.batches import batch_shape, per_lane, spread
from ..._solve.failures import OK, fail_if, report
from ..._solve.replay import Path, backwards
from ..._solve.tape import Tape
from ..._solve.tolerances import magnitude, probe_direction, typical_sizes
from ..._solve.windows import Window
from ..._tracing.contractions import matmul
from ..._tracing.jacobian import jacobian
from ..directions import Request
from ..parameter_block import Nodes, choose_sum
from .flows import Flow, stand_in
from .reversal import Sweep, costate_rate, from_start, jumps_of


def hessian_rate(
    problem: Problem,
    free: PyTree,
    flow_curvature: bool,
    t: Array,
    z: PyTree,
    stored: Array | None,
) -> PyTree:
    """y' unless y is `stored`, and the right-hand sides above for `free` parameters."""
    y, sigma, h_yy, h_ytheta, _ = z
    y = y if stored is None else stored
    (y_rate, _), slopes = jacobian(
        lambda y: costate_rate(problem, free, t, y, sigma), y
    )
    f_y_transposed, (minus_sigma_f_yy, (minus_sigma_f_ytheta,)) = slopes
    _, pull = jax.vjp(lambda free: problem.rate_at(t, y, free), free)
    h_yy_f_theta = jax.vmap(lambda row: pack(pull(row), y.dtype))(h_yy)
    transport = matmul(f_y_transposed, h_yy)
    return (
        y_rate if stored is None else None,
        -matmul(f_y_transposed, sigma[:, None])[:, 0],
        (minus_sigma_f_yy if flow_curvature else 0) - transport - transport.T,
        minus_sigma_f_ytheta - matmul(f_y_transposed, h_ytheta) - h_yy_f_theta,
        probe_rate(problem, free, t, y, sigma, h_ytheta),
    )


def probe_rate(
    problem: Problem, free: PyTree, t: Array, y: Array, sigma: Array, h_ytheta: Array
) -> Float[Array, " free"]:
    """h_θθ' times the probe's direction."""
    probe = probe_direction(free, y.dtype, 0)

    def rates(free: PyTree, sigma: Array) -> tuple[Array, Array]:
        y_rate, (_, gradient_rate) = costate_rate(problem, free, t, y, sigma)
        return y_rate, gradient_rate.total

    direction = unpack(probe, free), h_ytheta @ probe
    _, (f_theta_probe, change) = jax.jvp(rates, (free, sigma), direction)
    return change - matmul(f_theta_probe[None], h_ytheta)[0]


def hessian_ode_products(
    problem: Problem,
    tape: Tape,
    cotangents: Array,
    request: Request,
    flow_curvature: bool,
) -> Inputs:
    """Solve the Hessian ODE in every lane, and multiply."""
    rank, lanes = request.rank, (problem, tape, cotangents)
    shape = batch_shape(lanes, rank)
    sweep_of = partial(_sweep, request.marks, flow_curvature)
    summer = choose_sum(problem, shape, stand_in(problem).b.size, request)

    def begin(lane: PyTree) -> Flow:
        sweep = sweep_of(*lane)
        return sweep.begin(lane[1], *map(jnp.zeros_like, sweep.scales[2:]))

    def attempt(lane: PyTree, flow: Flow, window: Window | None) -> tuple[Flow, Nodes]:
        flow, (weights, ts, ys, zs) = sweep_of(*lane).attempt(flow, window)
        return flow, Nodes(-weights, ts, ys, zs[1], zs[3])

    def cross(window: Window | None, carry: PyTree) -> PyTree:
        def goes_on(carry: PyTree) -> Array:
            live = per_lane(lambda lane, *rest: sweep_of(*lane).goes_on(*rest), rank)
            return live(lanes, carry[0], window).any()

        def move(carry: PyTree) -> PyTree:
            flow, nodes = spread(
                per_lane(attempt, rank)(lanes, carry[0], window), shape
            )
            return flow, summer.add(carry[1], nodes, ~goes_on((flow,)))

        return jax.lax.while_loop(goes_on, move, carry)

    start = spread(per_lane(begin, rank)(lanes), shape), summer.zero()
    if problem.states == "reverse":
        (flow, total), status = cross(None, start), OK
    else:
        (flow, total), status, _ = backwards(
            Path(problem, tape, [], False, ()), rank, cross, start
        )
    products = request.with_state_blocks(problem, flow.z[2:4], summer.finish(total))
    status, reverses = fail_if(flow.status, True, status), problem.states == "reverse"
    return report(products, status, flow.t, "Hessian pass", problem, reverses)


def _sweep(
    marks: PyTree, flow_curvature: bool, problem: Problem, tape: Tape, cotangents: Array
) -> Sweep:
    """Ψ is linear in the outputs, so the h blocks start at zero and never jump."""
    free, scale = problem.free(marks), magnitude(cotangents)
    term = diffrax.ODETerm(
        jax.jit(partial(hessian_rate, problem, free, flow_curvature))
    )
    of_y = jnp.tile(
        scale / typical_sizes(abs(tape.ys).max(0), problem.dtype), (tape.ys.shape[1], 1)
    )
    of_theta = scale / typical_sizes(free, problem.dtype)
    reverses = 1 if problem.states == "reverse" else None
    scales = reverses, scale, of_y, jnp.tile(of_theta, (len(of_y), 1)), of_theta
    ys = from_start(problem.inputs.y0, tape.ys)
    return Sweep(problem, term, ys, jumps_of(problem, cotangents), scales)
