"""Sharded batches and columns, against the result on one device."""

import functools
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sharded
from helpers import assert_close, by_diffrax, by_odeint, network, random_layers
from jax.sharding import NamedSharding, PartitionSpec
from sharded import BATCH, Y0S, over_all_devices, problem, spread

import jaxhess


@functools.cache
def on_one_device():
    loss, x = problem()
    return np.asarray(jaxhess.hessian(loss)(x, Y0S))


def run(fn, *args):
    """The result, and what each exchange between the devices is and carries."""
    compiled = jax.jit(fn).lower(*args).compile()
    pattern = r"= (.*?) (all-\w+(?:-all)?|collective-permute|reduce-scatter)[-(]"
    exchanges = re.findall(pattern, compiled.as_text())
    return compiled(*args), exchanges


def assert_only_sums_are_exchanged(exchanges):
    assert {kind for _, kind in exchanges} == {"all-reduce"}
    shapes = " ".join(shape for shape, _ in exchanges)
    assert not re.search(rf"[\[,]({BATCH}|{BATCH // 4})[\],]", shapes)


def test_a_hessian_of_a_sharded_batch():
    loss, x = problem()
    hessian, exchanges = run(jaxhess.hessian(loss), x, spread(Y0S, over_all_devices()))
    assert_close(hessian, on_one_device(), 1e-12)
    assert_only_sums_are_exchanged(exchanges)
    # Quadrature nodes could be gathered by a sum too, but only inside the loop.
    sizes = re.findall(r"f64\[([\d,]+)\]", " ".join(shape for shape, _ in exchanges))
    assert sum(np.prod(list(map(int, s.split(",")))) for s in sizes) < 2.1 * x.size**2


def test_a_product_of_a_sharded_batch_through_diffrax():
    loss, x = problem(by_diffrax)

    def product(x, y0s):
        return jaxhess.hvp(lambda x: loss(x, y0s), x, jnp.cos(x))

    result, exchanges = run(product, x, spread(Y0S, over_all_devices()))
    assert_close(result, on_one_device() @ np.cos(x))
    assert_only_sums_are_exchanged(exchanges)


def test_under_shard_map_only_results_are_exchanged():
    (loss, x), sharding = problem(), over_all_devices()
    total = jax.shard_map(
        lambda x, y0s: jax.lax.psum(loss(x, y0s), "devices"),
        mesh=sharding.mesh,
        in_specs=(PartitionSpec(), sharding.spec),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    hessian, exchanges = run(jaxhess.hessian(total), x, spread(Y0S, sharding))
    # Neither of these folds the loss's curvature, so they agree to rounding.
    assert_close(hessian, jax.jit(jax.hessian(loss))(x, Y0S), 1e-12)
    assert len(exchanges) <= 2


def test_columns_spread_over_devices():
    loss, x = problem()
    hessian = jaxhess.hessian(loss, sharding=over_all_devices())(x, Y0S)
    assert_close(hessian, on_one_device(), 1e-12)
    shapes = [shard.data.shape for shard in hessian.addressable_shards]
    assert shapes == [(x.size, x.size // 4)] * 4


@pytest.mark.parametrize("size", [1, 3, 13])
def test_columns_that_do_not_divide_evenly_in_chunks_on_any_mesh(size):
    def fun(x):
        return jnp.sin(x["a"] @ jnp.arange(size, dtype=float)) * x["b"] ** 3

    mesh = jax.make_mesh((2, 2), ("i", "j"))
    sharding = NamedSharding(mesh, PartitionSpec(("i", "j")))
    x = {"a": jnp.ones(size), "b": 2.0}
    hessian = jaxhess.hessian(fun, chunk_size=3, sharding=sharding)(x)
    assert_close(hessian, jax.jit(jax.hessian(fun))(x))


@pytest.mark.parametrize(
    ("solve", "how"),
    [(by_diffrax, "batch"), (by_odeint, "closure"), (by_odeint, "columns")],
)
def test_a_failure_is_logged_and_leaves_no_device_waiting(solve, how, caplog):
    def total(y0s):
        return jax.vmap(lambda y0: solve(lambda y, t: y**2, y0, [0.0, 1.0]))(y0s).sum()

    y0s, sharding = np.array([0.1, 0.2, 0.3, 2.0]), over_all_devices()
    batch = spread(y0s, sharding)
    compute = {
        "batch": lambda: jax.jit(total)(batch),
        "closure": jax.jit(lambda: total(batch)),
        "columns": lambda: jaxhess.hessian(total, sharding=sharding)(y0s)[3, 3],
    }
    assert np.isnan(compute[how]())
    assert "the forward solve met" in caplog.text


def test_meshes_that_cannot_work_are_explained():
    layers = random_layers(2, 2)
    ends = jax.vmap(lambda y0: by_odeint(network, y0, [0.0, 1.0], layers))
    explicit = NamedSharding(jax.make_mesh((4,), ("i",)), PartitionSpec("i"))
    with pytest.raises(ValueError, match=r"Use `jax.sharding.Mesh"):
        jax.jit(ends)(spread(Y0S, explicit))
    mesh, spec = over_all_devices().mesh, PartitionSpec("devices")
    with pytest.raises((TypeError, ValueError), match="check_vma=False"):
        jax.jit(jax.shard_map(ends, mesh=mesh, in_specs=spec, out_specs=spec))(Y0S)
    with pytest.raises(ValueError, match="one axis of columns"):
        jaxhess.hessian(jnp.sum, sharding=mesh)


def test_two_processes_on_loopback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy must not come between the two.
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env["PYTHONPATH"] = str(Path(__file__).parents[1])
    paths = [tmp_path / f"{rank}.npz" for rank in range(2)]
    processes = [
        subprocess.Popen(
            [sys.executable, sharded.__file__, address, str(i), path], env=env
        )
        for i, path in enumerate(paths)
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    expected = on_one_device()
    for path in paths:
        with np.load(path) as saved:
            assert_close(saved["arr_0"], expected, 1e-12)
            assert_close(saved["arr_1"], expected @ np.cos(problem()[1]))
