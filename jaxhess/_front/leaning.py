"""Let forward mode warn, as a gradient does, of a loss that leans on sunken states."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from .._rules import options


def linearised(fun: Callable[[Array], Any], point: Array, has_aux: bool = False) -> Any:
    """`jax.linearize`, for a map that will be shown its cotangent."""
    with options.changed(shows_loss=True):
        return jax.linearize(fun, point, has_aux=has_aux)


def with_atol_warning(
    result: Array, push: Callable[[Array], Array], point: Array, cotangent: Array
) -> Array:
    """Show the cotangent to the solves in the linear map `push`. They take no pass."""
    try:
        with options.changed(only_warn=True):
            [pulled] = jax.linear_transpose(push, point)(cotangent)
    except (ValueError, NotImplementedError):
        # Forward mode also works on what has no transpose, such as a `while_loop`.
        return result
    # JAX drops what no result reads. XLA then drops all of it but the warning.
    return result + jax.lax.stop_gradient(pulled).ravel()[:0].sum().astype(result.dtype)
