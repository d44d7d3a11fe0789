"""A Python function that XLA's CPU back end calls by name, through its C interface.

The structures are the leading fields of those in XLA's `c_api.h`, which only ever grow.
"""

import ctypes
import functools
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax

TARGET = "jaxhess_host"
Receiver = Callable[[list[int]], None]
"""It takes the operands' addresses."""

receivers: dict[int, Receiver] = {}
"""A call's one attribute, a 64-bit integer, chooses among them."""

# XLA refuses a handler if it no longer speaks this version.
_VERSION = 0, 3
_METADATA, _FAILED_PRECONDITION = 1, 9


def _structure(**fields: Any) -> Any:
    layout = {"_fields_": list(fields.items())}
    return type("Structure", (ctypes.Structure,), layout)


def _sized(**fields: Any) -> Any:
    return _structure(size=c_size_t, extension=c_void_p, **fields)


_Version = _sized(major=c_int, minor=c_int)
_Metadata = _structure(size=c_size_t, version=_Version)
_Query = _structure(size=c_size_t, kind=c_int, next=c_void_p, answer=POINTER(_Metadata))
_Error = _sized(message=c_char_p, code=c_int)
_MakeError = ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
_Api = _sized(version=_Version, internal=c_void_p, make_error=_MakeError)
_Buffer = _sized(dtype=c_int, data=c_void_p)
_Buffers = _sized(count=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer)))
_Scalar = _structure(dtype=c_int, value=POINTER(c_int64))
_Attributes = _sized(
    count=c_int64, kinds=c_void_p, names=c_void_p, items=POINTER(POINTER(_Scalar))
)
_Frame = _sized(
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    operands=_Buffers,
    results=_Buffers,
    attributes=_Attributes,
)


@ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
def _handle(pointer: Any) -> int | None:
    frame = pointer[0]
    query = _Query.from_address(frame.extension) if frame.extension else None
    if query is not None and query.kind == _METADATA:
        query.answer[0].version = _Version(ctypes.sizeof(_Version), None, *_VERSION)
        return None
    try:
        operands, key = frame.operands, frame.attributes.items[0][0].value[0]
        receivers[key]([operands.items[i][0].data for i in range(operands.count)])
    except BaseException as error:
        message = f"{type(error).__name__}: {error}".encode(errors="replace")
        report = _Error(ctypes.sizeof(_Error), None, message, _FAILED_PRECONDITION)
        return frame.api[0].make_error(ctypes.byref(report))
    return None


@functools.cache
def is_registered() -> bool:
    try:
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(_handle), "cpu")
    except RuntimeError:
        return False
    return True
