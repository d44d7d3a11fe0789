"""Time contenders against one another, and at equal error.

A shared machine's speed drifts by the second, so the contenders take turns.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from contenders import DEFAULT, METHODS, SWITCHING
from worker import REFERENCE, Dropped, Worker
from workloads import Case

_LOOSEST, _TIGHTEST = 1e-4, 1e-13


class Limits(NamedTuple):
    rounds: int = 20
    seconds_each: float = 8
    """A contender leaves the rounds once its runs total this."""
    cap: float = 60
    """The most seconds for compiling, and for one run."""


@dataclasses.dataclass
class Result:
    contender: str
    tolerance: float
    dropped: str | None = None
    seconds: float = math.inf
    compile_seconds: float = math.nan
    memory_bytes: float = math.nan
    error: float = math.nan
    equal_error_seconds: float = math.nan
    """What `jaxhess.hessian` takes to be at least as accurate."""


def race(case: Case, contenders: list[str], limits: Limits) -> list[Result]:
    tolerance, exact = case.build().tolerance, _reference(case)
    workers, results = {}, [Result(name, tolerance) for name in contenders]
    for result in results:
        try:
            worker = Worker(case, result.contender, limits.cap)
            result.seconds, along = worker.run(tolerance)
        except Dropped as reason:
            result.dropped = str(reason)
            continue
        workers[result.contender], result.error = worker, _error(along, exact, result)
        result.compile_seconds = worker.compile_seconds
        result.memory_bytes = worker.memory_bytes

    finishers = [result for result in results if not result.dropped]
    rivals = [r for r in finishers if _is_rival(r.contender) and DEFAULT in workers]
    matches = _matches(workers.get(DEFAULT), exact, rivals, tolerance)
    extras = {tol: Result(DEFAULT, tol) for tol in matches.values()}
    _take_turns(workers, [*finishers, *extras.values()], limits)
    for rival in rivals:
        if rival.contender in matches:
            rival.equal_error_seconds = extras[matches[rival.contender]].seconds
    for worker in workers.values():
        worker.stop()
    return results


def _reference(case: Case) -> list[np.ndarray]:
    worker = Worker(case, REFERENCE, cap=600)
    _, exact = worker.run(_TIGHTEST)
    worker.stop()
    return exact


def _error(along: np.ndarray, exact: list[np.ndarray], result: Result) -> float:
    is_product = result.contender.startswith("product")
    truth = exact[2][0] if is_product else exact[along.ndim]
    return float(np.abs(along - truth).max() / np.abs(truth).max())


def _is_rival(name: str) -> bool:
    return "jaxhess" not in name and name not in METHODS | SWITCHING


def _matches(
    ours: Worker | None, exact: list[np.ndarray], rivals: list[Result], start: float
) -> dict[str, float]:
    """For each rival, the loosest tolerance from which on we are as accurate."""
    if ours is None or not rivals:
        return {}
    ladder, tolerance = {}, _LOOSEST
    best = min(rival.error for rival in rivals)
    while tolerance > _TIGHTEST:
        ladder[tolerance] = _error(ours.run(tolerance)[1], exact, Result(DEFAULT, 0))
        if ladder[tolerance] <= best and tolerance <= start:
            break
        tolerance /= 10**0.5
    matches = {}
    for rival in rivals:
        for tolerance in sorted(ladder):
            if not ladder[tolerance] <= rival.error:
                break
            matches[rival.contender] = tolerance
    return matches


def _take_turns(
    workers: dict[str, Worker], results: list[Result], limits: Limits
) -> None:
    spent = [0.0 if math.isinf(r.seconds) else r.seconds for r in results]
    for _ in range(limits.rounds):
        for i, result in enumerate(results):
            # Quick ones run a few times over, to get their caches back.
            turn, runs = spent[i], 0
            while spent[i] < min(turn + 0.05, limits.seconds_each) and runs < 10:
                seconds, _ = workers[result.contender].run(result.tolerance)
                result.seconds = min(result.seconds, seconds)
                spent[i], runs = spent[i] + seconds, runs + 1
