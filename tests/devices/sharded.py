"""A sharded problem. As a script, it is one process of a `jax.distributed` job."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from helpers import by_odeint, network, random_layers
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxhess

BATCH = 28
Y0S = np.linspace(-1, 1, 2 * BATCH).reshape(BATCH, 2)


def problem(solve=by_odeint):
    """A loss of the weights and a batch, and 172 weights."""
    x, unravel = ravel_pytree(random_layers(2, 34, 2))

    def loss(x, y0s):
        def one(y0):
            return solve(network, y0, [0, 0.3, 0.5], unravel(x))

        return jnp.sum(jax.vmap(one)(y0s) ** 3)

    return loss, np.asarray(x)


def over_all_devices():
    return NamedSharding(Mesh(jax.devices(), "devices"), PartitionSpec("devices"))


def spread(array, sharding):
    return jax.make_array_from_callback(array.shape, sharding, lambda i: array[i])


def main(address, rank, path):
    from jax.experimental.multihost_utils import process_allgather

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        initialization_timeout=120,
    )
    # The batch is spread over the processes, and the columns within each.
    mesh = Mesh(np.reshape(jax.devices(), (2, 2)), ("batch", "columns"))
    batch, columns = (NamedSharding(mesh, PartitionSpec(n)) for n in mesh.axis_names)
    loss, x = problem()
    y0s = spread(Y0S, batch)
    assert not y0s.is_fully_addressable

    @jax.jit
    def derivatives(x, y0s):
        product = jaxhess.hvp(lambda x: loss(x, y0s), x, jnp.cos(x))
        return jaxhess.hessian(loss, sharding=columns)(x, y0s), product

    np.savez(path, *process_allgather(derivatives(x, y0s), tiled=True))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
