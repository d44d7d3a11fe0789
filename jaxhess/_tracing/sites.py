"""Find where a field branches on time or on the state, and what moves each branch."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .continuity import agree, copied, sides
from .flat import Flat, Operation
from .powers import ROOTS
from .switches import COMPARISONS, EXTREMES, HINGES, ROUNDINGS
from .taints import PARAMETER, TIME, Scope, Taint, join, through

STATE = "state"
LAYERS = "dot_general", "conv_general_dilated"
# Of those that cannot be located, these make the field itself jump.
_JUMPS = "where cond comparison sign rounding searchsorted copysign arctan2"
_LOCATABLE = *COMPARISONS, *HINGES, *EXTREMES, *ROUNDINGS, "sign", "clamp"
# Their results stay as they are while the mode does.
_STEPWISE = """lt le gt ge sign floor ceil round convert_element_type floor_divide
    searchsorted argmax argmin"""
# How many operations may lie between a root and its square.
_DEPTH = 6


class Choice(NamedTuple):
    """How a proved `where` or product is a hinge."""

    test: Operation
    position: int
    """Which operand carries the test's outcome."""
    outcomes: tuple[Any, Any]
    """That operand, above the boundary and below it."""


class Site(NamedTuple):
    name: str
    """For messages."""
    operation: int
    size: int
    sources: frozenset[Any]
    """`TIME`, `STATE`, the indices of the parameters that it reads, and `_Weights`."""
    continuous: bool
    locatable: bool = True
    is_hinge: bool = False
    choice: Choice | None = None
    is_stop: bool = False
    """Whether it turns with time alone, and the solve ends a step there."""

    def moves(self, marks: tuple[Any, ...]) -> bool:
        """Whether the marked parameters, or any state, move its crossings."""
        return STATE in self.sources or any(
            mark and index in self.sources for index, mark in enumerate(marks)
        )

    def follows_layer(self, marks: tuple[Any, ...]) -> bool:
        """Whether the state reaches it through a matrix of marked parameters."""
        return any(mark and _Weights(i) in self.sources for i, mark in enumerate(marks))


class _Weights(NamedTuple):
    """Among the marks of each value after a layer that this parameter weights."""

    leaf: int


class _Reached(NamedTuple):
    """Among the kinks of each value that this site's mode affects."""

    site: int


def find_sites(flat: Flat, parameters: int) -> list[Site]:
    """Those that affect the rate, in the order of their operations."""
    taints = {i: Taint(marks=frozenset([PARAMETER, i])) for i in range(parameters)}
    for i, source in enumerate((TIME, STATE)):
        taints[parameters + i] = Taint(True, marks=frozenset([source]))
    sites: list[Site] = []
    for index, op in enumerate(flat.operations):
        operands = [taints.get(x, Taint()) for x in op.inputs]
        choice = _proved_choice(flat, op, taints)
        if choice:
            test = join(*(taints.get(x, Taint()) for x in choice.test.inputs))
            operands[choice.position] = test
        _name_comparisons(op, operands, sites)
        outputs = through(op.eqn, operands, Scope(op.origin))
        found = _sites_of(flat, index, operands, outputs, choice, taints)
        reached = frozenset(_Reached(len(sites) + i) for i in range(len(found)))
        stepwise = bool(found) and op.name in _STEPWISE.split()
        weights = _weights(op, operands)
        for number, taint in zip(op.outputs, outputs, strict=True):
            earlier = frozenset(x for x in taint.kinks if isinstance(x, _Reached))
            taints[number] = Taint(
                taint.moves and not stepwise, earlier | reached, taint.marks | weights
            )
        sites += found
    kinks = taints.get(flat.result, Taint()).kinks
    return [site for i, site in enumerate(sites) if _Reached(i) in kinks]


def is_layer(op: Operation) -> bool:
    return op.name in LAYERS and any(x.aval.ndim > 1 for x in op.eqn.invars)


def _weights(op: Operation, operands: list[Taint]) -> frozenset[_Weights]:
    if op.name not in LAYERS or STATE not in join(*operands).marks:
        return frozenset()
    matrices = (
        x for x, v in zip(operands, op.eqn.invars, strict=True) if v.aval.ndim > 1
    )
    fixed = join(*(x for x in matrices if STATE not in x.marks))
    return frozenset(_Weights(x) for x in fixed.marks if isinstance(x, int))


