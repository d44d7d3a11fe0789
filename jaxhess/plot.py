"""Pictures of results. They need matplotlib, which the extra `plot` installs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .curvature.spectrum import Spectrum
from .fitting.laplace import Laplace
from .orbits._closing import Orbit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["correlation", "orbit", "spectrum"]

_MOST_NAMES, _MOST_NUMBERS = 30, 10


def spectrum(result: Spectrum, ax: "Axes | None" = None) -> "Axes":
    """The sizes of the eigenvalues that `jaxhess.spectrum` found, over their errors."""
    _require(result, Spectrum, "jaxhess.spectrum")
    ax = _new_axes() if ax is None else ax
    values, errors = np.asarray(result.eigenvalues), np.asarray(result.error)
    # A logarithmic axis has no place for zero.
    shown = np.hstack([np.abs(values), errors])
    bottom = shown[shown > 0].min() if (shown > 0).any() else 1e-16
    sizes, errors = np.maximum(np.abs(values), bottom), np.maximum(errors, bottom)
    index, flat = np.arange(values.size), np.asarray(result.is_flat)
    kinds = {
        "positive": (~flat & (values > 0), "o", "C0"),
        "negative": (~flat & (values < 0), "v", "C3"),
        "flat": (flat, "x", "0.3"),
    }
    size = 6 if values.size <= 60 else 2.5
    ax.semilogy(index, errors, "_", color="0.6", ms=2 * size, label="estimated error")
    for label, (mask, marker, colour) in kinds.items():
        if mask.any():
            ax.plot(
                index[mask], sizes[mask], marker, color=colour, ms=size, label=label
            )
    ax.set(xlabel="index, in ascending order", ylabel="|eigenvalue|")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def correlation(result: Laplace, ax: "Axes | None" = None) -> "Axes":
    """The correlations that `jaxhess.laplace` found. Undetermined ones are grey."""
    _require(result, Laplace, "jaxhess.laplace")
    ax = _new_axes() if ax is None else ax
    matrix = np.asarray(result.correlation)
    ax.set_facecolor("0.7")
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation")
    if len(matrix) <= _MOST_NAMES:
        ax.set_xticks(range(len(matrix)), result.names, rotation=45, ha="right")
        ax.set_yticks(range(len(matrix)), result.names)
    else:
        ax.set(xlabel="parameter", ylabel="parameter")
    if len(matrix) <= _MOST_NUMBERS:
        for i, j in np.argwhere(np.isfinite(matrix)):
            colour = "white" if abs(matrix[i, j]) > 0.6 else "black"
            text = f"{matrix[i, j]:z.2f}"
            ax.text(j, i, text, ha="center", va="center", color=colour, size="small")
    return ax


def orbit(
    result: Orbit,
    deformed: Orbit | None = None,
    ax: "Axes | None" = None,
    *,
    positions: Callable[[PyTree], Array] | None = None,
    markers: int = 20,
) -> "Axes":
    """The curves of an orbit's bodies, with markers at equal steps of time.

    Args:
        result: An orbit from `jaxhess.orbits.close`.
        deformed: Another, to draw dotted.
        ax: Where to draw. Points in space need `projection="3d"`.
        positions: A state ↦ a point, or a row for each body. By default a state of two
            or three entries is the point. Of any other, the first half holds the
            bodies: in the plane if its size is even, and otherwise in space.
        markers: How many markers each body gets.
    """
    positions = _first_half if positions is None else positions
    per_marker = -(-600 // max(markers, 1))
    curves = _curves(result, positions, per_marker * max(markers, 1))
    in_space = curves.shape[1] == 3
    ax = _new_axes(projection="3d" if in_space else None) if ax is None else ax
    if in_space != (ax.name == "3d"):
        raise ValueError('Use axes with `projection="3d"` for points in space, only.')
    for body, curve in enumerate(curves):
        ax.plot(*curve, color=f"C{body}", lw=1, label=None if body else "orbit")
        ax.plot(*curve[:, ::per_marker][:, :markers], "o", color=f"C{body}", ms=4)
    if deformed is not None:
        for body, curve in enumerate(_curves(deformed, positions, 600)):
            ax.plot(*curve, ":", color=f"C{body}", label=None if body else "deformed")
        ax.legend()
    ax.set(**{f"{name}label": name for name in "xyz"[: curves.shape[1]]})
    ax.set_title(f"period {result.period:.7g}, non-closure {result.loss:.0e}")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _curves(
    result: Orbit, positions: Callable[[PyTree], Array], steps: int
) -> Float[np.ndarray, "bodies dim times"]:
    _require(result, Orbit, "jaxhess.orbits.close")
    points = np.asarray(jax.vmap(positions)(result.trajectory(steps)))
    if points.shape[1:][-1:] not in ((2,), (3,)):
        raise ValueError(
            "Pass `positions`, to map a state to points in 2 or 3 dimensions."
        )
    return points.reshape(steps + 1, -1, points.shape[-1]).transpose(1, 2, 0)


def _first_half(y: PyTree) -> Array:
    state = ravel_pytree(y)[0]
    half = state[: state.size // 2]
    if state.size <= 3:
        return state
    dims = [dim for dim in (2, 3) if half.size % dim == 0]
    return half.reshape(-1, dims[0]) if dims else half


def _require(result: Any, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"Pass the result of `{maker}`, not a {type(result).__name__}.")


def _new_axes(projection: str | None = None) -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        message = "`jaxhess.plot` needs matplotlib. Run `pip install matplotlib`."
        raise ImportError(message) from error
    return pyplot.figure(layout="constrained").add_subplot(projection=projection)
