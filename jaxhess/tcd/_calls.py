"""Filling slots: calls, partial application, deferred arguments and bound slots."""

from typing import NamedTuple

from . import syntax as s
from ._errors import Fault, quoted
from ._machine import Machine, Nudges
from ._ranks import describe
from ._values import ANY_FUNCTION, Entry, Function, Scope, Value, expect, open_slots
from .syntax import Kind


class _Deferred(NamedTuple):
    binding: s.Binding
    scope: Scope
    awaited: list[str]


def call(machine: Machine, node: s.Call, scope: Scope, nudges: Nudges) -> Value:
    callee = machine.evaluate(node.function, scope, nudges)
    if not (node.arguments or isinstance(callee, Function)):
        return callee
    function = _callable(machine, callee, node)
    slots, ready, deferred = function.slots or {}, {}, dict[str, _Deferred]()

    def fill(binding: s.Binding, value: Value) -> Value:
        for target, nudge in nudges:
            value = nudge(value) if target is binding else value
        return value

    for binding in node.arguments:
        name = binding.slot.name
        awaited = [
            other
            for other in sorted(s.free_names(binding.value) & slots.keys() - {name})
            if other in deferred or not machine.is_bound(other, scope)
        ]
        if awaited:
            deferred[name] = _Deferred(binding, scope, awaited)
        else:
            value = machine.bind(binding, scope, slots.get(name))
            ready[name] = fill(binding, value)
            scope = Entry(name, value, scope, binding)

    def body(rest: dict[str, Value]) -> Value:
        values = ready | rest
        for _ in deferred:
            binding, around, awaited = _next(deferred, values)
            for name in awaited:
                around = Entry(name, values[name], around)
            value = machine.bind(binding, around, slots[binding.slot.name])
            values[binding.slot.name] = fill(binding, value)
        machine.calls.append(node)
        try:
            return function.body(values)
        finally:
            machine.calls.pop()

    filled = {*ready, *deferred}
    still_open: dict[str, Kind] = {
        name: kind for name, kind in slots.items() if name not in filled
    }
    if not still_open:
        return body({})
    return machine.watch(node, Function(still_open, body, function.closed | filled))


def close_over(machine: Machine, node: s.Lambda, around: Scope) -> Function:
    def body(values: dict[str, Value]) -> Value:
        scope = around
        for part in node.parameters:
            if isinstance(part, s.Slot):
                scope = Entry(part.name, values[part.name], scope)
            else:
                scope = Entry(part.slot.name, machine.bind(part, scope), scope, part)
        return machine.evaluate(node.body, scope)

    bound = [p.slot.name for p in node.parameters if isinstance(p, s.Binding)]
    return Function(open_slots(node.parameters), body, frozenset(bound))


def _callable(machine: Machine, callee: Value, node: s.Call) -> Function:
    """The callee, if it has the slots that the call names."""
    function = expect(callee, "function", describe(node.function))
    fits = True
    for argument in node.arguments:
        try:
            function.kind_of(argument.slot.name)
        except Fault as fault:
            machine.fail(fault, argument.at)
            fits = False
    return function if fits else ANY_FUNCTION


def _next(deferred: dict[str, _Deferred], values: dict[str, Value]) -> _Deferred:
    waiting = {name: item for name, item in deferred.items() if name not in values}
    for item in waiting.values():
        if all(name in values for name in item.awaited):
            return item
    first = next(iter(waiting.values())).binding
    raise Fault(f"The arguments {quoted(waiting)} wait for one another.", first.at)
