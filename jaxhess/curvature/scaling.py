"""Units for each parameter in which a Hessian's entries are of size 1."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from .namespaces import namespace, repeat

Matrix = Float[Array, "size size"]

_BALANCING_STEPS = 10


class Units(NamedTuple):
    scale: Float[Array, " size"]
    """The Hessian in the coordinates `scale * x` is the same in any units of x."""
    firm: Bool[Array, " size"]
    """Where the diagonal is more than noise."""


def natural_units(matrix: Matrix, noise: Matrix, eps: float) -> Units:
    """√|Hᵢᵢ|, unless that is noise or is dwarfed by the rest of its row.

    A parameter that cancels out of the function leaves a row of noise, which must not
    be blown up to 1. It is put at the level of rounding. A row of zeros has scale 0.
    """
    xp = namespace(matrix)
    size = xp.abs(matrix)
    firm = xp.diag(size > noise)
    lift = xp.where(firm, 0, -xp.log(eps) / 2).astype(matrix.dtype)
    lifts = lift[:, None] + lift[None]
    # In logarithms, since products of entries may overflow.
    logs = xp.where((size <= noise) & (lifts > 0), xp.log(noise) + lifts, xp.log(size))
    used = xp.isfinite(logs).any(axis=1)

    def excess(scale: Array) -> Matrix:
        return logs - scale[:, None] - scale[None]

    def balance(scale: Array) -> Array:
        return scale + xp.where(used, excess(scale).max(axis=1) / 2, 0)

    scale = _first_guess(logs)
    # The other rows give way first, so that the firm ones keep their unit diagonal.
    scale += xp.where(firm, 0, xp.where(firm[None], excess(scale), 0).max(1, initial=0))
    scale = repeat(_BALANCING_STEPS, balance, scale)
    return Units(xp.where(used, xp.exp(scale), 0), firm)


def _first_guess(logs: Matrix) -> Float[Array, " size"]:
    """Half the diagonal or, where that is empty, the least-squares fit to its row."""
    xp = namespace(logs)
    present = xp.isfinite(logs)
    fitted = present & (xp.eye(len(logs), dtype=bool) | ~xp.diag(present)[:, None])
    weights = fitted.astype(logs.dtype)
    # The ridge settles what the entries leave free, as x/y is in the product xy.
    system = weights + xp.diag(1.0001 * weights.sum(axis=1) + 1e-4)
    return xp.linalg.solve(system, xp.where(fitted, logs, 0).sum(axis=1))
