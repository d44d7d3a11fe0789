"""What jaxhess makes of a draw. It sees the problem only in the draw's units."""

import contextlib
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .compiling import compiled
from .draws import draw_of, in_units
from .losses import CONTEXTS, FREE
from .mishaps import MISHAPS
from .routes import PATHS, ROUTES


def subject(program):
    """The program, compiled, as a function of the seed."""
    derive, batched = partial(_derivative, program), program.context == "vmap outside"

    def arguments(seed, change=lambda draw: draw):
        members = [change(draw_of(program, seed, member)) for member in (1, 0)]
        if not batched:
            return members[1]
        return jax.tree.map(lambda *xs: np.stack(xs), *members)

    def last_of_batch(draws):
        return jax.vmap(derive)(draws)[-1]

    with patched(PATHS[program.path]):
        fn = last_of_batch if batched else derive
        executable = compiled(fn, arguments(0), program.compiler)

    def run(seed, *change):
        result = executable(arguments(seed, *change))
        jax.effects_barrier()
        return result

    return run


@contextlib.contextmanager
def patched(changes):
    """Replace names inside jaxhess. JAX's caches would not notice, so they go."""
    with contextlib.ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(mock.patch(f"jaxhess.{name}", value))
        if changes:
            jax.clear_caches()
            stack.callback(jax.clear_caches)
        yield


def _derivative(program, draw):
    route = ROUTES[program.route]

    def free(inputs):
        return [getattr(inputs, name) for name in FREE[program.free]]

    x, unravel = ravel_pytree(free(draw.inputs))
    units, v = jnp.hstack(free(draw.units)), jnp.hstack(free(draw.direction))

    def loss(scaled):
        moved = dict(zip(FREE[program.free], unravel(scaled / units), strict=True))
        solve = partial(in_units, MISHAPS[program.mishap], program, draw)
        return CONTEXTS[program.context](
            solve, draw.inputs._replace(**moved), draw.lanes
        )

    result = route.derive(loss, x * units, v * units)
    for axis in range(result.ndim):
        result *= jnp.expand_dims(units, np.delete(range(result.ndim), axis).tolist())
    return result
