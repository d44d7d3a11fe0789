"""Run the benchmarks on one core. Results go to the screen and to bench/results/."""

import argparse
import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import jax
from fits import run_fits
from plots import Heats, draw
from race import Limits, Result, race
from suites import QUICK, SUITES


def show(results: list[Result]) -> None:
    headings = "ms", "compile s", "MB", "error", "equal-error ms"
    print(" " * 34 + "".join(f"{heading:>15}" for heading in headings))
    for r in results:
        numbers = (1e3 * r.seconds, r.compile_seconds, r.memory_bytes / 1e6, r.error)
        cells = [
            "" if math.isnan(number) else f"{number:.4g}"
            for number in (*numbers, 1e3 * r.equal_error_seconds)
        ]
        row = "".join(f"{cell:>15}" for cell in ([r.dropped] if r.dropped else cells))
        print(f"{r.contender:34}{row}", flush=True)


def as_json(record: Any) -> dict[str, object]:
    fields = dataclasses.asdict(record).items()
    return {k: v for k, v in fields if not isinstance(v, float) or math.isfinite(v)}


def save(heats: Heats, path: Path) -> None:
    rows = [case._asdict() | {"results": list(map(as_json, rs))} for case, rs in heats]
    path.write_text(json.dumps(rows, indent=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=[*SUITES, "fits"], action="append")
    parser.add_argument("--quick", action="store_true", help="only see that it runs")
    arguments = parser.parse_args()
    # The workers inherit both settings.
    os.environ["JAX_ENABLE_X64"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    else:
        print("This system cannot pin a process, so the times are for all cores.")
    jax.config.update("jax_enable_x64", True)

    suites, limits = (
        (QUICK, Limits(1, cap=300)) if arguments.quick else (SUITES, Limits())
    )
    folder = Path(__file__).parent / "results" / ("quick" if arguments.quick else "")
    folder.mkdir(parents=True, exist_ok=True)
    for suite in [name for name in suites if name in (arguments.suite or suites)]:
        heats = []
        for case, contenders in suites[suite]:
            print(f"\n{suite}: {case}", flush=True)
            heats.append((case, race(case, contenders, limits)))
            show(heats[-1][1])
            save(heats, folder / f"{suite}.json")
        reasons = {result.dropped for _, results in heats for result in results}
        if arguments.quick and reasons - {None, "not installed"}:
            raise SystemExit("A contender did not finish.")
        draw(suite, heats, folder / f"{suite}.png")
    if "fits" in (arguments.suite or ["fits"]):
        fits = json.dumps(run_fits(arguments.quick), indent=1, default=as_json)
        (folder / "fits.json").write_text(fits)


if __name__ == "__main__":
    main()
