import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from jaxhess._tracing.contractions import without_transposes

rng = np.random.default_rng(0)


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
