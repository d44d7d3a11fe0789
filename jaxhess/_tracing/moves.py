"""The operations that only move entries about, done on NumPy arrays of any kind."""

from typing import Any

import numpy as np


def moved(eqn: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    results = MOVES[eqn.primitive.name](*operands, **eqn.params)
    results = results if isinstance(results, list) else [results]
    return list(map(np.reshape, results, (var.aval.shape for var in eqn.outvars)))


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _pad(x: np.ndarray, filling: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        count = x.shape[axis]
        length = low + high + count + between * max(count - 1, 0)
        index, rest = np.divmod(np.arange(length) - low, between + 1)
        index = np.where((rest == 0) & (index >= 0) & (index < count), index, count)
        spare = np.broadcast_to(filling, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, spare], axis).take(index, axis)
    return x


MOVES: dict[str, Any] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "pad": _pad,
    "reshape": lambda x, dimensions, **_: x.transpose(dimensions or range(x.ndim)),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes[:-1]), axis),
    "squeeze": lambda x, **_: x,
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: np.split(x, x.shape[axis], axis),
}
