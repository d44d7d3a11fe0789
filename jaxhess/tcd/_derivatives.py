"""Brackets, and what a derivative index `d v` in them varies.

Every derivative adds ε to a slot, so that those in one bracket commute.
"""

from typing import Any

from . import syntax as s
from ._errors import Fault, suggest
from ._machine import Machine, Nudges, Shift
from ._ranks import indexed_rank, limited
from ._values import Scope, Tensor, Unknown, Value, as_tensor, entries, expect, find


class _Passed(Exception):
    """Carries an argument's value out of a call, before the callee runs."""


def indexed(machine: Machine, node: s.Indexed, scope: Scope, nudges: Nudges) -> Tensor:
    indices, variables, axis = [], [], 0
    for index in node.indices:
        if isinstance(index, s.Derivative):
            like = _variable(machine, node, index.slot, scope)
            variables.append((index.slot.name, like, axis))
            axis += like.ndim or 0
        else:
            indices.append(_plain_index(machine, index, scope))
            axis += isinstance(index, s.Slice | s.NewAxis)

    def derive(order: int, scope: Scope, nudges: Nudges) -> Tensor:
        if order == 0:
            operand = machine.tensor(node.operand, scope, nudges)
            return machine.index(operand, indices, indexed_rank(node, operand))
        name, like, axis = variables[order - 1]

        def shifted(shift: Shift) -> Tensor:
            if found := s.argument_of(node, name):
                return derive(order - 1, scope, (*nudges, (found[1], shift)))
            moved = _moved(machine, scope, name, shift, s.free_names(node))
            return derive(order - 1, moved, nudges)

        with machine.one_order_up():
            return machine.differentiate(shifted, like, axis)

    limited(axis)
    return derive(len(variables), scope, nudges)


def _plain_index(machine: Machine, index: Any, scope: Scope) -> Any:
    def scalar(node: s.Expression | None) -> Tensor:
        return node and expect(machine.evaluate(node, scope), 0, "An index", node.at)

    if isinstance(index, s.Slice):
        return slice(scalar(index.start), scalar(index.stop), scalar(index.step))
    return None if isinstance(index, s.NewAxis) else scalar(index)


def _variable(machine: Machine, node: s.Indexed, slot: s.Slot, scope: Scope) -> Tensor:
    """The value that `d slot` varies: an argument, or else a slot around it."""
    what = f"The variable `{slot.name}`"
    if found := s.argument_of(node, slot.name):
        value = _passed(machine, *found, scope)
    elif entry := find(scope, slot.name):
        value = entry.value
    else:
        known = [*_argument_names(node), *(entry.name for entry in entries(scope))]
        raise Fault(
            f"`d {slot.name}` names neither an argument of the call that it indexes, "
            f"nor a slot around it.{suggest(slot.name, known)}",
            slot.at,
        )
    return expect(as_tensor(value, what, slot.at), slot.kind, what, slot.at)


def _passed(
    machine: Machine, chain: s.Call, argument: s.Binding, scope: Scope
) -> Value:
    def stop(value: Value) -> Value:
        raise _Passed(value)

    try:
        left = machine.evaluate(chain, scope, ((argument, stop),))
    except _Passed as passed:
        return passed.args[0]
    # The argument is deferred to a slot that is still open, or a fault came first.
    as_tensor(left, "This", chain.at)
    return Unknown()


def _moved(
    machine: Machine,
    scope: Scope,
    name: str,
    shift: Shift,
    needed: frozenset[str],
) -> Scope:
    """Shift a slot, and compute again the later bound slots that are needed."""
    later = []
    for entry in entries(scope):
        if entry.name == name:
            shifts = (*entry.shifts, shift)
            scope = entry._replace(value=shift(entry.value), shifts=shifts)
            break
        binding = entry.binding if entry.name in needed else None
        needed = needed - {entry.name} | (s.free_names(binding) if binding else set())
        later.append((entry, binding))
    for entry, binding in reversed(later):
        value = entry.value
        if binding:
            value = machine.bind(binding, scope)
            for earlier in entry.shifts:
                value = earlier(value)
        scope = entry._replace(value=value, outer=scope)
    return scope


def _argument_names(node: s.Expression) -> list[str]:
    if isinstance(node, s.Call):
        return [a.slot.name for a in node.arguments] + _argument_names(node.function)
    return _argument_names(node.operand) if isinstance(node, s.Indexed) else []
