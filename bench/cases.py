"""The workloads by name, which is how they are sent to another process."""

from collections.abc import Callable
from functools import partial

import kinetics
from networks import controlled, neural, trained
from workloads import Workload, figure_eight, lynx_hare, quadratic

SWEEP = {f"quadratic, D = {dim}": dim for dim in (10, 20, 40, 80, 150)}
GROWTH = {f"Brusselator, D = {dim}": dim for dim in (32, 64, 128, 250)}
CASES: dict[str, Callable[[], Workload]] = {
    "neural": neural,
    "neural, 200 outputs": partial(neural, outputs=200),
    "neural, matrix state": partial(neural, matrix_state=True),
    "trained": trained,
    "trained, 200 outputs": partial(trained, outputs=200),
    "wide": partial(neural, width=200, depth=1, activation="softplus"),
    "deep": partial(neural, width=20, depth=4, activation="silu"),
    "16 states": partial(neural, width=24, dim=16),
    "small": partial(neural, width=8, depth=1, batch=2),
    "one trajectory": partial(neural, batch=1),
    "batch of 64, tolerance 1e-7": partial(neural, width=100, batch=64, tolerance=1e-7),
    "matrix state of 64": partial(neural, width=100, batch=64, matrix_state=True),
    "matrix state, long": partial(
        neural, width=100, batch=64, horizon=30, matrix_state=True
    ),
    "32 states, batch of 64": partial(neural, width=64, dim=32, batch=64),
    "large, tolerance 1e-3": partial(neural, width=316, tolerance=1e-3),
    "100 outputs": partial(neural, outputs=100),
    "ReLU": partial(neural, activation="relu"),
    "CDE, 100 knots": controlled,
    "fixed steps": partial(neural, fixed_step=0.05),
    "quadratic": quadratic,
    "quadratic, einsum": partial(quadratic, form="einsum"),
    **{name: partial(quadratic, dim) for name, dim in SWEEP.items()},
    "figure-eight": figure_eight,
    "lynx and hare": lynx_hare,
    "HIRES": kinetics.hires,
    "POLLU": kinetics.pollu,
    "signalling": kinetics.signalling,
    "30 conditions": kinetics.conditions,
    **{name: partial(kinetics.brusselator, dim) for name, dim in GROWTH.items()},
}
