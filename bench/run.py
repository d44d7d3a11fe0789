"""Time Hessians on one core, each contender in a fresh process.

Contenders differ in their error at a given tolerance, so `jaxhess.hessian` is also run
at tighter ones. Each baseline is compared with the first run that is as accurate.
"""

import argparse
import json
import multiprocessing
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from contenders import BASELINES, CONTENDERS, OURS, reference
from jax.flatten_util import ravel_pytree
from workloads import WORKLOADS

MOST_RUNS, FEWEST_RUNS, SECONDS_PER_TIMING = 20, 3, 10
TIGHTENINGS = [10 ** (-n / 2) for n in range(13)]
HEADLINE = "jaxhess.hessian"


class Result(NamedTuple):
    contender: str
    tolerance: float
    seconds: float
    compile_seconds: float
    temporary_bytes: int
    error: float
    """The largest error in an entry, over the largest entry."""


def solve_reference(workload_name: str) -> np.ndarray:
    workload = WORKLOADS[workload_name]()
    x, _ = ravel_pytree(workload.x)
    return np.asarray(jax.jit(reference(workload))(x, workload.data))


def measure(
    workload_name: str, contender: str, exact: np.ndarray, goal: float = np.inf
) -> list[Result]:
    """Time a contender at ever tighter tolerances, until its error is within `goal`."""
    workload = WORKLOADS[workload_name]()
    x, _ = ravel_pytree(workload.x)

    def hessian(x: jax.Array, data: Any, tolerance: float) -> jax.Array:
        return CONTENDERS[contender](workload._replace(tolerance=tolerance))(x, data)

    start = time.perf_counter()
    compiled = jax.jit(hessian).lower(x, workload.data, workload.tolerance).compile()
    compile_seconds = time.perf_counter() - start
    memory = compiled.memory_analysis().temp_size_in_bytes
    results = []
    for factor in TIGHTENINGS:
        tolerance = factor * workload.tolerance
        matrix, seconds = best_time(compiled, x, workload.data, tolerance)
        error = float(np.abs(matrix - exact).max() / np.abs(exact).max())
        results.append(
            Result(contender, tolerance, seconds, compile_seconds, memory, error)
        )
        if error <= goal:
            break
    return results


def best_time(fn: Callable[..., jax.Array], *args: Any) -> tuple[np.ndarray, float]:
    times: list[float] = []
    while True:
        start = time.perf_counter()
        result = fn(*args).block_until_ready()
        times.append(time.perf_counter() - start)
        enough = len(times) >= FEWEST_RUNS and sum(times) > SECONDS_PER_TIMING
        if enough or len(times) == MOST_RUNS:
            return np.asarray(result), min(times)


def in_fresh_process(fn: Callable[..., Any], *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(fn, args)


def show(workload_name: str, results: dict[str, list[Result]]) -> None:
    print(f"\n{workload_name}")
    print(f"{'':32}{'tolerance':>10}{'ms':>9}{'compile s':>11}{'MB':>7}{'error':>9}")
    for first, *_ in results.values():
        print(row(first))
    ours = results[HEADLINE]
    for name in BASELINES:
        [baseline] = results[name]
        ratio = baseline.seconds / ours[0].seconds
        print(f"against {name}: {ratio:.1f}x at equal tolerance")
        match = next((r for r in ours if r.error <= baseline.error), None)
        if match is None:
            print("  no run was as accurate")
        else:
            print(
                f"{row(match)}  {baseline.seconds / match.seconds:.1f}x at equal error"
            )


def row(r: Result) -> str:
    return (
        f"{r.contender:32}{r.tolerance:10.0e}{r.seconds * 1e3:9.1f}"
        f"{r.compile_seconds:11.1f}{r.temporary_bytes / 1e6:7.1f}{r.error:9.1e}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workload", choices=WORKLOADS, action="append")
    names = parser.parse_args().workload or WORKLOADS
    # The fresh processes inherit both settings.
    os.environ["JAX_ENABLE_X64"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    else:
        print("This system cannot pin a process, so the times are for all cores.")
    folder = Path(__file__).parent / "results"
    folder.mkdir(exist_ok=True)
    for name in names:
        exact = in_fresh_process(solve_reference, name)
        results = {c: in_fresh_process(measure, name, c, exact) for c in BASELINES}
        goal = min(result.error for [result] in results.values())
        for contender in OURS:
            results[contender] = in_fresh_process(
                measure,
                name,
                contender,
                exact,
                goal if contender == HEADLINE else np.inf,
            )
        show(name, results)
        rows = [result._asdict() for runs in results.values() for result in runs]
        (folder / f"{name}.json").write_text(json.dumps(rows, indent=1))


if __name__ == "__main__":
    main()
