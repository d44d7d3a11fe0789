"""Pictures of a section's results."""

from cases import SWEEP
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from race import Result
from tables import fitted_exponent


def bars(figure: Figure, races: list[list[Result]]) -> None:
    names = list(dict.fromkeys(r.entry.contender for race in races for r in race))
    figure.set_size_inches(2.5 + 2.4 * len(races), 1.2 + 0.28 * len(names))
    panels = figure.subplots(1, len(races), sharey=True, squeeze=False)[0]
    for axes, race in zip(panels, races, strict=True):
        times = [1e3 * result.seconds for result in race if not result.dropped] or [1]
        axes.set(xscale="log", xlim=(min(times) / 2, max(times) * 30), xlabel="ms")
        axes.set_title(race[0].entry.case, fontsize=10)
        for result in race:
            _bar(axes, names.index(result.entry.contender), result, min(times) / 2)
    panels[0].set_yticks(range(len(names)), names)
    panels[0].set_ylim(len(names) - 0.4, -0.6)
    figure.supxlabel("Each bar is labelled with its relative error.", fontsize=9)


def _bar(axes: Axes, row: int, result: Result, left: float) -> None:
    end = left if result.dropped else 1e3 * result.seconds
    axes.barh(row, end, color="tab:orange" if result.entry.ours else "tab:gray")
    label = result.dropped or f"{result.error:.0e}"
    axes.text(1.15 * end, row, label, va="center", fontsize=8)


def sweep(figure: Figure, races: list[list[Result]]) -> None:
    axes, dims = figure.subplots(), [SWEEP[race[0].entry.case] for race in races]
    for series in zip(*races, strict=True):
        name, exponent = series[0].entry.contender, fitted_exponent(series)
        times = [1e3 * result.seconds for result in series]
        axes.loglog(dims, times, "o-", label=f"{name}: fitted exponent {exponent:.1f}")
    axes.set_xticks(dims, list(map(str, dims)))
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set(xlabel="D", ylabel="ms", title="The Hessian of the quadratic workload")
    axes.legend()
