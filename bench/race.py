"""Time contenders against one another, at equal tolerance and at equal error.

A shared machine's speed drifts by the second, so the contenders take turns.
"""

import contextlib
import dataclasses
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from contenders import RODAS, Entry
from reference import TIGHTEST, census, exact
from worker import Dropped, Worker

_RUNG, _LOOSEST = 10**0.5, 1e-4
# The same steps give the same error but for rounding, which is all there is below this.
_SLACK, _ROUNDING = 1.05, 1e-12


class Limits(NamedTuple):
    cap: float
    checked: bool = True
    rounds: int = 20
    seconds_each: float = 4
    """A contender leaves the rounds once its runs total this."""


@dataclasses.dataclass
class Result:
    entry: Entry
    tolerance: float
    dropped: str | None = None
    seconds: float = math.inf
    compile_seconds: float = math.nan
    memory_bytes: float = math.nan
    error: float = math.nan
    matches: dict[str, "Result"] = dataclasses.field(default_factory=dict, repr=False)
    """For each rival whose error we can reach, our run at the tolerance that does."""

    def as_json(self) -> dict[str, object]:
        matches = {
            name: {"tolerance": r.tolerance, "seconds": r.seconds, "error": r.error}
            for name, r in self.matches.items()
        }
        return vars(self) | {"matches": matches}

    def rivals(self, race: list["Result"]) -> list["Result"]:
        """The finishers, not ours, that did the same task on the same case."""
        same = (r for r in race if r.entry[:2] == self.entry[:2])
        return [r for r in same if not r.entry.ours and not r.dropped]

    def as_accurate_as(self, other: "Result") -> bool:
        return self.error <= max(_SLACK * other.error, _ROUNDING)


def race(entries: list[Entry], limits: Limits) -> list[Result]:
    results = [Result(entry, census(entry.case).tolerance) for entry in entries]
    workers: dict[Entry, Worker] = {}
    for result in results:
        try:
            worker = workers[result.entry] = Worker(result.entry, limits.cap)
            result.compile_seconds = worker.compile_seconds
            result.memory_bytes = worker.memory_bytes
            if limits.checked:
                _measure(worker, result)
            else:
                result.seconds, _ = worker.run(result.tolerance)
        except Dropped as reason:
            result.dropped = str(reason)

    timed = {(r.entry, r.tolerance): r for r in results if not r.dropped}
    for ours in [r for r in timed.values() if r.entry.ours and limits.checked]:
        _match(workers[ours.entry], ours, ours.rivals(results), limits)
        timed |= {(r.entry, r.tolerance): r for r in ours.matches.values()}
    _take_turns(workers, list(timed.values()), limits)
    for worker in workers.values():
        worker.stop()
    return results


def _measure(worker: Worker, result: Result) -> Result:
    case, task, _ = result.entry
    truth = exact(case, order=1 if task == "gradient" else 2)
    truth = truth[0] if task == "product" else truth
    result.seconds, along = worker.run(result.tolerance)
    result.error = float(np.abs(along - truth).max() / np.abs(truth).max())
    return result


def _match(worker: Worker, ours: Result, rivals: list[Result], limits: Limits) -> None:
    """Tighten our tolerance to each rival's error, or loosen it.

    But a gradient's is not loosened against a rival with the same solver.
    """

    may_loosen = ours.entry.task != "gradient" or ours.entry.contender == RODAS

    @cache
    def at(rung: int) -> Result | None:
        """Our run, this many rungs tighter, if there is such a tolerance."""
        if rung == 0:
            return ours
        tolerance = ours.tolerance / _RUNG**rung
        loosest = 1.01 * _LOOSEST if may_loosen else 0
        allowed = tolerance > TIGHTEST if rung > 0 else tolerance < loosest
        if allowed and census(ours.entry.case).adaptive:
            with contextlib.suppress(Dropped):
                return _measure(worker, Result(ours.entry, tolerance))
        return None

    for rival in rivals:
        rung = 0
        while (run := at(rung)) and not run.as_accurate_as(rival):
            if run.seconds > limits.seconds_each:
                break
            rung += 1
        while rung <= 0 and (run := at(rung - 1)) and run.as_accurate_as(rival):
            rung -= 1
        if (run := at(rung)) and run.as_accurate_as(rival):
            ours.matches[rival.entry.contender] = run


def _take_turns(
    workers: dict[Entry, Worker], results: list[Result], limits: Limits
) -> None:
    spent = [result.seconds for result in results]
    for _ in range(limits.rounds):
        for i, result in enumerate(results):
            # Quick ones run a few times over, to get their caches back.
            turn, runs = spent[i], 0
            with contextlib.suppress(Dropped):
                while spent[i] < min(turn + 0.05, limits.seconds_each) and runs < 10:
                    seconds, _ = workers[result.entry].run(result.tolerance)
                    result.seconds = min(result.seconds, seconds)
                    spent[i], runs = spent[i] + seconds, runs + 1
