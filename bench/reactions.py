"""Reaction networks from a short notation. It needs no JAX, so SciPy can use it."""

import math
from typing import Any

import numpy as np

SIGNALLING = """
    L R > LR: 200, LR > L R: 20, LR > Rin: .1, Rin > R Lin: .05,
    LR A > LRA: 900, LRA > LR A: 300, LRA > LR Ap: 6, Ap PA > PAA: 700, PAA > A PA: 3,
    Ap B > ApB: 1500, ApB > Ap B: 400, ApB > Ap Bp: 4, Bp PB > PBB: 500, PBB > B PB: 2,
    Bp C > BpC: 2000, BpC > Bp C: 600, BpC > Bp Cp: 5, Cp PC > PCC: 800, PCC > C PC: 1,
    Cp > Cn: .4, Cn > Cp: .2, Cn > Cn M: .3 .2, M > : .1, M > M F: .2, F > Fx: .08 .3,
    F LR > FLR: 300, FLR > F LR: 30, Lin > : .02"""
AT_REST = {"L": 1, "R": 0.5, "A": 1, "B": 1, "C": 1, "PA": 0.3, "PB": 0.4, "PC": 0.5}


def network(scheme: str, start: dict[str, float], volume: float = 1) -> tuple:
    """The field, y0 and rates of lines such as `A B > C: rate`, scalar by scalar.

    A second number is a Michaelis constant, by which the first reactant saturates.
    """
    lines = [line.split(":") for line in scheme.split(",")]
    sides = [[side.split() for side in line[0].split(">")] for line in lines]
    constants = [[float(x) for x in line[1].split()] for line in lines]
    names = list(dict.fromkeys(name for used, made in sides for name in used + made))

    def field(y: Any, t: Any, k: Any) -> list:
        level, rates = dict(zip(names, y, strict=True)), iter(k)
        change = dict.fromkeys(names, 0.0)
        for (used, made), own in zip(sides, constants, strict=True):
            flux = math.prod((level[x] for x in used), start=volume * next(rates))
            if len(own) == 2:
                flux /= next(rates) + level[used[0]]
            for sign, side in ((-1, used), (1, made)):
                for name in side:
                    change[name] += sign * flux / volume
        return list(change.values())

    return field, [start.get(name, 0.0) for name in names], np.hstack(constants)
