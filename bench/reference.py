"""What stock diffrax says of a case: its derivatives, and how many steps it takes."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from cache import cached
from cases import CASES
from jaxtyping import Array, PyTree
from solves import by_forward_mode, in_leaps, in_one_solve
from workloads import Workload

TIGHTEST = 1e-13


class Census(NamedTuple):
    """The counts are of steps tried, on the trajectory that needs the most."""

    inputs: int
    tolerance: float
    adaptive: bool
    steps: int
    accepted_steps: int
    interval_steps: int


def probes(size: int) -> np.ndarray:
    """The random directions along which results are compared with the reference."""
    return np.random.default_rng(1).normal(size=(6, size))


def exact(case: str, order: int) -> np.ndarray:
    """The derivative along the probes. With fixed steps, it is that of those steps."""

    def compute() -> np.ndarray:
        w = CASES[case]()._replace(tolerance=TIGHTEST)

        def along(weights: Array, directions: Array, data: PyTree) -> Array:
            return w.loss(by_forward_mode, w.x + weights @ directions, data)

        derivative, directions = along, probes(w.x.size)
        for _ in range(order):
            derivative = jax.jacfwd(derivative)
        origin = np.zeros(len(directions))
        return np.asarray(jax.jit(derivative)(origin, directions, w.data))

    return cached(f"{case}, order {order}", compute)


def census(case: str) -> Census:
    def compute() -> Census:
        w = CASES[case]()._replace(max_steps=4096, max_interval_steps=4096)
        whole, parts = (
            jax.jit(partial(w.solved, solve))(w.x, w.data).stats
            for solve in (in_one_solve, in_leaps)
        )
        counts = whole["num_steps"], whole["num_accepted_steps"], parts["num_steps"]
        most = (int(np.max(count)) for count in counts)
        return Census(w.x.size, w.tolerance, w.fixed_step is None, *most)

    return cached(f"{case}, census", compute)


def tightly_capped(case: str) -> Workload:
    """Stock diffrax pays for its cap, so it gets one with little to spare."""
    counts = census(case)
    return CASES[case]()._replace(
        max_steps=counts.steps * 9 // 8 + 1,
        max_interval_steps=counts.interval_steps * 9 // 8 + 1,
    )
