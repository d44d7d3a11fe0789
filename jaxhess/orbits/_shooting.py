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
# An entry that hardly moves counts as so many times its error, lest noise rule.
_RESOLVED = 100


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
    first, alike = flow.start[None], np.ones_like(flow.start)
    yield refine(flow, first, period, free_period=False, sizes=alike)[0][0]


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


def entry_sizes(flow: Flow, nodes: Matrix) -> Vector:
    """Each entry's own extent, as a part of the largest."""
    sizes = nodes.std(axis=0) + _RESOLVED * flow.accuracy(nodes)
    return sizes / sizes.max()


def refine(
    flow: Flow, nodes: Matrix, period: float, free_period: bool, sizes: Vector
) -> tuple[Matrix, float]:
    """Solve the equations, moving the nodes little, and the first one least.

    Gaps count in proportion to the orbit's extent. An equilibrium and a period of zero
    close every gap, but shrink the extent as fast, and so attract nothing. Each
    entry is measured in its own unit, from `sizes`.
    """
    length = extent(nodes / sizes) or float(np.abs(nodes / sizes).max()) or 1.0
    entries = np.tile(sizes, len(nodes))
    units = np.append(length * entries, free_period / 4)
    units[: sizes.size] /= 4

    def unknowns(x: Vector) -> tuple[Matrix, float]:
        shift = units * x
        moved = nodes + shift[:-1].reshape(nodes.shape)
        return moved, period * float(np.exp(shift[-1]))

    def relative(x: Vector) -> tuple[Vector, Matrix]:
        moved, time = unknowns(x)
        residuals, jacobian = equations(flow, moved, time)
        size = extent(moved / sizes) if len(moved) > 1 else length
        offsets = np.append((moved - moved.mean(axis=0)) / sizes**2, 0)
        jacobian -= np.outer(residuals, offsets / (len(moved) * size * size))
        rows = size * np.append(entries, np.ones(residuals.size - entries.size))
        return residuals / rows, jacobian * units / rows[:, None]

    enough = float((flow.accuracy(nodes) / sizes).max()) / length / 10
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
