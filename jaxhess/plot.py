"""Pictures of results. They need matplotlib, which the extra `plot` installs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from .curvature.density import Density
from .curvature.spectrum import Spectrum
from .fitting.laplace import Laplace
from .fitting.profiles import Profile, quantile
from .fitting.results import Fit, LeastSquaresFit
from .orbits._closing import Orbit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "correlation",
    "density",
    "fit",
    "orbit",
    "profile",
    "residuals",
    "spectrum",
    "starts",
]

_MOST_NAMES, _MOST_NUMBERS = 30, 10
# A name with dollar signs is no formula.
_PLAIN: dict[str, Any] = {"parse_math": False}


def spectrum(result: Spectrum, ax: "Axes | None" = None) -> "Axes":
    """The sizes of the eigenvalues that `jaxhess.spectrum` found, over their errors.

    Args:
        result: From `jaxhess.spectrum`.
        ax: Where to draw. By default, a new figure.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        jaxhess.plot.spectrum(jaxhess.spectrum(jnp.prod, jnp.ones(3)))
        ```
    """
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


def density(result: Density, ax: "Axes | None" = None, *, label: str = "") -> "Axes":
    """The eigenvalues' density on a logarithmic scale, within two standard errors.

    Args:
        result: From `jaxhess.density`.
        ax: Where to draw. By default, a new figure.
        label: Its name in the legend, for comparing several.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxhess

        x = jnp.linspace(-1, 2, 200)
        found = jaxhess.density(lambda x: jnp.sum(x**3) / 6, x, jax.random.key(0))
        jaxhess.plot.density(found)
        ```
    """
    _require(result, Density, "jaxhess.density")
    ax = _new_axes() if ax is None else ax
    grid, value, stderr = map(np.asarray, (result.grid, result.value, result.stderr))
    # Far below its peak there are only the Gaussians' tails.
    floor = min(value.max() * 1e-7, ax.get_ylim()[0] if ax.lines else np.inf)
    [line] = ax.semilogy(grid, np.maximum(value, floor / 2), label=label)
    low, high = (np.maximum(value + sign * stderr, floor / 2) for sign in (-2, 2))
    ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.25, lw=0)
    top = max(np.max(x.get_ydata()) for x in ax.lines)
    ax.set(xlabel="eigenvalue", ylabel="density", ylim=(floor, 3 * top))
    return _with_legend(ax) if label else ax


def correlation(result: Laplace, ax: "Axes | None" = None) -> "Axes":
    """The correlations between fitted parameters. Those that have none are grey.

    Args:
        result: From `jaxhess.laplace`, `jaxhess.fit` or `jaxhess.least_squares`.
        ax: Where to draw. By default, a new figure.

    Example:
        ```python
        import jaxhess

        result = jaxhess.fit(lambda x: x[0] ** 2 + (x[0] + x[1]) ** 2, [1, 1])
        jaxhess.plot.correlation(result)
        ```
    """
    _require(result, Laplace, "jaxhess.laplace")
    ax = _new_axes() if ax is None else ax
    matrix = np.asarray(result.correlation)
    ax.set_facecolor("0.7")
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation")
    if len(matrix) <= _MOST_NAMES:
        ax.set_xticks(
            range(len(matrix)), result.names, rotation=45, ha="right", **_PLAIN
        )
        ax.set_yticks(range(len(matrix)), result.names, **_PLAIN)
    else:
        ax.set(xlabel="parameter", ylabel="parameter")
    if len(matrix) <= _MOST_NUMBERS:
        for i, j in np.argwhere(np.isfinite(matrix)):
            colour = "white" if abs(matrix[i, j]) > 0.6 else "black"
            text = f"{matrix[i, j]:z.2f}"
            ax.text(j, i, text, ha="center", va="center", color=colour, size="small")
    return ax


def fit(
    result: Fit,
    t: ArrayLike | None = None,
    ax: "Axes | None" = None,
    *,
    model: Callable[[PyTree, np.ndarray], PyTree] | None = None,
    observed: PyTree = None,
    level: float = 0.95,
) -> "Axes":
    """The fitted curves over the data, each in its confidence band.

    Args:
        result: From `jaxhess.least_squares` or, with `model`, from `jaxhess.fit`.
        t: The times of the observations, which run along their first axis.
        ax: Where to draw. By default, a new figure.
        model: `model(x, t)` predicts at any times from the first of `t` to its last,
            which makes the curves smooth. Without it, they join the fitted values.
        observed: The data to show. By default, those of `least_squares`.
        level: The confidence level of the bands.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        def decay(x, t):
            return x["start"] * jnp.exp(-x["rate"] * t)

        t, observed = jnp.arange(5.0), [10.4, 5.5, 3.9, 1.8, 1.5]
        guess = {"rate": 1, "start": 5}
        result = jaxhess.least_squares(decay, observed, guess, args=(t,))
        jaxhess.plot.fit(result, t, model=decay)
        ```
    """
    _require(result, Fit, "jaxhess.fit")
    if model is None and not isinstance(result, LeastSquaresFit):
        raise TypeError(
            "A likelihood has no curve. Pass `t`, and `model(x, t)` for it."
        )
    if model is not None and t is None:
        raise TypeError("With `model`, pass the times `t` too.")
    own: Any = result
    if model is None:
        times, curve = t, own.fitted
    else:
        ends = np.asarray(t, float)
        times = np.linspace(ends.min(), ends.max(), 200)[
            :: 1 if ends[0] < ends[-1] else -1
        ]
        curve = result.predict(lambda x: model(x, times))
    observed = getattr(result, "observed", None) if observed is None else observed
    reach, ax = (
        quantile(level, result._objective.freedom),
        _new_axes() if ax is None else ax,
    )
    curves = _series(curve.value, times), _series(curve.stderr, times)
    for i, ((name, x, y), (_, _, error)) in enumerate(zip(*curves, strict=True)):
        ax.plot(x, y, color=f"C{i}", label=name or "fit")
        band = np.where(np.isfinite(error), reach * error, np.nan)
        ax.fill_between(x, y - band, y + band, color=f"C{i}", alpha=0.25, lw=0)
    grey = "C0" if len(curves[0]) == 1 else "0.5"
    ax.fill([], [], color=grey, alpha=0.25, lw=0, label=f"{100 * level:g}% band")
    for i, (_, x, y) in enumerate(_series(observed, t)):
        ax.plot(x, y, "o", color=f"C{i}", ms=4, mec="0.2")
    if observed is not None:
        ax.plot([], [], "o", color=grey, ms=4, mec="0.2", label="data")
    ax.set(xlabel="observation" if t is None else "t", ylabel="value")
    if not result.converged:
        ax.set_title(f"Verdict: {result.verdict}")
    return _with_legend(ax)


def residuals(
    result: LeastSquaresFit, t: ArrayLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The residuals in units of the noise. A good fit leaves no pattern in them.

    Args:
        result: From `jaxhess.least_squares`.
        t: The times of the observations, which run along their first axis.
        ax: Where to draw. By default, a new figure.

    Example:
        ```python
        import jax.numpy as jnp
        import jaxhess

        t, observed = jnp.arange(4.0), [0.1, 2.1, 3.8, 6.1]
        result = jaxhess.least_squares(lambda slope: slope * t, observed, 1)
        jaxhess.plot.residuals(result, t)
        ```
    """
    _require(result, LeastSquaresFit, "jaxhess.least_squares")
    ax = _new_axes() if ax is None else ax
    ax.axhspan(-1.96, 1.96, color="0.93", label="where 95% should lie")
    ax.axhline(0, color="0.4", lw=0.8)
    for i, (name, x, y) in enumerate(_series(result.residuals, t)):
        ax.plot(x, y, "o", color=f"C{i}", ms=4, label=name or None)
    ax.set(xlabel="observation" if t is None else "t", ylabel="(data − fit) / noise")
    ax.set_ylim(np.array([-1.3, 1.3]) * max(np.abs(ax.get_ylim())))
    return _with_legend(ax)


def profile(result: Profile, ax: "Axes | None" = None) -> "Axes":
    """A profile likelihood. The interval is where it lies below the threshold.

    Args:
        result: From `Fit.profile`.
        ax: Where to draw. By default, a new figure.

    Example:
        ```python
        import jaxhess

        result = jaxhess.fit(lambda x: 10 * (1 / x["rate"] - 0.5) ** 2, {"rate": 1})
        jaxhess.plot.profile(result.profile("rate"))
        ```
    """
    from scipy.interpolate import PchipInterpolator

    _require(result, Profile, "Fit.profile")
    ax, x = _new_axes() if ax is None else ax, result.values
    if x[0] > 0 and x[-1] > 30 * x[0]:
        ax.set_xscale("log")
    elif x[-1] - x[0] > 300 * abs(result.estimate) > 0 and np.isinf(
        result.upper - result.lower
    ):
        ax.set_xscale("symlog", linthresh=abs(result.estimate))
    # The signed root of the rise is nearly straight, so it interpolates well.
    axis, roots = ax.xaxis.get_transform(), np.sqrt(np.maximum(result.rise, 0))
    u, kept = np.unique(axis.transform(x), return_index=True)
    fine, signed = np.linspace(u[0], u[-1], 300), np.sign(x - result.estimate) * roots
    smooth = PchipInterpolator(u, signed[kept])(fine) ** 2 if u.size > 1 else 0 * fine
    ends = np.clip([result.lower, result.upper], x[0], x[-1])
    label = (
        f"{100 * result.level:g}% interval: {result.lower:.4g} to {result.upper:.4g}"
    )
    ax.axvspan(*ends, color="C0", alpha=0.15, lw=0, label=label)
    ax.axhline(result.threshold, color="0.4", ls="--", lw=1)
    ax.plot(axis.inverted().transform(fine), smooth, color="C0")
    ax.plot(result.estimate, 0, "o", color="C0", label="best fit")
    ax.set_ylim(-0.05 * result.threshold, 1.6 * result.threshold)
    ax.set_xlabel(result.name, **_PLAIN)
    ax.set_ylabel("rise in negative log-likelihood")
    ax.legend(loc="upper center")
    return ax


def starts(result: Fit, ax: "Axes | None" = None) -> "Axes":
    """The values at which the starts ended, sorted. Each level stretch is a minimum.

    Args:
        result: From `jaxhess.fit` or `jaxhess.least_squares`, with several starts.
        ax: Where to draw. By default, a new figure.

    Example:
        ```python
        import jaxhess

        def two_wells(x):
            return 20 * (x["a"] ** 2 - 1) ** 2 + x["a"]

        result = jaxhess.fit(two_wells, {"a": 0.5}, bounds={"a": (-2, 2)}, starts=10)
        jaxhess.plot.starts(result)
        ```
    """
    _require(result, Fit, "jaxhess.fit")
    ax, left, place = _new_axes() if ax is None else ax, list(result.start_values), 1
    groups = [
        (f"minimum {i}", x.value, x.count) for i, x in enumerate(result.minima, 1)
    ]
    for _, value, count in groups:
        left = sorted(left, key=lambda x: np.nan_to_num(abs(x - value), nan=np.inf))[
            count:
        ]
    groups += [("no minimum", x, 1) for x in left if np.isfinite(x)]
    named = set()
    for name, value, count in sorted(groups, key=lambda group: group[1]):
        style = "xk" if name == "no minimum" else "o"
        label = name if name not in named and len(named) < _MOST_NUMBERS else None
        ax.plot(
            place + np.arange(count),
            np.full(count, value - result.value),
            style,
            label=label,
        )
        place, named = place + count, named | {name}
    failed = np.isnan(result.start_values).sum()
    top = max(np.nanmax(result.start_values - result.value), 1)
    if top > 100:
        ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim((-0.2, 2 * top) if top > 100 else (-0.05 * top, 1.1 * top))
    ax.set_xlabel(
        "start, in order of value" + f" ({failed} more failed)" * bool(failed)
    )
    ax.set_ylabel("negative log-likelihood above the best")
    ax.locator_params(axis="x", integer=True)
    return _with_legend(ax)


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

    Example:
        ```python
        import jax.numpy as jnp
        from jaxhess import orbits, plot

        field = orbits.hamiltonian_field(orbits.oscillator)
        orbit = orbits.close(field, jnp.array([1.0, 0.0]), 6.0, free_period=True)
        plot.orbit(orbit)
        ```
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


def _series(tree: PyTree, t: Any) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The name, times and values of each column of each leaf, without its gaps."""
    series = []
    is_list = lambda x: isinstance(x, list) and all(map(np.isscalar, x))  # noqa: E731
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_list):
        leaf = np.atleast_1d(np.asarray(leaf, float))
        times = np.arange(len(leaf)) if t is None else np.asarray(t, float)
        if times.shape != leaf.shape[:1]:
            raise ValueError(
                f"`t` has shape {times.shape}, but the values have {leaf.shape}. It "
                "must hold one time for each entry of their first axis."
            )
        order = np.argsort(times, kind="stable")
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        for place in np.ndindex(leaf.shape[1:]):
            x, y = times[order], leaf[order, *place]
            label = name + (f"[:, {', '.join(map(str, place))}]" if place else "")
            series.append((label, x[~np.isnan(y)], y[~np.isnan(y)]))
    return series


def _with_legend(ax: "Axes") -> "Axes":
    if len(ax.get_legend_handles_labels()[0]) <= _MOST_NUMBERS + 2:
        for text in ax.legend().get_texts():
            text.set_parse_math(False)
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
