import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import both_solves, by_diffrax, by_odeint

import jaxhess


@both_solves
def test_it_reaches_a_solve_that_is_compiled_already(solve):
    cap = {"max_steps" if solve is by_diffrax else "mxstep": 12}

    @jax.jit
    def end(y0):
        return solve(lambda y, t: y**2, y0, [0.0, 1.0], tol=1e-4, **cap)[-1]

    loose = abs(end(0.8) - 4)
    with jaxhess.override(throw=False), jaxhess.override(tolerance_factor=1e-5):
        assert abs(end(0.8) - 4) < min(loose / 1e3, 1e-6)
        assert np.isnan(end(2.0))
    with pytest.raises((RuntimeError, ValueError), match="forward solve"):
        end(2.0).block_until_ready()


def test_without_throwing_times_out_of_order_give_nan():
    with jaxhess.override(throw=False):
        ys = by_odeint(lambda y, t: -y, 1.0, jnp.array([0.0, 2.0, 1.0]))
    assert np.isnan(ys[1:]).all()


@pytest.mark.parametrize("factor", [0, -1, np.nan, "tight"])
def test_a_bad_factor_is_refused(factor):
    with pytest.raises(ValueError, match="positive number"):
        jaxhess.override(tolerance_factor=factor).__enter__()
