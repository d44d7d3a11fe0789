"""Judge each draw: right, refused for a cause that it has, or a fault."""

import re
import traceback
import warnings
from typing import NamedTuple

import numpy as np

from .allowances import references, stock_errors
from .draws import draw_of, traits_of
from .programs import Program
from .subject import subject

# Documented messages, and when each is true. On any other draw it is a false alarm.
REFUSALS = {
    "HessianAdjoint does not support": lambda program, seed: (
        program.saveat in ("steps", "dense")
    ),
    "had drifted away from the known states": lambda program, seed: program.reverses,
    "reached the maximum number of solver steps": lambda program, seed: (
        not program.fixed_steps and np.isinf(stock_errors(program, seed)).any()
    ),
    "`atol`": lambda program, seed: "below atol" in traits_of(program, seed),
}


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
    run = _attempt(subject, program)
    verdicts = []
    for seed in seeds:
        got = run if isinstance(run, Exception) else _attempt(run, seed)
        decide = _of_exception if isinstance(got, Exception) else _of_numbers
        verdicts.append(Verdict(program, seed, *decide(program, seed, got)))
    return verdicts


def _attempt(fn, argument):
    with warnings.catch_warnings(action="error"):
        try:
            return fn(argument)
        except Exception as error:
            return error


def _of_exception(program, seed, error):
    text = "".join(traceback.format_exception_only(error)).strip()
    # JAX buries a message from a running program under tracebacks.
    message = (re.findall(r"jaxhess: .*", text) or [text])[-1]
    for phrase, is_true in REFUSALS.items():
        if phrase in message and is_true(program, seed):
            return "refused", phrase
    return "fault", "exception", f"{_described(program, seed)}\n{message[:600]}"


def _of_numbers(program, seed, got):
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
