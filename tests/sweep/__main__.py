"""Judge a range of seeds, or plant errors. Exits with 1 on a fault, or on a miss."""

import argparse
import collections
import itertools
import sys
import textwrap
import time

from .planted import RULES, catch
from .programs import DRAWS, DRAWS_PER_PROGRAM
from .workers import in_workers, judge_seeds


def main():
    parser = argparse.ArgumentParser("python -m sweep", description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(0, DRAWS), metavar=("FIRST", "END")
    )
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument(
        "--planted",
        nargs="*",
        choices=RULES,
        metavar="RULE",
        help="all, if none is named",
    )
    options = parser.parse_args()
    if options.planted is None:
        return sweep(range(*options.seeds), options.processes)
    return plant(options.planted or list(RULES), options.processes)


def sweep(seeds, processes):
    groups = itertools.groupby(seeds, lambda seed: seed // DRAWS_PER_PROGRAM)
    counts, start = collections.Counter(), time.monotonic()
    for verdicts in in_workers(judge_seeds, [list(x) for _, x in groups], processes):
        print(f"[{time.monotonic() - start:.0f} s]", " | ".join(verdicts[0].program))
        for verdict in verdicts:
            counts[verdict.outcome, verdict.reason] += 1
            print(verdict, flush=True)
            if verdict.outcome == "fault":
                print(textwrap.indent(verdict.script(), "    "), flush=True)
    print(f"\n{len(seeds)} draws")
    for (outcome, reason), count in sorted(counts.items(), reverse=True):
        print(f"{count:5} {outcome} ({reason})")
    return int(any(outcome == "fault" for outcome, _ in counts))


def plant(names, processes):
    caught = 0
    for name, verdict in zip(names, in_workers(catch, names, processes), strict=True):
        caught += verdict is not None
        print(
            name,
            f"caught by seed {verdict.seed}" if verdict else "MISSED",
            sep=": ",
            flush=True,
        )
    print(f"\n{caught} of {len(names)} planted errors caught")
    return int(caught < len(names))


if __name__ == "__main__":
    sys.exit(main())
