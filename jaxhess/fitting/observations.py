"""What `least_squares` fits: the data, their gaps and their noise."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._front.vectors import Coordinates
from .._problem.flatten import pack, shapes_of, widest
from .parameters import unflattened

Column = Float[np.ndarray, " observations"]


class Observations:
    """The data as one vector, in the order of the model's outputs."""

    coordinates: Coordinates
    values: Column
    present: np.ndarray
    sigma: Column
    """If the noise is to be estimated, the size of the data stands in for it."""

    def __init__(self, observed: PyTree, sigma: PyTree | None) -> None:
        self._observed, self._sigma, self.known_noise = (
            observed,
            sigma,
            sigma is not None,
        )

    def residuals(self, outputs: PyTree) -> Float[Array, " observations"]:
        """For tracing. The outputs' tree says how the data are to be read."""
        outputs = as_arrays(outputs)
        self._read(outputs)
        dtype = widest(self.coordinates.like)
        values = np.nan_to_num(self.values).astype(dtype)
        sigma = self.sigma.astype(dtype)
        return jnp.where(self.present, pack(outputs, dtype) - values, 0) / sigma

    @property
    def count(self) -> int:
        return int(self.present.sum())

    def norm(self) -> float:
        """That of the data, in the residuals' units."""
        return float(np.linalg.norm((self.values / self.sigma)[self.present]))

    def negative_log_likelihood(self, half_squares: float) -> float:
        """Of Gaussian noise, at its likeliest level if that is not known."""
        constant = np.log(self.sigma[self.present] * math.sqrt(2 * math.pi)).sum()
        if self.known_noise:
            return float(constant + half_squares)
        variance = max(2 * half_squares / self.count, np.finfo(float).tiny)
        return float(constant + self.count * (1 + math.log(variance)) / 2)

    def tree(self, column: Column) -> PyTree:
        return unflattened(np.where(self.present, column, np.nan), self.coordinates)

    def _read(self, outputs: PyTree) -> None:
        leaves, tree = jax.tree.flatten(shapes_of(outputs))
        self.coordinates = Coordinates(tree, tuple(leaves))
        self.values = self._column(self._observed, "observed", broadcast=False)
        self.present = ~np.isnan(self.values)
        if np.isinf(self.values).any() or not self.present.any():
            raise ValueError(
                "`observed` must hold some finite numbers, and no infinite one. Use "
                "NaN for those that are missing."
            )
        if not self.known_noise:
            size = np.abs(self.values[self.present]).max()
            self.sigma = np.full(self.values.size, size or 1.0)
            return
        sigma = self._column(self._sigma, "sigma", broadcast=True)
        self.sigma = np.where(self.present, sigma, 1)
        if not (np.isfinite(self.sigma) & (self.sigma > 0)).all():
            raise ValueError(
                "`sigma` must be positive and finite at every observation. To leave "
                "one out, make it NaN in `observed`."
            )

    def _column(self, given: PyTree, name: str, broadcast: bool) -> Column:
        tree, shapes = self.coordinates.tree, self.coordinates.shapes
        everywhere = broadcast and jnp.isscalar(given)
        try:
            parts = [given] * len(shapes) if everywhere else tree.flatten_up_to(given)
            if any(map(np.iscomplexobj, parts)):
                raise ValueError("it is complex. Give real and imaginary parts apart")
            parts = [np.ma.filled(np.ma.asarray(x, float), np.nan) for x in parts]
            if broadcast:
                parts = [
                    np.broadcast_to(x, y.shape)
                    for x, y in zip(parts, shapes, strict=True)
                ]
            if [x.shape for x in parts] != [x.shape for x in shapes]:
                raise ValueError(
                    f"its own are {tree.unflatten(x.shape for x in parts)}"
                )
        except (TypeError, ValueError) as error:
            wanted = tree.unflatten(x.shape for x in shapes)
            raise ValueError(
                f"`{name}` must be numbers with the shapes of the model's output, "
                f"{wanted}, but: {error}"
            ) from None
        return np.concatenate([x.ravel() for x in parts])


def as_arrays(outputs: PyTree) -> PyTree:
    """Of floats. A list of scalars counts as one array."""
    return jax.tree.map(_as_floats, outputs, is_leaf=_is_row)


def _is_row(node: Any) -> bool:
    return type(node) in (list, tuple) and bool(node) and all(map(jnp.isscalar, node))


def _as_floats(x: Any) -> Array:
    x = jnp.asarray(x)
    if jnp.iscomplexobj(x):
        raise TypeError(
            "The model must be real. Return real and imaginary parts apart."
        )
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
