"""Version 0.1.0 wrote the files in stored/, after `first_step`, in float32."""

import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import pytest
from helpers import assert_close

from jaxhess.optim import trust_region

STORED = Path(__file__).parent / "stored"


def bowl(params):
    return jnp.sum((params["x"] - 3) ** 2)


def step(params, state):
    value, grad = jax.value_and_grad(bowl)(params)
    updates, state = trust_region().update(
        grad, state, params, value=value, grad=grad, value_fn=bowl
    )
    return optax.apply_updates(params, updates), state


def first_step():
    params = {"x": jnp.zeros(2)}
    return step(params, trust_region().init(params))


@pytest.mark.parametrize(
    "load",
    [
        lambda like: eqx.tree_deserialise_leaves(STORED / "state-0.1.0.eqx", like),
        lambda _: pickle.loads((STORED / "state-0.1.0.pickle").read_bytes()),
    ],
    ids=["equinox", "pickle"],
)
def test_an_old_state_resumes(load, float32):
    params, expected = first_step()
    state = load(trust_region().init(params))
    assert type(state) is type(expected)
    assert (state.count, state.radius, state.accepted) == (1, 4, True)
    assert_close((state.value, state.grad), (expected.value, expected.grad), 1e-6)
    assert_close(step(params, state)[0]["x"], jnp.full(2, 3.0), 1e-6)


def test_an_old_pickle_opens_before_jaxhess_is_imported():
    code = "import pickle, sys; assert pickle.load(sys.stdin.buffer).radius == 4"
    stored = (STORED / "state-0.1.0.pickle").read_bytes()
    subprocess.run(
        [sys.executable, "-W", "error", "-c", code], input=stored, check=True
    )
