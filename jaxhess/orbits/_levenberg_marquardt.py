"""Levenberg-Marquardt, for equations whose solutions are not isolated.

Symmetries make an orbit's equations singular. Damping in proportion to |r|² still
converges quadratically there, whereas a trust region spends its radius on flat
directions.
"""

from collections.abc import Callable

import numpy as np

from ._flow import Matrix, Vector

System = Callable[[Vector], tuple[Vector, Matrix]]

_MOST_TRIALS = 100
# It gives up if so many trials gain less than 30%.
_PATIENCE = 15
# A step may leave a curved valley, and the next few return to it farther on.
_STEPS_IN_A_TRIAL = 4


def levenberg_marquardt(system: System, x: Vector, enough: float, eps: float) -> Vector:
    """`system` gives r and its Jacobian. Below |r| = `enough`, slow gains end it."""
    (residuals, jacobian), damping, costs = system(x), 1.0, []
    while len(costs) < _MOST_TRIALS and np.isfinite(jacobian).all():
        cost = float(residuals @ residuals)
        costs.append(cost)
        slow = len(costs) > 2 and cost > costs[-3] / 4
        stuck = len(costs) > _PATIENCE and cost > 0.7 * costs[-_PATIENCE]
        if stuck or not cost > 0 or (slow and cost < enough**2):
            break
        shift = damping * cost + 8 * eps * float((jacobian**2).sum(axis=1).max())
        if better := _trial(system, x, residuals, jacobian, shift):
            (x, residuals, jacobian), damping = better, damping / 3
        else:
            damping = 8 * shift / cost
    return x


def _trial(
    system: System, x: Vector, residuals: Vector, jacobian: Matrix, shift: float
) -> tuple[Vector, Vector, Matrix] | None:
    cost = residuals @ residuals
    for _ in range(_STEPS_IN_A_TRIAL):
        damped = jacobian @ jacobian.T + shift * np.eye(residuals.size)
        try:
            x = x - np.linalg.solve(damped, residuals) @ jacobian
        except np.linalg.LinAlgError:
            break
        residuals, jacobian = system(x)
        if not np.isfinite(jacobian).all():
            break
        if residuals @ residuals < cost:
            return x, residuals, jacobian
    return None
