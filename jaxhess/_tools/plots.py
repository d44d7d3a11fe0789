"""Draw a spectrum or a correlation matrix. matplotlib is imported only to draw."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .curvature.laplace import Laplace
from .curvature.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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


def _require(result: Any, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"Pass the result of `{maker}`, not a {type(result).__name__}.")


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        message = "`jaxhess.plot` needs matplotlib. Run `pip install matplotlib`."
        raise ImportError(message) from error
    return pyplot.subplots(layout="constrained")[1]
