"""The tools' default options for `odeint`."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jax.typing import DTypeLike


def tight_options(dtype: DTypeLike) -> dict[str, Any]:
    tolerance = 1e-12 if dtype == jnp.float64 else 1e-6
    return {"rtol": tolerance, "atol": tolerance, "solver": diffrax.Dopri8()}
