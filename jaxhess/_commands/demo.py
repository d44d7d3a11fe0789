"""`jaxhess demo`: two Hessians, beside their published counterparts."""

from pathlib import Path

import jax

from .. import orbits, plot
from ..curvature.spectrum import spectrum
from . import lynx_hare

# From Ciceri and Fischbacher, arXiv:2301.08085, section 5.3.
_PUBLISHED_EIGENVALUES = (
    *(-2.9436638e-05, -2.214641e-06, 3.956369e-06, 1.3811708e-05),
    *(0.000595885249, 0.009097681599, 11.10411162849, 17.795125948157),
    *(79.997311426776, 79.997322634127, 2626.009830021427, 10534.09893184725),
)


def run_demo(picture: Path | None = None) -> None:
    with jax.enable_x64(True):
        _show_figure_eight()
        print()
        _show_lynx_hare()
        if picture is not None:
            print()
            _draw_companion(picture)


def _show_figure_eight() -> None:
    print("Figure-eight orbit: eigenvalues of the Hessian of |y(T) - y(0)|^2")
    print(f"{'jaxhess':>16}{'paper':>16}{'relative gap':>16}", flush=True)
    y0, period = orbits.figure_eight()
    field = orbits.hamiltonian_field(orbits.gravity([1, 1, 1]))
    found = spectrum(orbits.nonclosure(field, period), y0)
    columns = found.eigenvalues, found.is_flat, _PUBLISHED_EIGENVALUES
    for ours, is_flat, theirs in zip(*columns, strict=True):
        gap = "flat" if is_flat else f"{abs(ours / theirs - 1):.1e}"
        print(f"{ours:16.8g}{theirs:16.8g}{gap:>16}")
    print("The flat directions are symmetries: two shifts, a rotation and time.")
    print("Paper: Ciceri and Fischbacher, arXiv:2301.08085.")


def _draw_companion(path: Path) -> None:
    from matplotlib.figure import Figure

    energy = orbits.gravity([1, 1, 1])
    eight = orbits.close(orbits.hamiltonian_field(energy), *orbits.figure_eight())
    companion = orbits.neighbours(eight)[0]
    print(f"Energy of the figure-eight: {energy(eight.y0):.10f}")
    print(f"Energy of Simo's companion: {energy(companion.y0):.10f}")

    figure = Figure((10, 3.4), dpi=110, layout="constrained")
    whole, detail = figure.subplots(1, 2, width_ratios=(2, 1))
    plot.orbit(eight, companion, whole).set_title("The figure-eight and its companion")
    whole.legend(whole.get_legend_handles_labels()[0], ["figure-eight", "companion"])
    plot.orbit(eight, companion, detail).get_legend().remove()  # pyright: ignore[reportOptionalMemberAccess]
    detail.set_aspect("auto")
    detail.set(xlim=(0.4, 0.9), ylim=(0.44, 0.56), title="A curve for each body")
    figure.savefig(path)
    print(f"Drew both in {path}.")


def _show_lynx_hare() -> None:
    print("Lynx and hare: error bars from the Hessian at the posterior's mode")
    headings = ("mode", "std. error", "published mean", "published sd")
    print(f"{'':12}" + "".join(f"{heading:>16}" for heading in headings), flush=True)
    columns = (*lynx_hare.fit(), lynx_hare.PUBLISHED_MEANS, lynx_hare.PUBLISHED_SDS)
    for name, *row in zip(lynx_hare.NAMES, *columns, strict=True):
        print(f"{name:12}" + "".join(f"{number:16.4g}" for number in row))
    print("Published: posteriordb's draws, which spread wider than this Gaussian.")
