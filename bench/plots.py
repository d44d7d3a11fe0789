"""Pictures of a suite's results."""

from pathlib import Path

import numpy as np
from contenders import DEFAULT, METHODS
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from race import Result
from suites import GROWTH
from workloads import Case

Heats = list[tuple[Case, list[Result]]]


def draw(suite: str, heats: Heats, path: Path) -> None:
    figure = Figure(layout="constrained")
    {"sweep": _sweep, "growth": _growth}.get(suite, _bars)(figure, heats)
    figure.savefig(path, dpi=100)


def _bars(figure: Figure, heats: Heats) -> None:
    names = [r.contender for r in heats[0][1] if r.contender not in METHODS]
    figure.set_size_inches(2.5 + 2.4 * len(heats), 1.2 + 0.28 * len(names))
    panels = figure.subplots(1, len(heats), sharey=True, squeeze=False)[0]
    for axes, (case, results) in zip(panels, heats, strict=True):
        shown = [result for result in results if result.contender in names]
        times = [1e3 * result.seconds for result in shown if not result.dropped]
        axes.set(xscale="log", xlim=(min(times) / 2, max(times) * 30), xlabel="ms")
        axes.set_title(str(case).replace(", ", ",\n"), fontsize=10)
        for row, result in enumerate(shown):
            _bar(axes, row, result, min(times) / 2)
    panels[0].set_yticks(range(len(names)), names)
    panels[0].set_ylim(len(names) - 0.4, -0.6)
    figure.supxlabel("Each bar is labelled with its relative error.", fontsize=9)


def _bar(axes: Axes, row: int, result: Result, left: float) -> None:
    ours = any(word in result.contender for word in ("jaxhess", ": odeint", "Hessian"))
    end = left if result.dropped else 1e3 * result.seconds
    axes.barh(row, end, color="tab:orange" if ours else "tab:gray")
    label = result.dropped or f"{result.error:.0e}"
    axes.text(1.15 * end, row, label, va="center", fontsize=8)


def _sweep(figure: Figure, heats: Heats) -> None:
    axes = figure.subplots()
    for column, first in enumerate(heats[0][1]):
        points = [(case.options["dim"], rs[column].seconds) for case, rs in heats]
        dims, seconds = np.array([p for p in points if np.isfinite(p[1])]).T
        exponent = np.polyfit(np.log(dims), np.log(seconds), 1)[0]
        label = f"{first.contender}: fitted exponent {exponent:.1f}"
        axes.loglog(dims, 1e3 * seconds, "o-", label=label)
        axes.set_xticks(dims, [f"{dim:g}" for dim in dims])
        print(label)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set(xlabel="D", ylabel="ms", title="The Hessian of the quadratic workload")
    axes.legend()


def _growth(figure: Figure, heats: Heats) -> None:
    axes, (usual, [base]) = figure.subplots(), heats[0]
    for axis in GROWTH:
        grown = [(usual, base), *((c, r) for c, [r] in heats if axis in c.options)]
        sizes = np.array([_size(case, axis) for case, _ in grown])
        seconds = [1e3 * result.seconds for _, result in grown]
        label = "parameters" if axis == "width" else axis
        axes.loglog(sizes / sizes[0], seconds, "o-", label=label)
    axes.set_xticks([1, 3, 10], ["1", "3", "10"])
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set(xlabel="multiple of the usual size", ylabel="ms")
    axes.set_title(f"{DEFAULT} on the neural workload")
    axes.legend()


def _size(case: Case, axis: str) -> float:
    w = case.build()
    sizes = w.x.size, len(w.data[0]), w.ts.size - 1, w.ts[-1]
    return dict(zip(GROWTH, sizes, strict=True))[axis]
