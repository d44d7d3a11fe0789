"""A program is all that is fixed at compile time: one value on each axis."""

import random
from functools import cache
from typing import NamedTuple

from .fields import FIELDS, KINKED, SPELLINGS, SWITCHED, UNANNOUNCED
from .losses import CONTEXTS, FREE
from .mishaps import MISHAPS
from .routes import PATHS, ROUTES
from .solvers import ADAPTIVE, FIXED, SAVINGS, SOLVERS

# Compiling takes nearly all the time.
DRAWS_PER_PROGRAM = 10


class Program(NamedTuple):
    """The defaults serve programs that are written by hand."""

    solve: str = "diffeqsolve"
    solver: str = "Tsit5"
    controller: str = "I"
    saveat: str = "ts"
    field: str = "smooth"
    route: str = "auto"
    states: str = "auto"
    path: str = "by size"
    free: str = "y0 and parameters"
    context: str = "alone"
    mishap: str = "none"
    dtype: str = "float64"
    compiler: str = "quick"

    @property
    def fixed_steps(self):
        return self.controller in FIXED

    @property
    def reverses(self):
        """Whether it may integrate y backwards."""
        return self.states == "reverse" or self.route in ("bp2", "stacked")


def _favouring(values, **weights):
    return dict.fromkeys(values, 1) | weights


# Each value has a weight. One of 0 comes only when it is that value's turn.
AXES = {
    "solve": {"odeint": 1, "diffeqsolve": 2, "control path": 0},
    "solver": _favouring(
        SOLVERS, Tsit5=4, Dopri5=4, Dopri8=2, Bosh3=3, Heun=2, Rodas5P=5
    ),
    "controller": _favouring(ADAPTIVE | FIXED),
    "saveat": _favouring(SAVINGS),
    "field": _favouring(FIELDS) | dict.fromkeys(SPELLINGS, 0),
    "route": _favouring(ROUTES, auto=3, dp=2),
    "states": {"auto": 3, "stored": 2, "reverse": 1},
    "path": _favouring(PATHS) | {"by size": 3},
    "free": _favouring(FREE) | {"y0 and parameters": 2},
    "context": _favouring(CONTEXTS, alone=3),
    "mishap": _favouring(MISHAPS, none=12) | {"another row": 0},
    "dtype": {"float64": 4, "float32": 1},
    "compiler": {"quick": 15, "default": 1},
}

_NOT_STIFF = {name for name, field in FIELDS.items() if not field.stiff}
_DENSE_PASS = {
    "field": {"network"},
    "solver": {"Euler", "Heun", "Midpoint", "Ralston", "Bosh3", "Tsit5", "Dopri5"},
    "route": {"auto", "dp", "jacfwd of jacrev"},
    "free": {"parameters", "y0 and parameters"},
    "context": {"alone", "vmap", "scan"},
}
_SPLIT = {"SemiImplicitEuler", "Sil3", "KenCarp3", "KenCarp4", "KenCarp5"}
_STOPPING = {
    "controller": set(ADAPTIVE),
    "solver": set(SOLVERS) - {"ReversibleHeun", "LeapfrogMidpoint"},
}
# On any others, a field whose switches move only gets a warning.
_LOCATING = _STOPPING | {
    "states": {"auto", "stored"},
    "route": set(ROUTES) - {"bp2", "stacked", "fd"},
}
_CHAINED = {
    "solve": {"diffeqsolve"},
    "controller": {"I", "PID"},
    "solver": _LOCATING["solver"] - _SPLIT,
    "saveat": {"t1"},
    "mishap": {"none"},
}
# What a value needs on other axes, to make sense or to have an effect.
NEEDS = {
    ("solve", "odeint"): {"controller": {"I"}, "saveat": {"ts"}},
    ("solve", "control path"): {
        "controller": set(FIXED),
        "solver": _DENSE_PASS["solver"],
        "field": {"smooth", "pendulum", "network"},
    },
    **{("field", x): _LOCATING for x in ("moving pulse", *SWITCHED, *KINKED)},
    **{("field", x): _STOPPING for x in UNANNOUNCED},
    **{("field", x): _CHAINED for x in ("event", "steady state")},
    # Except at the tightest tolerances, a kink's allowance would hide a planted error.
    ("path", "blends"): _DENSE_PASS
    | {"field": {"kink"}, "solver": {"Tsit5", "Dopri5"}, "dtype": {"float64"}},
    ("solver", "SemiImplicitEuler"): {"solve": {"diffeqsolve"}, "field": {"pendulum"}},
    # No step is short enough to make these two stable on a decaying mode.
    ("solver", "ReversibleHeun"): {"field": _NOT_STIFF},
    ("solver", "LeapfrogMidpoint"): {"field": _NOT_STIFF},
    # Plain forward mode, which the unrolled steps get, fails on these fields.
    **{
        ("field", name): {"controller": set(ADAPTIVE)}
        for name in ("custom_vjp", "looping custom_vjp", "mass action", "roots")
    },
    ("mishap", "unreached output"): {"saveat": {"ts", "t0, ts and t1", "fn", "subs"}},
    ("mishap", "padded times"): {"saveat": {"ts"}},
    ("mishap", "another row"): {
        "solve": {"odeint"},
        "solver": {"Bosh3", "Tsit5", "Dopri5", "Dopri8"},
        "field": {"smooth", "pendulum", "network", "kink", "switch in the state"},
        "route": {"auto", "jacfwd", "jacfwd of jacrev", "jacrev of jacfwd"},
        "states": {"auto", "stored"},
        "path": {"backwards", "short tape", "no shortcuts", "layers"},
    },
    ("path", "forwards"): {"states": {"auto"}},
    ("path", "layers"): _DENSE_PASS,
    ("path", "layers of a large state"): _DENSE_PASS,
}

