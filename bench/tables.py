"""Markdown tables of races. Times are in ms, with relative errors in brackets."""

import math
from collections.abc import Sequence

import numpy as np
from cases import SWEEP
from contenders import DEFAULT, STACKED
from markup import figure, power, table
from race import Result
from reference import census

Races = list[list[Result]]


def details(races: Races) -> str:
    rows = [
        [*r.entry, _cell(r), figure(r.compile_seconds), figure(r.memory_bytes / 1e6)]
        for race in races
        for r in race
    ]
    return table(["Case", "Task", "Contender", "ms (error)", "Compile, s", "MB"], rows)


def against_stock(races: Races) -> str:
    """Our time over the fastest rival's, and the worst such ratio at equal error."""
    rows = [
        [*_about(ours), ours.entry.contender, _cell(ours), *_versus(ours, rivals)]
        for ours, rivals in _meetings(races)
    ]
    headings = ["Ours", "ms (error)", "Fastest stock", "Time ratio", "At equal error"]
    return table([*_ABOUT, *headings], rows)


def against_stacked(races: Races) -> str:
    """Our speed over the fastest baseline's, and our least lead at equal error."""
    rows = [
        [*_about(ours), ours.entry.contender, _cell(ours), *_versus(ours, some, True)]
        for ours, rivals in _meetings(races)
        if (some := [r for r in rivals if r.entry.contender in STACKED])
    ]
    headings = ["Ours", "ms (error)", "Best stacked", "Speed-up", "At equal error"]
    return table([*_ABOUT, *headings], rows)


def against_others(races: Races) -> str:
    """Our time over that of each rival that is not adaptive diffrax."""
    rows = [
        [ours.entry.case, _cell(ours), *_versus(ours, [rival])]
        for ours, rivals in _meetings(races)
        for rival in rivals
        if ours.entry.contender == DEFAULT and rival.entry.contender not in STACKED
    ]
    return table(["Case", DEFAULT, "Peer", "Time ratio", "At equal error"], rows)


def against_each(races: Races) -> str:
    """Our speed over each rival's, at equal tolerance and at equal error."""
    rows = [
        [*ours.entry, _cell(ours), *_versus(ours, [rival], True)]
        for ours, rivals in _meetings(races)
        for rival in rivals
    ]
    headings = ["ms (error)", "Rival", "Speed-up", "At equal error"]
    return table(["Case", "Task", "Ours", *headings], rows)


def conditions(races: Races) -> str:
    rows = [
        [_cell(one), _cell(many), _ratio(many.seconds / one.seconds / 30)]
        for many, one in races
    ]
    return table(["One condition", "30 conditions", "Time ratio to 30 of one"], rows)


def growth(races: Races) -> str:
    rows = [[*rs[0].entry[1:], *map(_cell, rs)] for rs in zip(*races, strict=True)]
    return table(["Task", "Contender", *(race[0].entry.case for race in races)], rows)


def more_outputs(races: Races) -> str:
    rows = [
        [more.entry.case, _cell(base), _cell(more), _ratio(more.seconds / base.seconds)]
        for base, *rest in races
        for more in rest
        if more.entry.case != base.entry.case
    ]
    return table(["Case", "With 10 outputs", "With 200", "Time ratio"], rows)


def compiling(races: Races) -> str:
    pairs = [
        (ours.entry.case, ours.compile_seconds, stock.compile_seconds)
        for ours, *rest in races
        for stock in rest
        if stock.entry[1:] == ("gradient", "default adjoint")
    ]
    rows = [[case, figure(a), figure(b), _ratio(a / b)] for case, a, b in pairs]
    return table(["Compiling, s", "Our Hessian", "Stock gradient", "Time ratio"], rows)


def side_by_side(races: Races) -> str:
    """For races between the same contenders."""
    rows = [[rs[0].entry.contender, *map(_cell, rs)] for rs in zip(*races, strict=True)]
    return table(["Contender", *(race[0].entry.case for race in races)], rows)


def sweep(races: Races) -> str:
    rows = [
        [
            series[0].entry.contender,
            *(r.dropped or figure(1e3 * r.seconds) for r in series),
            f"{fitted_exponent(series):.1f}",
        ]
        for series in zip(*races, strict=True)
    ]
    rows.append(["Ratio", *(_ratio(r[-1].seconds / r[0].seconds) for r in races), ""])
    dims = [str(SWEEP[race[0].entry.case]) for race in races]
    return table(["D", *dims, "Fitted exponent"], rows)


def fitted_exponent(series: Sequence[Result]) -> float:
    points = [(SWEEP[r.entry.case], r.seconds) for r in series if not r.dropped]
    return np.polyfit(*np.log(points).T, 1)[0] if len(points) > 1 else math.nan


def _meetings(races: Races) -> list[tuple[Result, list[Result]]]:
    return [(r, r.rivals(race)) for race in races for r in race if r.entry.ours]


_ABOUT = "Case", "Inputs", "Steps"


def _about(result: Result) -> list[str]:
    counts = census(result.entry.case)
    return [result.entry.case, f"{counts.inputs:,}", str(counts.accepted_steps)]


def _versus(ours: Result, rivals: list[Result], speed: bool = False) -> list[str]:
    """The fastest rival, and our ratios at equal tolerance and at equal error."""
    if ours.dropped or not rivals:
        return ["", "", ""]

    def ratio(run: Result, rival: Result) -> str:
        return _ratio((run.seconds / rival.seconds) ** (-1 if speed else 1))

    def handicap(rival: Result) -> float:
        match = ours.matches.get(rival.entry.contender)
        return match.seconds / rival.seconds if match else math.inf

    fastest, hardest = min(rivals, key=lambda r: r.seconds), max(rivals, key=handicap)
    match = ours.matches.get(hardest.entry.contender)
    equal = f"{ratio(match, hardest)}: {_cell(match)}" if match else "not reached"
    if hardest is not fastest:
        equal += f", against {_named(hardest)}"
    return [_named(fastest), ratio(ours, fastest), equal]


def _named(result: Result) -> str:
    return f"{result.entry.contender}, {_cell(result)}"


def _cell(result: Result) -> str:
    error = "" if math.isnan(result.error) else f" ({power(result.error)})"
    return result.dropped or figure(1e3 * result.seconds) + error


def _ratio(ratio: float) -> str:
    if not 0 < ratio < math.inf:
        return ""
    return f"**{f'{ratio:.2f}' if ratio < 10 else figure(ratio)}×**"
