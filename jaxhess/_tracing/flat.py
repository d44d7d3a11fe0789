"""A traced field as one list of operations on numbered values, without repeats.

Calls are inlined. So are the branches and short loops that hold a kink, which would
otherwise be out of reach.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

from .interpret import CALLS, apply, body_of
from .origins import comes_from_jax, origin
from .powers import root_name
from .taints import Scope, Taint, carry_of, follow, join

# Functions of JAX's that are better understood in one piece.
_WHOLE = "searchsorted", "remainder", "floor_divide", "divmod"
_MOST_TURNS = 64
# Reading a traceback is slow, and long fields are mostly these, which never branch.
_ARITHMETIC = "add", "sub", "mul", "div", "neg", "slice", "squeeze", "broadcast_in_dim"


class Operation(NamedTuple):
    eqn: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    origin: str | None

    @property
    def name(self) -> str:
        """The primitive's, or that of a function that is kept whole."""
        name, params = self.eqn.primitive.name, self.eqn.params
        if name == "custom_jvp_call":
            return root_name(params["call_jaxpr"].jaxpr) or name
        return params["name"] if name == "jit" else name

    @property
    def first_type(self) -> Any:
        """That of its first operand."""
        return self.eqn.invars[0].aval


class Flat:
    """The jaxpr's arguments are the first values. They end with time and the state."""

    def __init__(self, jaxpr: Any) -> None:
        self.operations: list[Operation] = []
        self.constants: dict[int, Any] = {}
        self.makers: dict[int, Operation] = {}
        self._numbers = itertools.count(len(jaxpr.invars))
        self._seen: dict[Any, tuple[int, ...]] = {}
        arguments = list(range(len(jaxpr.invars)))
        self.time, self.state = arguments[-2:]
        [self.result] = self._inline(ClosedJaxpr(jaxpr, ()), arguments, None, True)

    def following(self, values: Iterable[int]) -> set[int]:
        """These values, and all that are computed from them."""
        found = set(values)
        for op in self.operations:
            if not found.isdisjoint(op.inputs):
                found.update(op.outputs)
        return found

    @functools.cached_property
    def in_time_alone(self) -> set[int]:
        return self.following([self.time]) - self.following([self.state])

    @property
    def timed_operations(self) -> list[Operation]:
        """Those that read the time, and not the state."""
        return [x for x in self.operations if self.in_time_alone & {*x.outputs}]

    def only(self, wanted: Iterable[int], arguments: list[Any]) -> dict[int, Any]:
        """These values, with no operation done that they do not need."""
        needed = set(wanted)
        for op in reversed(self.operations):
            if not needed.isdisjoint(op.outputs):
                needed.update(op.inputs)

        def rule(index: int, _: Any) -> list[None] | None:
            outputs = self.operations[index].outputs
            return [None] * len(outputs) if needed.isdisjoint(outputs) else None

        return self.values(arguments, rule)

    def values(
        self, arguments: list[Any], rule: Callable[[int, dict[int, Any]], Any]
    ) -> dict[int, Any]:
        """`rule(index, values)` gives an operation's outputs, or None for its own."""
        values = self.constants | dict(enumerate(arguments))
        for index, op in enumerate(self.operations):
            outputs = rule(index, values)
            if outputs is None:
                outputs = apply(op.eqn, [values[x] for x in op.inputs])
            values.update(zip(op.outputs, outputs, strict=True))
        return values

    def _inline(
        self, traced: Any, arguments: list[int], outer: str | None, trusted: bool
    ) -> list[int]:
        jaxpr = traced.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known.update(
            zip(jaxpr.constvars, map(self._constant, traced.consts), strict=True)
        )

        def read(var: Any) -> int:
            return self._constant(var.val) if isinstance(var, Literal) else known[var]

        for eqn in jaxpr.eqns:
            inputs = list(map(read, eqn.invars))
            source = None if eqn.primitive.name in _ARITHMETIC else origin(eqn, outer)
            plain = trusted and not _is_unusual_interpolation(eqn)
            source = None if source == "interp" and not plain else source
            if (inner := _contents(eqn, source)) is None:
                outputs = self._add(eqn, tuple(inputs), source)
            else:
                outputs = self._inline(inner, inputs, source, plain)
            known.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, value: Any) -> int:
        scalar = (jax.typeof(value), repr(value)) if np.ndim(value) == 0 else id(value)
        [number] = self._seen.setdefault(scalar, (next(self._numbers),))
        self.constants[number] = value
        return number

    def _add(self, eqn: JaxprEqn, inputs: tuple[int, ...], source: Any) -> Any:
        key = eqn.primitive, inputs, source, repr(list(map(_key, eqn.params.values())))
        if key not in self._seen or eqn.effects:
            outputs = self._seen[key] = tuple(next(self._numbers) for _ in eqn.outvars)
            self.operations.append(Operation(eqn, inputs, outputs, source))
            self.makers.update(dict.fromkeys(outputs, self.operations[-1]))
        return self._seen[key]


