"""Meshes of devices: spread columns over one, and explain those that cannot work."""

import contextlib
import math
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree


def column_sharding(sharding: NamedSharding | None) -> NamedSharding | None:
    """The same sharding of a vector, on a mesh whose axes are all automatic."""
    if sharding is None:
        return None
    if not (
        isinstance(sharding, NamedSharding)
        and isinstance(sharding.mesh, Mesh)
        and len(sharding.spec) == 1
        and sharding.spec[0]
    ):
        raise ValueError(
            "`sharding` must say how to split the one axis of columns, as "
            f'`NamedSharding(mesh, PartitionSpec("columns"))` does. Got {sharding!r}.'
        )
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    return NamedSharding(mesh, sharding.spec)


def on_each_device(
    columns: Callable[[Int[Array, " count"]], Array], size: int, sharding: NamedSharding
) -> Array:
    """`columns(arange(size))`, with each device computing only its own."""
    names = jax.tree.leaves(sharding.spec[0])
    devices = math.prod(sharding.mesh.shape[name] for name in names)
    indices = jnp.arange(size + -size % devices).reshape(devices, -1) % size
    # An axis of its own, so that no loop over chunks runs along the sharded one.
    shares = jax.vmap(columns)(jax.lax.with_sharding_constraint(indices, sharding))
    return jax.lax.collapse(jax.lax.with_sharding_constraint(shares, sharding), 0, 2)[
        :size
    ]


def replicated(x: Array, sharding: NamedSharding) -> Array:
    """Tells the solves that depend on `x` which devices they run on."""
    everywhere = NamedSharding(sharding.mesh, PartitionSpec())
    return jax.lax.with_sharding_constraint(x, everywhere)


def by_columns(hessian: Array, sharding: NamedSharding) -> Array:
    spec = PartitionSpec(None, None, *sharding.spec)
    return jax.lax.with_sharding_constraint(hessian, NamedSharding(sharding.mesh, spec))


@contextlib.contextmanager
def mesh_advice(*inputs: PyTree) -> Iterator[None]:
    """Add the remedy to an error that comes of JAX's typing of shardings."""
    try:
        yield
    except (TypeError, ValueError) as error:
        types = list(map(jax.typeof, filter(eqx.is_array, jax.tree.leaves(inputs))))
        if any(x.sharding.mesh.explicit_axes for x in types):
            error.add_note(
                "jaxhess: solves cannot be sharded over explicit mesh axes, which are "
                "`jax.make_mesh`'s default. Use `jax.sharding.Mesh(devices, names)`."
            )
        elif any(x.manual_axis_type.varying for x in types):
            error.add_note("jaxhess: pass `check_vma=False` to `jax.shard_map`.")
        raise
