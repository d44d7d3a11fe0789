"""Which contenders meet on which problems."""

from contenders import DEFAULT, HESSIANS, STAGES, SWITCHING
from peers import PEERS
from workloads import WORKLOADS, Case

Heat = tuple[Case, list[str]]

GROWTH = {
    "width": [58, 107],
    "batch": [24, 80],
    "times": [30, 100],
    "horizon": [6, 20],
}
_VARIANTS = [
    Case("quadratic", {"form": "einsum"}),
    Case("quadratic", {"form": "by hand"}),
    Case("neural", {"form": "einsum", "width": 20, "depth": 4, "activation": "silu"}),
    Case("neural", {"width": 200, "depth": 1, "activation": "softplus"}),
]
_HARD_GRADIENTS = [{"batch": 1}, {"batch": 80}, {"times": 100}, {"activation": "relu"}]
_STRONGEST = "bounded, 32 columns, leaping"

SUITES: dict[str, list[Heat]] = {
    "hessians": [(Case(name, {}), [*HESSIANS, *PEERS]) for name in WORKLOADS],
    "switching": [
        *((Case(name, {}), list(SWITCHING)) for name in WORKLOADS),
        (Case("neural", {"width": 316}), list(SWITCHING)),
    ],
    "gradients": [
        (case, [name for name in SWITCHING if name.startswith("gradient")])
        for case in [*_VARIANTS[2:], *(Case("neural", x) for x in _HARD_GRADIENTS)]
    ],
    "variants": [(case, [DEFAULT, _STRONGEST]) for case in _VARIANTS],
    "stages": [
        (Case(name, {}), [DEFAULT, *STAGES]) for name in ("neural", "figure-eight")
    ],
    "sweep": [
        (Case("quadratic", {"dim": dim}), ["method=dp", "method=bp2"])
        for dim in (10, 20, 40, 80, 150)
    ],
    "growth": [
        (Case("neural", {}), [DEFAULT]),
        *(
            (Case("neural", {axis: size}), [DEFAULT])
            for axis, sizes in GROWTH.items()
            for size in sizes
        ),
    ],
}
QUICK: dict[str, list[Heat]] = {
    "hessians": [(Case("lynx-hare", {}), [DEFAULT, "fixed-step RK4", *PEERS])],
    "switching": [
        (Case("figure-eight", {}), ["solve: odeint", "solve: checkpointed"]),
    ],
    "sweep": [(Case("quadratic", {"dim": dim}), ["method=dp"]) for dim in (3, 6)],
    "growth": [(Case("neural", {"width": 2, "depth": 1, "batch": 2}), [DEFAULT])],
}