# These come last, so that the other programs stay as they are.
_LATE = *SPELLINGS, "another row"
TURNS = [{axis: x} for axis, xs in AXES.items() for x in xs if x not in _LATE]
random.Random(0).shuffle(TURNS)
# Chance alone would take thousands of draws to reach the rules that these reach.
_FUSING = {"states": "stored", "free": "y0 and parameters", "solver": "Tsit5"}
TURNS += [
    _FUSING
    | {"route": "jvp of grad", "context": "alone", "saveat": "ts"}
    | {"solver": "HalfSolver"},
    _FUSING | {"route": "transposed product", "context": "scan", "saveat": "ts"},
    _FUSING
    | {"route": "jacfwd of jacrev", "solver": "Rodas5P", "field": "scalar by scalar"},
    {"field": "switch in the state", "route": "jvp of grad", "solver": "Dopri5"},
    {"field": "kink", "route": "auto", "solver": "Rodas5P"},
    {"field": "event", "route": "jacfwd of jacrev", "solver": "Tsit5"},
    {"route": "fd", "controller": "StepTo", "solver": "Bosh3", "dtype": "float64"},
]
_PLAIN = Program(field="pendulum")._asdict()
TURNS += [
    _PLAIN | {"route": "jvp of jvp of grad", "states": "stored"},
    _PLAIN | {"field": "steady state", "saveat": "t1"},
    _PLAIN | {"mishap": "failed members"},
    _PLAIN | {"mishap": "unreached output", "route": "grad", "states": "stored"},
    _PLAIN | {"route": "grad", "states": "reverse"},
    _PLAIN | {"route": "bp2", "free": "times too"},
]
_FOLDING = _PLAIN | {"free": "parameters", "path": "short tape"}
TURNS += [
    _FOLDING | {"context": "vmap", "mishap": "failed members"},
    _FOLDING | {"context": "vmap outside", "controller": "StepTo", "field": "network"},
]
TURNS += [_PLAIN | {"field": name} for name in SPELLINGS]
TURNS += [{"field": name} for name in SPELLINGS] * 3
TURNS += [_FOLDING | {"mishap": "another row", "solve": "odeint", "field": "network"}]
TURNS += [{"mishap": "another row"}] * 9
# Of `make sweep`.
DRAWS = len(TURNS) * DRAWS_PER_PROGRAM


@cache
def program_of(seed):
    """The values take turns to be in a program for certain. The rest is chance."""
    number = seed // DRAWS_PER_PROGRAM
    rng = random.Random(number)
    while True:
        chosen = dict(TURNS[number % len(TURNS)])
        for other in AXES:
            chosen.setdefault(other, _choose(rng, other, chosen))
        if _consistent(chosen):
            return Program(**chosen)


def _choose(rng, axis, chosen):
    """A value that suits those already chosen or, at a dead end, any."""
    weights = {
        value: weight
        for value, weight in AXES[axis].items()
        if weight and _consistent(chosen | {axis: value})
    } or AXES[axis]
    return rng.choices(list(weights), list(weights.values()))[0]


def _consistent(chosen):
    return all(
        chosen[axis] in allowed
        for item in chosen.items()
        for axis, allowed in NEEDS.get(item, {}).items()
        if axis in chosen
    )
