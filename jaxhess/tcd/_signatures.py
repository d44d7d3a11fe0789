"""Hold a value to the signature that was declared for its name."""

from ._errors import Fault
from ._values import Function, Value, expect, open_slots
from .syntax import Signature


def conform(value: Value, signature: Signature, name: str) -> Value:
    """The same value, but checking its slots and its result at every call."""
    slots, what = open_slots(signature.parameters), f"`{name}`, by this signature,"

    def result(value: Value, what: str) -> Value:
        if isinstance(signature.result, Signature):
            return conform(value, signature.result, name)
        return expect(value, signature.result, what, signature.at)

    if not slots:
        return result(value, what)
    function = expect(value, "function", what, signature.at)
    own = slots if function.slots is None else function.slots
    if own.keys() != slots.keys() or any(
        len({kind, slots[slot]} - {None}) > 1 for slot, kind in own.items()
    ):
        message = f"`{name}` is `{function}`, which does not match this signature."
        raise Fault(message, signature.at)
    return Function(
        {slot: slots[slot] if kind is None else kind for slot, kind in own.items()},
        lambda values: result(function.body(values), f"The result of {what}"),
        function.closed,
    )
