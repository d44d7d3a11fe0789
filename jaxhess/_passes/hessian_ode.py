"""The Hessian ODE, extended to parameters and to many output times.

For Ψ = Σₖ cₖ·y(tₖ), the costate σ and the blocks of Ψ's Hessian at time t obey

    σ'    = −σF_y
    h_yy' = −F_yᵀh_yy − h_yy F_y − σ·F_yy
    h_yθ' = −F_yᵀh_yθ − h_yy F_θ − σ·F_yθ
    h_θθ' = −F_θᵀh_yθ − h_yθᵀF_θ − σ·F_θθ

Nothing depends on h_θθ, so it is left to `quadrature`. The state carries only its
product with one fixed vector, the probe, which puts that block under error control.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._problem.flatten import pack, size_of, unpack
from .._problem.problem import Problem
from .backward import Sweep
from .contractions import matmul
from .costate import costate_rate
from .jacobian import jacobian
from .quadrature import Integrand
from .scales import magnitude, probe_direction, typical_sizes


def hessian_rate(
    problem: Problem, free: PyTree, flow_curvature: bool, t: Array, y: Array, z: PyTree
) -> tuple[Array, PyTree]:
    """y', and the right-hand sides above for the parameters in `free`."""
    sigma, h_yy, h_ytheta, _ = z
    (y_rate, _), slopes = jacobian(
        lambda y: costate_rate(problem, free, t, y, sigma), y
    )
    f_y_transposed, (minus_sigma_f_yy, (minus_sigma_f_ytheta,)) = slopes
    _, pull = jax.vjp(lambda free: problem.rate_at(t, y, free), free)
    h_yy_f_theta = jax.vmap(lambda row: pack(pull(row), y.dtype))(h_yy)
    transport = matmul(f_y_transposed, h_yy)
    return y_rate, (
        -matmul(f_y_transposed, sigma[:, None])[:, 0],
        (minus_sigma_f_yy if flow_curvature else 0) - transport - transport.T,
        minus_sigma_f_ytheta - matmul(f_y_transposed, h_ytheta) - h_yy_f_theta,
        probe_rate(problem, free, t, y, sigma, h_ytheta),
    )


def potential(
    problem: Problem, shift: PyTree, t: Array, y: Array, sigma: Array, h_ytheta: Array
) -> Float[Array, ""]:
    """(σ + h_yθ δ)·F(t, y, θ + δ), whose Hessian in the shift δ, at 0, is −h_θθ'."""
    moved = jax.tree.map(jnp.add, problem.free(shift), shift)
    weight = sigma + h_ytheta @ pack(shift, y.dtype)
    return weight @ problem.rate_at(t, y, moved)


def contract(matrix: PyTree, vector: PyTree) -> Array | int:
    """The product of a matrix, split leaf by leaf along its last axes, and a pytree."""
    terms = jax.tree.map(lambda m, v: jnp.tensordot(m, v, v.ndim), matrix, vector)
    return sum(jax.tree.leaves(terms))


def probe_rate(
    problem: Problem, free: PyTree, t: Array, y: Array, sigma: Array, h_ytheta: Array
) -> Float[Array, " free"]:
    """h_θθ' times the probe's direction."""
    probe = probe_direction(free, y.dtype)

    def rates(free: PyTree, sigma: Array) -> tuple[Array, Array]:
        y_rate, (_, gradient_rate) = costate_rate(problem, free, t, y, sigma)
        return y_rate, gradient_rate.total

    direction = unpack(probe, free), h_ytheta @ probe
    _, (f_theta_probe, change) = jax.jvp(rates, (free, sigma), direction)
    return change - matmul(f_theta_probe[None], h_ytheta)[0]


def hessian_integrand(
    problem: Problem, free: PyTree, ys: Array, cotangents: Array, flow_curvature: bool
) -> Integrand:
    """Ψ is linear in the outputs, so the h blocks start at zero and never jump."""
    dim, size, scale = ys.shape[-1], size_of(free), magnitude(cotangents)
    rest = tuple(jnp.zeros(s, ys.dtype) for s in [(dim, dim), (dim, size), (size,)])
    rate = partial(hessian_rate, problem, free, flow_curvature)
    of_y = typical_sizes(jnp.abs(ys).max(0), ys.dtype)
    of_theta = typical_sizes(free, ys.dtype)
    weights = (of_y[:, None], of_theta, of_theta)
    return Integrand(
        Sweep(problem, ys, cotangents / scale, rate, rest, weights),
        lambda z: (z[0], z[2]),
        partial(probe_rate, problem, free),
        of_theta,
        scale,
    )
