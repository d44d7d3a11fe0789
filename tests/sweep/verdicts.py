"""Judge each draw: right, refused for a cause that it has, or a fault."""

import re
import traceback
import warnings
from typing import NamedTuple

import numpy as np

from .allowances import references, stock_errors
from .draws import draw_of, rescaled, traits_of
from .fields import FIELDS, KINKED, SWITCHED
from .mishaps import QUIET
from .programs import Program
from .routes import ROUTES
from .solvers import SOLVERS
from .subject import subject


def _may_stall(program, seed):
    """A two-step method's error estimate holds old errors, which no step can shrink."""
    return not program.fixed_steps and (
        program.solver in ("LeapfrogMidpoint", "ReversibleHeun")
        or np.isinf(stock_errors(program, seed)).any()
    )


def _starts_under_a_root(program, seed):
    return program.field == "roots" and "from zero" in traits_of(program, seed)


def _moves_a_zero(program, seed):
    """`scan` differentiates in its carry, though it then drops the first one's."""
    moves_y0 = program.free != "parameters" or program.context == "scan"
    return moves_y0 and _starts_under_a_root(program, seed)


def _magnifies_rounding(program, seed):
    """This field's slope is zero only to rounding, which small units make huge."""
    small = {"scaled parameters", "scaled states", "below atol"}
    return program.field == "wrapped angle" and bool(small & traits_of(program, seed))


def _stops_in_diffrax(program, seed):
    """For dense output, diffrax traces a step before it calls any adjoint."""
    newton = SOLVERS[program.solver].implicit and program.solver != "Rodas5P"
    return newton and program.saveat == "dense" and "custom_vjp" in program.field


# Documented messages, and when each is true. On any other draw it is a false alarm.
REFUSALS = {
    "kinks are exact only to second order": lambda program, seed: (
        program.field in KINKED and ROUTES[program.route].order == 3
    ),
    "too long for the derivatives": lambda program, seed: (
        program.saveat == "dense"
        and bool({"at rest", "below atol"} & traits_of(program, seed))
    ),
    "dense output in a time": lambda program, seed: (
        (program.saveat, program.free) == ("dense", "times too")
        and ROUTES[program.route].order > 1
    ),
    "within a step that crosses": lambda program, seed: (
        program.saveat == "dense"
        and (
            program.field in SWITCHED
            or (program.field in KINKED and ROUTES[program.route].order > 1)
        )
    ),
    "the field jumps, or nearly so": lambda program, seed: (
        program.field == "hidden jump"
    ),
    "too stiff for this derivative in": lambda program, seed: (
        FIELDS[program.field].stiff and program.free == "times too"
    ),
    "had drifted away from the known states": lambda program, seed: program.reverses,
    "integrates the states in reverse": lambda program, seed: (
        program.reverses
        and (
            FIELDS[program.field].stiff
            or _starts_under_a_root(program, seed)
            or "below atol" in traits_of(program, seed)
        )
    ),
    "reached the maximum number of solver steps": lambda *draw: (
        _magnifies_rounding(*draw) or _may_stall(*draw)
    ),
    # diffrax's words, for a solve that stalls after its last output.
    "maximum number of solver steps was reached": _may_stall,
    "may not be smooth": lambda program, seed: program.field == "hidden jump",
    "met step size underflow": lambda *draw: _moves_a_zero(*draw) or _may_stall(*draw),
    "forward-mode autodiff (jvp) to a custom_vjp": _stops_in_diffrax,
    "is infinite": _moves_a_zero,
    "the vector field switches in time": lambda program, seed: (
        program.route == "fd"
        and (FIELDS[program.field].jumps or program.mishap in QUIET)
    ),
    "too rough": lambda program, seed: (
        program.route == "fd" and not program.fixed_steps
    ),
    "`atol`": lambda program, seed: "below atol" in traits_of(program, seed),
}
_RESCALE = "is too large for `atol`"


