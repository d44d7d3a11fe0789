"""The ways to ask for a derivative, and the paths that jaxhess would choose by size."""

from collections.abc import Callable
from typing import NamedTuple, get_args

import jax
from jax import grad, jacfwd, jacrev

from jaxhess import hessian
from jaxhess._rules.options import Method


class Route(NamedTuple):
    derive: Callable
    """(f, x, v) ↦ the derivative of f at x, with `along` of its slots filled by v."""
    order: int = 2
    along: int = 0


def slope(f, v):
    return lambda x: jax.jvp(f, (x,), (v,))[1]


def product(f, x):
    """v ↦ Hv, whose two terms share a pass until a transformation parts them."""
    return lambda v: slope(grad(f), v)(x)


def by_method(method):
    return Route(lambda f, x, v: hessian(f, method=method)(x))


def nested(outer, inner):
    return Route(lambda f, x, v: outer(inner(f))(x))


ROUTES = {
    **{method: by_method(method) for method in get_args(Method)},
    "jacfwd of jacrev": nested(jacfwd, jacrev),
    "jacfwd of jacfwd": nested(jacfwd, jacfwd),
    "jacrev of jacfwd": nested(jacrev, jacfwd),
    "jacrev of jacrev": nested(jacrev, jacrev),
    "grad": Route(lambda f, x, v: grad(f)(x), 1),
    "jacfwd": Route(lambda f, x, v: jacfwd(f)(x), 1),
    "jvp": Route(lambda f, x, v: slope(f, v)(x), 1, 1),
    "jvp of grad": Route(lambda f, x, v: product(f, x)(v), 2, 1),
    "grad of jvp": Route(lambda f, x, v: grad(slope(f, v))(x), 2, 1),
    "transposed product": Route(
        lambda f, x, v: jax.linear_transpose(product(f, x), v)(v)[0], 2, 1
    ),
    "jvp of jvp of grad": Route(
        lambda f, x, v: slope(slope(grad(f), v), v)(x), order=3, along=2
    ),
}

# The problems are small, so the limits in jaxhess's modules are moved to meet them.
_BACKWARDS = {
    "_rules.evaluate._FEW": 0,
    "_rules.evaluate._FOLDS_FROM": 0,
    "_rules.separation._FEWEST_DIRECTIONS": 0,
    "_tracing.slopes._FEW_COLUMNS": 0,
}
_LAYERS = _BACKWARDS | {"_derivatives.layer_blocks.Layers.pay": True}
PATHS = {
    "by size": {},
    "forwards": {"_rules.evaluate._FEW": 2048},
    "backwards": _BACKWARDS,
    "short tape": _BACKWARDS
    | {
        "_solve.windows._MOST_STEPS": 5,
        "_solve.windows._AT_ONCE": 4,
        "_solve.checkpoints._SLOTS": 8,
        "_solve.tape._MESH_SLOTS": 10,
        "_derivatives.sensitivities._WINDOW": 1,
    },
    "no shortcuts": _BACKWARDS
    | {
        "_tracing.kernels._TESTED": (),
        "_tracing.hoisting._LARGEST": 0,
        "_derivatives.stage_costate._GROUP_STEPS": 1,
        "_derivatives.seeds._FEW_OUTPUTS": 0,
        "_solve.inverses._FEW_STATES": 0,
    },
    "in chunks": {
        "_rules.evaluate._BUDGET": 1,
        "_front.columns._BUDGET": 1,
        "_rules.matrices._MOST_TOGETHER": 0,
        "_derivatives.implicit_hessian._MOST_KEPT": 0,
        "_tracing.kernels._MOST_ENTRIES": 8,
    },
    "blends": _BACKWARDS | {"_rules.sites._MOST_LOCATED": 0},
    "layers": _LAYERS,
    "layers of a large state": _LAYERS
    | {
        "_derivatives.layer_blocks._MEMORY_COST": 0,
        "_derivatives.layer_blocks._COLUMNS": 3,
        "_derivatives.hessian_step._WIDE": 0,
        "_derivatives.hessian_step._FEW_STATES": 0,
        "_solve.checkpoints._LARGE": 0,
        "_solve.runge_kutta._LONG": 0,
        "_tracing.junctions._LONG": 0,
    },
}
