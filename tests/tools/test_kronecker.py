import itertools
import pickle

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from helpers import assert_close, loosely_promoted
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxhess
from jaxhess._tracing.weights import find_layers
from jaxhess.optim import kronecker

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)


def layers_of(loss, model):
    """Each weight's shape, with its bias's shape and the axis of its inputs."""
    free, rest = eqx.partition(model, eqx.is_inexact_array)
    leaves, tree = jax.tree.flatten(free)
    with loosely_promoted():
        found = find_layers(
            lambda x: loss(eqx.combine(tree.unflatten(x), rest)), leaves
        )
    return {
        leaves[i].shape: bias and (leaves[bias.leaf].shape, bias.axis)
        for i, bias in found.items()
    }


def flow(field, y0, **options):
    return jaxhess.odeint(lambda y, t: field(y), y0, [0.0, 1.0], **options)[-1]


def test_it_finds_equinoxs_layers_inside_a_solve_and_outside():
    model = (
        eqx.nn.Conv2d(1, 2, 3, key=KEY),
        eqx.nn.MLP(8, 8, 5, 1, jnp.tanh, key=KEY),
        eqx.nn.Linear(8, 3, use_bias=False, key=KEY),
        eqx.nn.Embedding(7, 3, key=KEY),
    )

    def loss(model):
        stem, field, head, table = model
        each = lambda image: head(flow(field, stem(image).ravel())) @ table(2)  # noqa: E731
        return jax.vmap(each)(jnp.ones((4, 1, 4, 4))).sum()

    expected = {(2, 1, 3, 3): None, (5, 8): ((5,), 1), (8, 5): ((8,), 1), (3, 8): None}
    assert layers_of(loss, model) == expected


def test_it_finds_flaxs_layers_in_diffeqsolve():
    field = nn.Sequential([nn.Conv(3, (2,)), jnp.tanh, nn.Dense(2)])
    y0 = jnp.ones((1, 6, 2))
    head = nnx.Linear(2, 7, rngs=nnx.Rngs(0))
    graph, state = nnx.split(head)

    def loss(model):
        term = diffrax.ODETerm(lambda t, y, _: field.apply(model[0], y))
        solution = diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, 1, 0.5, y0, adjoint=jaxhess.HessianAdjoint()
        )
        return nnx.merge(graph, model[1])(solution.ys).sum()

    with loosely_promoted():
        model = field.init(KEY, y0), state
    expected = {(2, 2, 3): None, (3, 2): ((2,), 0), (2, 7): ((7,), 0)}
    assert layers_of(loss, model) == expected


def test_it_finds_layers_that_are_written_by_hand():
    shapes = {
        "a": (3, 4),
        "b": 3,
        "c": (5, 3),
        "d": 5,
        "stack": (2, 5, 5),
        "gain": (6, 5),
    }

    def loss(p):
        x = jnp.tanh(p["b"] + jnp.ones((6, 4)) @ p["a"].T)
        x = jnp.einsum("oi,bi->bo", p["c"], x) + p["d"].reshape(1, -1)
        x, _ = jax.lax.scan(lambda x, w: (jnp.tanh(x @ w), None), x, p["stack"])
        return jnp.sum(p["gain"] * x)

    expected = {(3, 4): ((3,), 1), (5, 3): ((5,), 1), (2, 5, 5): None}
    assert layers_of(loss, {k: jnp.ones(x) for k, x in shapes.items()}) == expected


def test_the_factors_give_the_dense_fisher_matrix_where_that_is_a_product():
    """So it is if every input meets every cotangent, as through a linear solve."""
    inputs, targets = RANDOM.normal(size=(5, 3)), RANDOM.normal(size=(4, 2))
    pairs = tuple(map(np.array, zip(*itertools.product(inputs, targets), strict=True)))
    layer, optimiser = (jnp.ones((2, 3)), jnp.ones(2)), kronecker(0.0, refresh=20)

    def loss(layer, pair):
        field = lambda y: layer[0] @ pair[0] + layer[1] - y  # noqa: E731
        return pair[1] @ flow(field, jnp.zeros(2))

    def step(state, pair):
        grad = jax.grad(loss)(layer, pair)
        return optimiser.update(grad, state, layer, value_fn=loss, pair=pair)[1], None

    block = jax.lax.scan(step, optimiser.init(layer), pairs)[0].blocks[0]
    rows = np.array([np.kron([*d, 0], [*a, 1]) for a, d in zip(*pairs, strict=True)])
    rows *= 1 - np.exp(-1)
    fisher = rows.T * 0.98 ** np.arange(20)[::-1] @ rows
    assert_close(np.kron(*block.factors) / np.trace(block.factors[0]), fisher, 1e-7)
    basis = np.kron(*block.bases)
    turned = basis.T @ fisher @ basis
    assert_close(turned, np.diag(np.diag(turned)), 1e-7)


def train(optimiser, loss, params, batches):
    def step(carry, batch):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params, batch)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, batch=batch
        )
        return (optax.apply_updates(params, updates), state), value

    return jax.jit(lambda x: jax.lax.scan(step, (params, optimiser.init(params)), x))(
        batches
    )