class Verdict(NamedTuple):
    program: Program
    seed: int
    outcome: str
    """One of "right", "refused" and "fault"."""
    reason: str
    """The allowance that it met, the message that refused it, or its kind of fault."""
    detail: str = ""

    def __str__(self):
        return f"{self.seed} {self.outcome} ({self.reason}) {self.detail}".rstrip()

    def script(self):
        """A program that repeats the draw. Drop arguments to find those that matter."""
        changes = "".join(
            f"    {axis}={value!r},\n"
            for axis, value in self.program._asdict().items()
            if value != Program._field_defaults[axis]
        )
        return (
            "from sweep.verdicts import Program, judge\n\n"
            f"program = Program(\n{changes})\n"
            f"print(*judge(program, [{self.seed}]))\n"
        )


def judge(program, seeds):
    run, at_tracing = _attempt(subject, program)
    verdicts = []
    for seed in seeds:
        got, warned = (run, []) if isinstance(run, Exception) else _attempt(run, seed)
        decision = _decide(program, seed, got, at_tracing + warned)
        if decision[0] == "fault" and _rescaling_mends(run, program, seed, got):
            decision = "refused", _RESCALE, ""
        verdicts.append(Verdict(program, seed, *decision))
    return _with_nans_explained(program, verdicts)


def _rescaling_mends(run, program, seed, got):
    """Whether an error names that remedy, and the draw is right once it is followed."""
    if isinstance(run, Exception) or _RESCALE not in str(got):
        return False
    return _decide(program, seed, *_attempt(run, seed, rescaled))[0] == "right"


def _attempt(fn, *arguments):
    """The result or the exception, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = fn(*arguments)
        except Exception as error:
            result = error
    return result, [str(x.message) for x in caught]


def _decide(program, seed, got, warned):
    if isinstance(got, Exception):
        text = "".join(traceback.format_exception_only(got)).strip()
        # JAX buries a message from a running program under tracebacks.
        message = (re.findall(r"jaxhess: .*", text) or [text])[-1]
        return _of_message(program, seed, message, "exception")
    outcome, reason, detail = _of_numbers(program, seed, got)
    if not warned:
        return outcome, reason, detail
    kind = "false alarm" if outcome == "right" else "wrong"
    outcome, reason, more = _of_message(program, seed, warned[0], kind)
    return outcome, reason, f"{detail}\n{more}".strip()


def _of_message(program, seed, message, kind_of_fault):
    for phrase, is_true in REFUSALS.items():
        if phrase in message and is_true(program, seed):
            return "refused", phrase, ""
    return "fault", kind_of_fault, f"{_described(program, seed)}\n{message[:600]}"


def _with_nans_explained(program, verdicts):
    """With `throw=False` a refusal is a NaN, and its message must be asked for."""
    seeds = [x.seed for x in verdicts if x.reason == "not finite"]
    if program.mishap not in QUIET or not seeds:
        return verdicts
    loud = judge(program._replace(mishap="none"), seeds)
    refused = {x.seed: x for x in loud if x.outcome == "refused"}
    return [refused.get(x.seed, x)._replace(program=program) for x in verdicts]


def _of_numbers(program, seed, got):
    if not np.isfinite(got).all():
        return "fault", "not finite", _described(program, seed)
    misses = []
    for name, expected, size, allowed in references(program, seed):
        errors = abs(got - expected) / size
        detail = f"error {errors.max():.1e} of {allowed:.1e} allowed"
        if errors.max() <= allowed:
            return "right", name, detail
        at = np.unravel_index(errors.argmax(), got.shape)
        entry = f"entry {list(map(int, at))} is {got[at]:.9g}, not {expected[at]:.9g}"
        misses.append(f"{name}: {detail}; {entry}")
    return "fault", "wrong", "\n".join([_described(program, seed), *misses])


def _described(program, seed):
    rtol = f"rtol {draw_of(program, seed).rtol:.0e}"
    steps = "fixed steps" if program.fixed_steps else rtol
    return ", ".join([steps, *sorted(traits_of(program, seed))])
