"""Run the benchmarks on one core. Results go to the screen and to bench/results/."""

import argparse
import json
import os
from pathlib import Path

import jax
from cache import RESULTS
from fits import fits_table, run_fits
from matplotlib.figure import Figure
from race import Limits, race
from suites import SUITES, Section
from tables import details


def run_section(section: Section, quick: bool, only: str, folder: Path) -> list[str]:
    heats = section.quick_heats if quick else section.heats
    limits = Limits(300, rounds=1) if quick else Limits(section.cap)
    races, limits = [], limits._replace(checked=section.checked)
    for heat in [heat for heat in heats if only in heat[0].case]:
        races.append(race(heat, limits))
        print(details(races[-1:]), end="\n\n", flush=True)
        records = [[result.as_json() for result in results] for results in races]
        (folder / f"{section.name}.json").write_text(json.dumps(records, indent=1))
        if quick and {r.dropped for r in races[-1]} - {None, "not installed"}:
            raise SystemExit("A contender did not finish.")
    if races and section.plot:
        figure = Figure(layout="constrained")
        section.plot(figure, races)
        figure.savefig(folder / f"{section.name}.png", dpi=100)
    return [table(races) for table in section.tables if races]


def pin(core: int | None) -> None:
    """The workers inherit this."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(
            0, {max(os.sched_getaffinity(0)) if core is None else core}
        )
    else:
        print("This system cannot pin a process, so the times are for all cores.")


def main() -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), [*SUITES, "fits"]
    parser.add_argument("--suite", choices=names, action="append")
    parser.add_argument("--only", default="", help="only cases whose name holds this")
    parser.add_argument("--core", type=int, help="the core to run on (the last)")
    parser.add_argument("--quick", action="store_true", help="only see that it runs")
    arguments = parser.parse_args()
    quick, only = arguments.quick, arguments.only
    pin(arguments.core)
    os.environ["JAX_ENABLE_X64"] = "1"  # for the workers
    jax.config.update("jax_enable_x64", True)

    # A part of a suite must not overwrite the results of the whole.
    folder = RESULTS / ("quick" if quick else "only" if only else "")
    folder.mkdir(parents=True, exist_ok=True)
    shown = False
    for suite in arguments.suite or names:
        if suite == "fits":
            fits = run_fits(quick, only)
            (folder / "fits.json").write_text(json.dumps(fits, indent=1, default=vars))
            tables = [fits_table(fits)] if fits else []
        else:
            sections = SUITES[suite]
            tables = [t for s in sections for t in run_section(s, quick, only, folder)]
        if tables:
            report, shown = "\n\n".join([f"## {suite}", *tables]) + "\n", True
            (folder / f"{suite}.md").write_text(report)
            print(report, flush=True)
    if not shown:
        raise SystemExit(f"No case's name holds {only!r}.")


if __name__ == "__main__":
    main()
