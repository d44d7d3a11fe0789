"""The Hessian's error against the tolerance, on problems with closed forms."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from markup import power, table

import jaxhess

TOLERANCES = [1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12]


class Case(NamedTuple):
    """The function x ↦ y(end)[-1]², for y' = field(y, t, x) from start(x)."""

    field: Callable[[Array, Array, Array], Array]
    start: Callable[[Array], Array]
    end: float
    exact: Callable[[Array], Array]
    x: list[float]
    solver: diffrax.AbstractSolver = diffrax.Dopri5()


def _tracking(x: Array) -> Array:
    k, theta = x
    return theta**2 * (k**2 * jnp.cos(1.0) + k * jnp.sin(1.0)) / (k**2 + 1)


CASES = {
    "Logistic growth": Case(
        lambda y, t, x: x[1] * y * (1 - y),
        lambda x: x[:1],
        3.0,
        lambda x: 1 / (1 + (1 / x[0] - 1) * jnp.exp(-3 * x[1])),
        [0.1, 1.3],
    ),
    "From an equilibrium": Case(
        lambda y, t, x: x[1] * (y - 1) + (y - 1) ** 2,
        lambda x: x[:1],
        1.0,
        lambda x: (
            1 + x[1] * (x[0] - 1) / ((x[1] + x[0] - 1) * jnp.exp(-x[1]) - (x[0] - 1))
        ),
        [1.0, 1.0],
    ),
    "Parameters of 1e-6 and 1e6": Case(
        lambda y, t, x: -x[0] * x[1] * y**2,
        lambda x: x[2:],
        2.0,
        lambda x: x[2] / (1 + 2 * x[0] * x[1] * x[2]),
        [1e-6, 1e6, 1.0],
    ),
    "Contracting at rate 50": Case(
        lambda y, t, x: -x[0] * (y - x[1] ** 2 * jnp.cos(t)),
        lambda x: jnp.zeros(1),
        1.0,
        _tracking,
        [50.0, 0.7],
    ),
}
CASES["Stiff at rate 1e5, Kvaerno5"] = CASES["Contracting at rate 50"]._replace(
    x=[1e5, 0.7], solver=diffrax.Kvaerno5()
)


def loss(case: Case, states: str, x: Array, tol: float) -> Array:
    options = {"rtol": tol, "atol": tol, "solver": case.solver, "states": states}
    ys = jaxhess.odeint(case.field, case.start(x), [0.0, case.end], x, **options)
    return ys[-1, -1] ** 2


def errors(case: Case, states: str) -> list[float]:
    """In units of x, so that entries for small and for large inputs count alike."""
    x, ours = jnp.array(case.x), jaxhess.hessian(partial(loss, case, states))
    units = np.outer(x, x)
    exact = units * jax.hessian(lambda x: case.exact(x) ** 2)(x)
    misses = [np.abs(units * ours(x, tol) - exact).max() for tol in TOLERANCES]
    return [float(miss / np.abs(exact).max()) for miss in misses]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [
        [name, passes, *map(power, errors(case, states))]
        for name, case in CASES.items()
        for states, passes in [("auto", "forward"), ("stored", "backward")]
    ]
    print(table(["Problem", "Passes", *map(power, TOLERANCES)], rows))


if __name__ == "__main__":
    main()