@loosely_promoted()
def test_it_undoes_correlated_inputs_that_slow_adam_down(float32):
    mixing = (
        np.geomspace(1, 0.01, 8)[:, None] * np.linalg.qr(RANDOM.normal(size=(8, 8)))[0]
    )
    batches = jnp.array(RANDOM.normal(size=(300, 32, 8)) @ mixing + 1)
    truth = jnp.array(RANDOM.normal(size=(8, 3)))

    def loss(layer, batch):
        return jnp.mean(
            (batch @ layer["w"] + layer["b"][None] - batch @ truth - 1) ** 2
        )

    layer, rate = (
        {"w": jnp.zeros((8, 3)), "b": jnp.zeros(3)},
        optax.linear_schedule(0.1, 0, 300),
    )
    ours, adams = (
        train(optax.with_extra_args_support(make(rate)), loss, layer, batches)[1][-1]
        for make in (kronecker, optax.adam)
    )
    assert ours < adams / 1000


def test_a_parameter_of_no_layer_takes_a_diagonal_step():
    def loss(x, batch):
        return jnp.sum(batch * x)

    slopes = jnp.array([[[3.0, -0.5], [2.0, 1.0]]])
    optimiser = kronecker(0.1, damping=1e-12, weight_decay=0.5)
    (x, _), _ = train(optimiser, loss, jnp.ones((2, 2)), slopes)
    assert_close(x, 1 - 0.1 * (2 * np.sign(slopes[0]) + 0.5), 1e-9)


def test_it_halts_where_a_batch_opposes_the_mean_and_coasts_where_it_is_silent():
    slopes = jnp.array([[1.0, 1.0, 1.0], [1.0, -0.1, 0.0]])
    optimiser = kronecker(0.1, b1=0.5, b2=0.5, damping=1e-12)
    (x, _), _ = train(optimiser, lambda x, batch: x @ batch, jnp.zeros(3), slopes)
    # After the first step of 0.2, the third mean and mean square are both a third.
    assert_close(x, -0.2 - 0.1 * np.array([2, 0, 3**-0.5]), 1e-9)


def test_a_sharded_batch_with_clipping_skips_a_failed_solve(float32):
    def loss(w, batch):
        def end(y0):
            return flow(lambda y: y**2 + w @ y, y0, rtol=1e-4, atol=1e-4, throw=False)

        return jnp.mean(jax.vmap(end)(batch) ** 2)

    batches = jnp.array(RANDOM.uniform(0, 0.3, (4, 8, 2))).at[1, 5].set(9.0)
    optimiser = optax.chain(
        optax.clip_by_global_norm(0.01),
        kronecker(optax.linear_schedule(0.1, 0, 5), weight_decay=0.1),
    )
    spread = NamedSharding(
        Mesh(jax.devices(), "devices"), PartitionSpec(None, "devices")
    )
    w = jnp.zeros((2, 2))
    (found, state), values = train(optimiser, loss, w, jax.device_put(batches, spread))
    (expected, _), _ = train(optimiser, loss, w, batches[np.array([0, 2, 3])])
    assert np.isnan(values[1])
    assert (state[1].count, state[1].skipped) == (3, 1)
    assert_close(found, expected, 1e-2)


def test_a_saved_state_resumes(tmp_path):
    network, optimiser = eqx.nn.MLP(2, 2, 3, 1, jnp.tanh, key=KEY), kronecker(0.1)

    def loss(network):
        return jnp.sum(network(jnp.ones(2)) ** 2)

    def step(state):
        return optimiser.update(
            eqx.filter_grad(loss)(network), state, network, value_fn=loss
        )

    _, state = step(optimiser.init(network))
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", state)
    loaded = eqx.tree_deserialise_leaves(
        tmp_path / "state.eqx", optimiser.init(network)
    )
    for other in (loaded, pickle.loads(pickle.dumps(state))):
        assert eqx.tree_equal(step(other), step(state))


def test_bad_input_is_named():
    for options in ({"b1": 1}, {"damping": 0}, {"refresh": 0.5}, {"weight_decay": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            kronecker(0.1, **options)
    x, optimiser = jnp.ones(2), kronecker(0.1)
    with pytest.raises(ValueError, match="value_fn=loss"):
        optimiser.update(x, optimiser.init(x), x)


def test_it_trains_a_part_of_the_parameters_as_if_the_rest_were_constants():
    def loss(x):
        return jnp.sum((x["out"] @ jnp.tanh(x["w"] @ np.arange(3.0) + x["b"])) ** 2)

    x = {"w": RANDOM.normal(size=(2, 3)), "b": np.ones(2), "out": np.eye(2)}
    rules = {"train": kronecker(0.1), "hold": optax.set_to_zero()}
    labels = {"w": "train", "b": "train", "out": "hold"}

    def first_step(optimiser, loss, x):
        value, grad = jax.value_and_grad(loss)(x)
        state = optimiser.init(x)
        extras = {"value": value, "grad": grad, "value_fn": loss}
        return optimiser.update(grad, state, x, **extras)[0]

    found = first_step(optax.partition(rules, labels), loss, x)
    part = {"w": x["w"], "b": x["b"]}
    expected = first_step(kronecker(0.1), lambda part: loss(x | part), part)
    assert_close(found, expected | {"out": np.zeros((2, 2))})
    rules["train"] = jaxhess.optim.trust_region()
    with pytest.raises(ValueError, match="close over the others"):
        first_step(optax.partition(rules, labels), loss, x)
