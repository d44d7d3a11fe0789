"""One step against diffrax's own, and the products inside a stage."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import assert_close

from jaxhess._passes.blocks import Blocks, Tally, Tangents
from jaxhess._passes.contractions import without_transposes
from jaxhess._passes.implicit import Newton
from jaxhess._passes.scheme import Scheme, Span
from jaxhess._problem.flatten import pack, unpack
from jaxhess._problem.stepping import make_stepping

rng = np.random.default_rng(0)


@pytest.mark.parametrize(
    "name", ["Midpoint", "Bosh3", "Tsit5", "Dopri5", "Dopri8", "Kvaerno3", "Kvaerno5"]
)
def test_a_step_is_that_of_diffrax(name):
    def rate(t, z, _):
        return jnp.sin(t) - z * z[::-1]

    solver, z = getattr(diffrax, name)(), jnp.array([1.0, 0.5])
    tight = diffrax.PIDController(1e-12, 1e-12)

    @jax.jit
    def ours():
        options = {"direction": 1, "first_dt": 0, "max_steps": 1}
        scheme = Scheme(make_stepping(solver, tight, z, z.dtype, **options), False)
        span = Span(rate, lambda theta: (1 + theta / 16, ()), jnp.array(1 / 16))
        newton = Newton(Blocks(z), jnp.full(2, 1e-13), False)
        trial = scheme.step(span, z, 0 * z, jnp.array(True), lambda: newton)
        return trial.z1, scheme.interpolate(1.0, 17 / 16, trial.dense, jnp.array(1.02))

    steps = diffrax.StepTo([1.0, 17 / 16])
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver_options = {"root_finder": optx.Newton(1e-12, 1e-12)}
    else:
        solver_options = {}
    stock = diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        type(solver)(**solver_options),
        1.0,
        17 / 16,
        None,
        z,
        saveat=diffrax.SaveAt(ts=[1.02], t1=True),
        stepsize_controller=steps,
    )
    assert_close(ours(), (stock.ys[1], stock.ys[0]), 1e-11)


def test_newton_systems_are_solved_through_their_blocks():
    a, b = rng.normal(size=(3, 3)), rng.normal(size=(4, 3))
    like = (jnp.zeros(3), Tangents(jnp.zeros((3, 2))), Tally(jnp.zeros(4)))

    def rate(z):
        y, (s,), _ = unpack(z, like)
        return pack((a @ y, a @ s, b @ y), z.dtype)

    z, r = rng.normal(size=(2, 13))
    solution = jax.jit(lambda z, r: Blocks(like).linearise(0.3, rate, z)[1](r))(z, r)
    assert_close(solution - 0.3 * rate(solution), r, 1e-13)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("tensor_first", [True, False])
def test_a_contraction_of_any_axis(axis, tensor_first):
    def contract(tensor, v):
        if tensor_first:
            return jnp.tensordot(tensor, v, (axis, 0))
        return jnp.tensordot(v, tensor, (0, axis))

    tensor = jnp.array(rng.normal(size=(5, 6, 7)))
    v = jnp.array(rng.normal(size=tensor.shape[axis]))
    expected = np.tensordot(tensor, v, (axis, 0))
    assert_close(without_transposes(contract)(tensor, v), expected, 1e-14)
