"""Which contenders meet on which cases, and how the results are shown."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import plots
import tables
from cases import GROWTH, SWEEP
from contenders import CONTENDERS, DEFAULT, METHODS, RODAS, Entry, Task
from matplotlib.figure import Figure

Heat = list[Entry]
"""Entries that take turns, so that their times compare. The first one names it."""


class Section(NamedTuple):
    name: str
    heats: list[Heat]
    quick_heats: list[Heat]
    tables: list[Callable[[tables.Races], str]]
    plot: Callable[[Figure, tables.Races], None] | None = None
    cap: float = 120
    """The most seconds for compiling, and for one run."""
    checked: bool = True
    """Whether errors are measured, which takes a reference from stock diffrax."""


def _heat(case: str, task: Task, contenders: Iterable[str]) -> Heat:
    return [Entry(case, task, contender) for contender in contenders]


def _everyone(case: str, task: Task) -> Heat:
    """But for those of the stiff cases. And `odeint` has no fixed steps."""
    absent = RODAS, "forward mode", "odeint" if case == "fixed steps" else None
    return _heat(case, task, (x for x in CONTENDERS[task] if x not in absent))


def _hessian(case: str, *rivals: str) -> Heat:
    return _heat(case, "Hessian", [DEFAULT, *rivals])


def _neural(case: str) -> Heat:
    """The stock gradient is there for its compile time."""
    stock = Entry(case, "gradient", "default adjoint")
    return [*_hessian(case, "bounded", "leaping"), stock]


def _stiff(case: str, *more: str) -> Heat:
    """The nestings that lose on HIRES are left out where they would take minutes."""
    casadi = ["CasADi"] if case == "signalling" else ["CasADi", "CasADi, compiled"]
    gradients = [RODAS, "default adjoint", "forward mode", *casadi]
    hessians = [RODAS, "bounded", *casadi, *more]
    return _heat(case, "Hessian", hessians) + _heat(case, "gradient", gradients)


def _growing(case: str) -> Heat:
    both = RODAS, "CasADi"
    return _heat(case, "Hessian", both) + _heat(case, "gradient", both)


_GRADIENTS = [
    "one trajectory",
    "neural",
    "batch of 64, tolerance 1e-7",
    "matrix state of 64",
    "matrix state, long",
    "32 states, batch of 64",
    "large, tolerance 1e-3",
    "100 outputs",
    "ReLU",
    "CDE, 100 knots",
    "fixed steps",
    "trained",
]
_PRODUCTS = [
    "one trajectory",
    "batch of 64, tolerance 1e-7",
    "large, tolerance 1e-3",
    "100 outputs",
    "fixed steps",
    "trained",
]
_DP, _BP2, _RK4 = 'method="dp"', 'method="bp2"', "fixed-step RK4"
_PEERS = "CasADi", "heyoka"
_ON_SMALL_STATES = "bounded", "forward mode twice", _RK4, *_PEERS
_TINY = "quadratic, D = 10"

SUITES: dict[str, list[Section]] = {
    "gradients": [
        Section(
            "gradients",
            [_everyone(case, "gradient") for case in _GRADIENTS],
            [_heat(_TINY, "gradient", ["HessianAdjoint", "BacksolveAdjoint"])],
            [tables.against_stock],
        )
    ],
    "products": [
        Section(
            "products",
            [_everyone(case, "product") for case in _PRODUCTS],
            [_heat(_TINY, "product", ["odeint"])],
            [tables.against_stock],
        )
    ],
    "neural": [
        Section(
            "neural",
            [
                _neural("neural") + _hessian("neural, 200 outputs"),
                _neural("trained") + _hessian("trained, 200 outputs"),
                _neural("neural, matrix state"),
                _neural("wide"),
                _neural("deep"),
                _neural("16 states"),
            ],
            [_hessian(_TINY) + _heat(_TINY, "gradient", ["default adjoint"])],
            [tables.against_stacked, tables.more_outputs, tables.compiling],
        )
    ],
    "hessians": [
        Section(
            "hessians",
            [
                _hessian("quadratic", _DP, "leaping", "bounded", _RK4),
                _hessian("quadratic, einsum", _DP, "leaping"),
                _hessian("figure-eight", "DirectAdjoint", *_ON_SMALL_STATES),
                _hessian("lynx and hare", *_ON_SMALL_STATES),
            ],
            [_hessian("lynx and hare", "forward mode twice", *_PEERS)],
            [tables.against_stacked, tables.against_others],
            plots.bars,
        )
    ],
    "stiff": [
        Section(
            "stiff",
            [
                _stiff("HIRES", DEFAULT, "leaping", "forward mode twice"),
                _stiff("POLLU"),
            ],
            [_heat("HIRES", "gradient", [RODAS, "CasADi"])],
            [tables.against_each, tables.compiling],
            cap=240,
        )
    ],
    "large-stiff": [
        Section(
            "large-stiff",
            [
                _stiff("signalling"),
                _stiff("Brusselator, D = 128", "forward mode twice"),
            ],
            [],
            [tables.against_each, tables.compiling],
            cap=240,
        )
    ],
    "growth": [
        Section(
            "conditions",
            [[Entry(x, "Hessian", RODAS) for x in ("30 conditions", "signalling")]],
            [],
            [tables.conditions],
            checked=False,
        ),
        Section(
            "growth", list(map(_growing, GROWTH)), [], [tables.growth], checked=False
        ),
    ],
    "methods": [
        Section(
            "methods",
            [_hessian(case, *METHODS) for case in ("quadratic, D = 40", "small")],
            [_heat(_TINY, "Hessian", ['states="reverse"'])],
            [tables.side_by_side],
        ),
        Section(
            "sweep",
            [_heat(case, "Hessian", [_DP, _BP2]) for case in SWEEP],
            [_heat(_TINY, "Hessian", [_DP])],
            [tables.sweep],
            plots.sweep,
        ),
    ],
}
