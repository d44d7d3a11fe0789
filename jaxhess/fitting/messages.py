"""A verdict in words, with its cause and its remedy."""

import numpy as np

from ..curvature.eigen import is_single
from .descent import MOST_TRIALS
from .laplace import WRONG_SIGN, Laplace, LaplaceWarning, listed, softest
from .objective import Objective, Point
from .starts import Basin, ties
from .verdicts import Finding

_FLOAT64 = (
    'Call `jax.config.update("jax_enable_x64", True)` first, and keep the guess and '
    "the data in float64."
)
_UNFINISHED = {
    "falling": "the function falls without limit.",
    "exhausted": f"{MOST_TRIALS} trial steps did not reach a minimum. Start again from "
    "here, or from a better guess.",
    "blocked": "the solve or the function fails just beyond this point, which is no "
    "minimum. Set bounds that keep it valid or, if it grows stiff, use "
    "`solver=jaxhess.Rodas5P()`.",
    "settled": "no step lowers the function, though this point is no minimum. The "
    "function may have a kink or a jump here, or its solve's tolerances may be loose.",
}
_MOST_MINIMA = 6


class FitWarning(LaplaceWarning):
    """A fit has found no strict minimum, or a profile cannot be trusted.

    Example:
        ```python
        import warnings
        import jaxhess

        warnings.simplefilter("error", jaxhess.FitWarning)  # stop at the first one
        ```
    """


def verdict_in_words(
    objective: Objective, found: Finding, result: Laplace, start: Point
) -> str:
    single, names = is_single(objective.eps), objective.parameters.names_where
    match found.verdict:
        case "converged":
            return "Converged."
        case "at a bound":
            words = f"At a bound: the fit is best with {listed(names(found.bound))} at "
            words += "the limit. The other standard errors are for holding it there."
        case "not identifiable":
            words = "Not identifiable: the data do not determine "
            words += f"{listed(result.undetermined)}. {_flatness(found, result)} Fix "
            words += "one of them, or add data, a bound or a prior."
        case "a saddle":
            words = f"A saddle: the function curves downwards along {softest(result)}, "
            words += "but no step that way gains. Try another guess, or more starts."
        case "short of precision":
            cause = "float32" if single else "the solve's error or rounding"
            harm = f"leaves the minimum uncertain by {found.blur:.2g} standard errors"
            if np.isinf(found.blur):
                harm = "is too coarse to tell whether this is a strict minimum"
            words = f"Short of precision: {cause} {harm}. "
            return words + (_FLOAT64 if single else "Tighten `rtol` and `atol`.")
        case "unfinished":
            words = f"Unfinished: {_UNFINISHED[found.stop]}"
    if objective.data is None and _looks_negated(found, start):
        return f"{words} {WRONG_SIGN}"
    if single and found.verdict != "at a bound":
        return f"{words} float32 may be the cause. {_FLOAT64}"
    return words


def _flatness(found: Finding, result: Laplace) -> str:
    if found.drifts:
        return "The fit goes on improving, by ever less, the further it goes."
    return f"The fit is as good all along {softest(result)}."


def _looks_negated(found: Finding, start: Point) -> bool:
    """It ran off or into a corner, or the guess was nearer a peak than a valley."""
    bends = np.diag(start.curvature) * np.where(start.x == 0, 1, start.x) ** 2
    cornered = (
        found.bound.all() or (np.diag(found.point.curvature)[found.bound] < 0).any()
    )
    concave = bends.sum() < 0 and (found.verdict != "at a bound" or cornered)
    return found.stop == "falling" or bool(concave)


def notes(objective: Objective, basins: list[Basin], starts: int) -> list[str]:
    """What else a reader of the table must know."""
    best, data, lines = basins[0].found, objective.data, []
    if data is not None:
        missing = data.values.size - data.count
        lines += [f"{data.count} observations" + f", {missing} missing" * (missing > 0)]
        noise = f", noise {data.sigma[0] * best.variance**0.5:.4g} (estimated)"
        lines[0] += "." if data.known_noise else f"{noise}."
    if best.noiseless:
        lines += ["The model matches the data exactly, so the errors are the solve's."]
    return lines + (_of_starts(objective, basins, starts) if starts > 1 else [])


def _of_starts(objective: Objective, basins: list[Basin], starts: int) -> list[str]:
    minima = [x for x in basins if x.is_minimum]
    lines = [
        f"Minimum {number}: negative log-likelihood "
        f"{objective.reported(x.found.point.value):.6g}, reached by {len(x.starts)} of "
        f"{starts} starts{f' ({x.found.verdict})' * (x.found.verdict != 'converged')}."
        for number, x in enumerate(minima[:_MOST_MINIMA], 1)
    ]
    if len(minima) > _MOST_MINIMA:
        lines += [f"All {len(minima)} minima are in `minima`."]
    if lost := starts - sum(len(x.starts) for x in minima):
        lines += [f"{lost} of {starts} starts failed, or reached no minimum."]
    if (equals := sum(ties(basins[0].found, x.found) for x in minima)) > 1:
        lines += [
            f"{equals} minima fit equally well. The errors are for the first alone."
        ]
    return lines