def _key(param: Any) -> Any:
    if isinstance(param, tuple):
        return list(map(_key, param))
    return param if isinstance(param, int | float | str | np.dtype) else id(param)


def _is_unusual_interpolation(eqn: Any) -> bool:
    """With values beyond its ends, or differentiated, it need not be continuous."""
    name = eqn.params.get("name")
    if name not in ("_interp", "evaluate"):
        return False
    results = sum(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in eqn.outvars)
    return results > 1 or (name == "_interp" and len(eqn.invars) > 3)


def _contents(eqn: JaxprEqn, source: str | None) -> Any:
    """The closed jaxpr to put in the operation's place, if any."""
    params = eqn.params
    match eqn.primitive.name:
        case name if name in CALLS:
            return None if name == "jit" and _is_whole(eqn) else body_of(eqn)
        case "custom_jvp_call" if comes_from_jax(params["call_jaxpr"].jaxpr):
            # Anyone else's rule may differ from the derivative on purpose.
            return params["call_jaxpr"] if _is_kinked(eqn, source) else None
        case "cond" if not eqn.effects and _is_kinked(eqn, source):
            return _traced(_every_branch, eqn)
        case "scan" if 0 < params["length"] <= _MOST_TURNS and _is_kinked(eqn, source):
            return _traced(every_turn, eqn)
    return None


def _is_whole(eqn: JaxprEqn) -> bool:
    # `hypot` has been traced again, for the sake of its root.
    name, body = eqn.params["name"], eqn.params["jaxpr"].jaxpr
    return name == "hypot" or (name in _WHOLE and comes_from_jax(body))


def _is_kinked(eqn: JaxprEqn, source: str | None) -> bool:
    params = eqn.params
    bodies = params.get("branches") or [params.get("call_jaxpr") or params["jaxpr"]]
    return any(
        join(*follow(x.jaxpr, [Taint(True)] * len(x.in_avals), Scope(source))).kinks
        for x in bodies
    )


def _traced(fn: Callable[..., list[Any]], eqn: JaxprEqn) -> Any:
    return jax.make_jaxpr(lambda *xs: fn(eqn, *xs))(*(var.aval for var in eqn.invars))


def _every_branch(eqn: JaxprEqn, index: Any, *operands: Any) -> list[Any]:
    def outputs(number: int, branch: Any) -> Any:
        # One that is not taken must not make a derivative NaN.
        return jaxpr_as_fun(branch)(
            *(
                jax.lax.select(index == number, x, jax.lax.stop_gradient(x))
                if jnp.issubdtype(x.dtype, jnp.inexact)
                else x
                for x in operands
            )
        )

    cases = itertools.starmap(outputs, enumerate(eqn.params["branches"]))
    return [jax.lax.select_n(index, *case) for case in zip(*cases, strict=True)]


def every_turn(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    """A `scan`, unrolled."""
    body, order = jaxpr_as_fun(eqn.params["jaxpr"]), -1 if eqn.params["reverse"] else 1
    place = carry_of(eqn)
    carry, rows = operands[place], []
    for turn in range(eqn.params["length"])[::order]:
        sliced = (x[turn] for x in operands[place.stop :])
        outputs = body(*operands[: place.start], *carry, *sliced)
        carry = outputs[: len(carry)]
        rows.append(outputs[len(carry) :])
    return [*carry, *(jnp.stack(x[::order]) for x in zip(*rows, strict=True))]
