"""Multiple shooting.

The unknowns are the nodes, which are the states at equal steps of time, and log T. The
equations say that the flow from each node ends at the next, and that the constraints
hold at the first.
"""

from collections.abc import Iterator

import numpy as np

from ._flow import Flow, Matrix, Vector
from ._levenberg_marquardt import levenberg_marquardt

_TRANSIENT_PERIODS = 8


def first_nodes(flow: Flow, y: Vector, period: float, count: int) -> Matrix:
    """Nodes along the trajectory through `y`, which need not close."""
    nodes, times = np.tile(y, (count, 1)), np.linspace(0, period, count + 1)

    def extend(source: int, target: int) -> float:
        segment = flow(nodes[source % count], times[source], times[target])
        # An orbit may lie near a guess whose own trajectory blows up.
        if not np.isfinite(segment.jacobian).all():
            return np.inf
        nodes[target] = segment.end
        return abs(np.linalg.slogdet(segment.jacobian)[1])

    contraction = sum(extend(i - 1, i) for i in range(1, count))
    # Where volume is kept, backwards is as stable, and half the way strays far less.
    if contraction < 1:
        for i in range(count, count // 2 + 1, -1):
            extend(i, i - 1)
    return nodes


def other_guesses(flow: Flow, period: float) -> Iterator[Vector]:
    """States to try where the nodes through the user's guess do not close."""
    monodromy = flow(flow.start, 0, period).jacobian
    if not np.isfinite(monodromy).all():
        return
    # A flow that changes volume may carry a poor guess to its attractor.
    if abs(np.linalg.slogdet(monodromy)[1]) > 0.01:
        yield flow(flow.start, 0, _TRANSIENT_PERIODS * period).end
    # Over many turns the nodes must slide far along the orbit, but the first need not.
    yield refine(flow, flow.start[None], period, free_period=False)[0][0]


def equations(flow: Flow, nodes: Matrix, period: float) -> tuple[Vector, Matrix]:
    """The gaps and the violations, and their derivatives in the nodes and in log T."""
    count, dim = nodes.shape
    step = period / count
    segments = [flow(y, i * step, (i + 1) * step) for i, y in enumerate(nodes)]
    gaps = np.stack([segment.end for segment in segments]) - np.roll(nodes, -1, axis=0)
    residuals = np.append(gaps, segments[0].violation)
    jacobian = np.zeros((residuals.size, nodes.size + 1))
    jacobian[: nodes.size, :-1] = -np.roll(np.eye(nodes.size), dim, axis=1)
    jacobian[nodes.size :, :dim] = segments[0].violation_jacobian
    for i, segment in enumerate(segments):
        block = slice(i * dim, (i + 1) * dim)
        jacobian[block, block] += segment.jacobian
        jacobian[block, -1] = step * segment.end_rate
    return residuals, jacobian


def extent(nodes: Matrix) -> float:
    """The root-mean-square distance of the nodes from their centre."""
    return float(np.sqrt(nodes.var(axis=0).sum()))


def refine(
    flow: Flow, nodes: Matrix, period: float, free_period: bool
) -> tuple[Matrix, float]:
    """Solve the equations, moving the nodes little, and the first one least.

    Gaps count in proportion to the orbit's extent. An equilibrium and a period of zero
    close every gap, but shrink the extent as fast, and so attract nothing.
    """
    length = extent(nodes) or float(np.abs(nodes).max()) or 1.0
    units = np.full(nodes.size + 1, length)
    units[: nodes.shape[1]] /= 4
    units[-1] = free_period / 4

    def unknowns(x: Vector) -> tuple[Matrix, float]:
        shift = units * x
        moved = nodes + shift[:-1].reshape(nodes.shape)
        return moved, period * float(np.exp(shift[-1]))

    def relative(x: Vector) -> tuple[Vector, Matrix]:
        moved, time = unknowns(x)
        residuals, jacobian = equations(flow, moved, time)
        size = extent(moved) if len(moved) > 1 else length
        growth = np.append(moved - moved.mean(axis=0), 0) / (len(moved) * size * size)
        return residuals / size, (jacobian - np.outer(residuals, growth)) * units / size

    enough = flow.accuracy(nodes) / length / 10
    with np.errstate(all="ignore"):
        return unknowns(levenberg_marquardt(relative, 0 * units, enough, flow.eps))


def nearest_point(flow: Flow, nodes: Matrix, period: float, target: Vector) -> Vector:
    """The point of an autonomous system's orbit that is nearest to `target`."""

    def distance(y: Vector) -> float:
        return float(np.linalg.norm(y - target))

    # Only forwards from the node before, since the system may contract.
    before = nodes[np.argmin(list(map(distance, nodes))) - 1]
    points, step = [nodes[0]], period / len(nodes)
    t = step
    for _ in range(8):
        y, _, rate, *_ = flow(before, 0, t)
        points.append(y)
        t = float(np.clip(t + rate @ (target - y) / (rate @ rate), 0, 2 * step))
    return min(points, key=distance)