def _sites_of(
    flat: Flat,
    index: int,
    operands: list[Taint],
    outputs: list[Taint],
    choice: Choice | None,
    taints: dict[int, Taint],
) -> list[Site]:
    op, given = flat.operations[index], join(*operands)
    if not given.moves:
        return []
    size = math.prod(op.eqn.outvars[0].aval.shape) if op.outputs else 0
    site = Site(op.origin or "where", index, size, given.marks, continuous=True)
    if choice:
        return [site._replace(is_hinge=True, choice=choice)]
    if _is_hidden_abs(flat, op, taints):
        name = "hypot" if op.name == "hypot" else "sqrt"
        return [site._replace(name=name, locatable=False)]
    names = sorted(x for x in join(*outputs).kinks if isinstance(x, str))
    if names and _is_locatable(flat, op):
        name = "rounding" if op.name in ROUNDINGS else names[0]
        continuous = _is_continuous(flat, op)
        hinged = continuous and op.name in HINGES
        name = op.origin or name
        return [
            site._replace(name=name, continuous=continuous, is_hinge=hinged)
        ] * bool(size)
    # Whoever writes a derivative rule takes charge of the first derivative.
    ruled = op.eqn.primitive.name.startswith(("custom", "jaxhess"))
    return [
        site._replace(
            name=x, continuous=ruled or x not in _JUMPS.split(), locatable=False
        )
        for x in names
    ]


def _is_locatable(flat: Flat, op: Operation) -> bool:
    if op.name == "searchsorted":
        return len(op.inputs) == 2
    if op.name in ROUNDINGS and len(op.outputs) != 1 + (op.name == "divmod"):
        return False
    if op.name in COMPARISONS:
        # `maximum(y, 0) > 0` has a margin that is flat on one side.
        a, b = (copied(flat, x) for x in op.inputs)
        for x, other in (a, b), (b, a):
            maker = flat.makers.get(x)
            limits = maker and maker.name in ("max", "min", "clamp")
            if maker and limits and any(_same(flat, z, other) for z in maker.inputs):
                return False
    return op.name in _LOCATABLE


def _same(flat: Flat, a: int, b: int) -> bool:
    a, b = copied(flat, a), copied(flat, b)
    known = a in flat.constants and b in flat.constants
    return np.array_equal(flat.constants[a], flat.constants[b]) if known else a == b


def _is_continuous(flat: Flat, op: Operation) -> bool:
    if op.origin == "interp":
        return True
    if op.name not in (*HINGES, "clamp", "reduce_max", "reduce_min"):
        return False
    # As in x / |x|, or the derivative of `max`, a use may turn a kink into a jump.
    return not any(
        copied(flat, x) == op.outputs[0]
        for use in flat.operations
        for position, x in enumerate(use.inputs)
        if use.name == "eq" or (op.name, use.name, position) == ("abs", "div", 1)
    )


def _proved_choice(
    flat: Flat, op: Operation, taints: dict[int, Taint]
) -> Choice | None:
    if op.name not in ("select_n", "mul") or not _is_real(op.eqn.outvars[0]):
        return None
    for position, number in enumerate(op.inputs[: 1 + (op.name == "mul")]):
        test = flat.makers.get(copied(flat, number))
        if not test or test.name not in (*COMPARISONS, "sign"):
            continue
        branches = bool(taints[test.outputs[0]].kinks)
        varies = any(taints.get(x, Taint()).moves for x in test.inputs)
        if branches and varies and agree(*sides(flat, test, op.outputs[0])):
            return Choice(test, position, sides(flat, test, number))
    return None


def _is_real(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.floating)


def _name_comparisons(op: Operation, operands: list[Taint], sites: list[Site]) -> None:
    name = {"select_n": "where", "cond": "cond"}.get(op.name)
    for mark in operands[0].kinks if name else ():
        if sites[mark.site].name == "comparison":
            sites[mark.site] = sites[mark.site]._replace(name=name)


def _is_hidden_abs(flat: Flat, op: Operation, taints: dict[int, Taint]) -> bool:
    """Whether it is the root of one square, or of a multiple of one."""
    if op.name == "hypot":
        return any(not np.any(flat.constants.get(x, 1)) for x in op.inputs)
    if op.name not in ROOTS:
        return False
    if op.name == "power" and np.all(
        flat.constants.get(copied(flat, op.inputs[1]), 0) >= 1
    ):
        return False
    return _has_square_factor(flat, op.inputs[0], taints, _DEPTH)


def _has_square_factor(
    flat: Flat, number: int, taints: dict[int, Taint], depth: int
) -> bool:
    number = copied(flat, number)
    op = flat.makers.get(number)
    if not (op and depth and taints[number].moves):
        return False
    match op.name:
        case "integer_pow":
            return op.eqn.params["y"] > 0 and op.eqn.params["y"] % 2 == 0
        case "dot_general" if op.eqn.invars[0].aval.size != 1:
            return False
        case "reduce_sum" if op.eqn.invars[0].aval.size != op.eqn.outvars[0].aval.size:
            return False
        case "square" | "mul" | "dot_general":
            if len({copied(flat, x) for x in op.inputs}) == 1:
                return True
            factors = op.inputs
        case "div" | "reduce_sum" | "squeeze" | "reshape" | "real":
            factors = op.inputs[:1]
        case _:
            return False
    return any(_has_square_factor(flat, x, taints, depth - 1) for x in factors)
