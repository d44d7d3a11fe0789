"""`jaxhess demo`: two Hessians, beside their published counterparts."""

import jax
import jax.numpy as jnp

from .. import spectrum
from . import figure_eight, lynx_hare


def run_demo() -> None:
    with jax.enable_x64(True):
        _show_figure_eight()
        print()
        _show_lynx_hare()


def _show_figure_eight() -> None:
    print("Figure-eight orbit: eigenvalues of the Hessian of |y(T) - y(0)|^2")
    print(f"{'jaxhess':>16}{'paper':>16}{'relative gap':>16}", flush=True)
    y0 = jnp.array([figure_eight.POSITIONS, figure_eight.VELOCITIES])
    found = spectrum(figure_eight.nonclosure, y0)
    columns = found.eigenvalues, found.is_flat, figure_eight.PUBLISHED_EIGENVALUES
    for ours, is_flat, theirs in zip(*columns, strict=True):
        gap = "flat" if is_flat else f"{abs(ours / theirs - 1):.1e}"
        print(f"{ours:16.8g}{theirs:16.8g}{gap:>16}")
    print("The flat directions are symmetries: two shifts, a rotation and time.")
    print("Paper: Ciceri and Fischbacher, arXiv:2301.08085.")


def _show_lynx_hare() -> None:
    print("Lynx and hare: error bars from the Hessian at the posterior's mode")
    headings = ("mode", "std. error", "published mean", "published sd")
    print(f"{'':12}" + "".join(f"{heading:>16}" for heading in headings), flush=True)
    columns = (*lynx_hare.fit(), lynx_hare.PUBLISHED_MEANS, lynx_hare.PUBLISHED_SDS)
    for name, *row in zip(lynx_hare.NAMES, *columns, strict=True):
        print(f"{name:12}" + "".join(f"{number:16.4g}" for number in row))
    print("Published: posteriordb's draws, which spread wider than this Gaussian.")
