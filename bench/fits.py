"""The time that optimisers take to reach a target loss, in compiled loops."""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array
from markup import figure, power, table
from networks import neural
from solves import by_odeint

import jaxhess
from jaxhess._commands import lynx_hare as pelts

Loss = Callable[[Array], Array]
_ROUNDS = 5


class Task(NamedTuple):
    loss: Loss
    start: Array
    target: float
    residuals: Loss | None = None


class Entry(NamedTuple):
    name: str
    make: Callable[..., optax.GradientTransformation]
    settings: tuple[tuple[float, ...], ...] = ((),)
    """Arguments for `make`, of which the best counts. They share one compilation."""


@dataclasses.dataclass
class Fit:
    contender: str
    setting: tuple[float, ...]
    seconds: float
    """Infinite if it did not reach the target within the cap."""
    steps: int
    loss: float
    compile_seconds: float = math.nan


def lynx_hare() -> Task:
    """To within 1e-8 of the least negative log-posterior."""
    loss = jaxhess.override(throw=False)(pelts.negative_log_posterior)
    least = float(loss(jnp.log(pelts.fit()[0])))
    return Task(loss, jnp.log(jnp.array(pelts.GUESS)), least + 1e-8)


def spiral(target: float = 1e-8, **options: Any) -> Task:
    """The neural workload, to a mean squared error."""
    workload = neural(**options)
    misses = workload._replace(misfit=lambda ys, x, data: ys - data[1])
    loss, residuals = (
        jaxhess.override(throw=False)(partial(w.loss, by_odeint, data=w.data))
        for w in (workload, misses)
    )
    return Task(loss, workload.x, target, residuals)


def entries(task: Task) -> Iterator[Entry]:
    def adam(rate: float, half_life: float) -> optax.GradientTransformation:
        return optax.adam(lambda step: rate * 0.5 ** (step / half_life), b2=0.99)

    rates, half_lives = (0.03, 0.01, 0.1, 0.003), (1000.0, 100.0, math.inf)
    yield Entry("Adam", adam, tuple(itertools.product(rates, half_lives)))
    for memory in (10, 100):
        make = partial(optax.lbfgs, memory_size=memory)
        yield Entry(f"L-BFGS, memory {memory}", make)
    for method in (jaxhess.optim.trust_region, jaxhess.optim.newton_cg):
        yield Entry(method.__name__, method)
        if task.residuals is not None:
            curvature = jaxhess.gauss_newton(
                task.residuals,
                lambda r: jnp.mean(r**2),
                operator=method is jaxhess.optim.newton_cg,
            )
            make = partial(method, curvature=curvature)
            yield Entry(f"{method.__name__}, Gauss-Newton", make)


def race_to_target(task: Task, field: list[Entry], cap: float) -> list[Fit]:
    """Tune each entry, then let those that arrive soon take turns."""
    runners = [_Runner(entry, task) for entry in field]
    fits = [runner.tune(cap) for runner in runners]
    for _ in range(_ROUNDS - 1):
        for fit, runner in zip(fits, runners, strict=True):
            if fit.seconds < cap / _ROUNDS:
                fit.seconds = min(fit.seconds, runner.run(fit.setting, cap).seconds)
    return fits


class _Runner:
    def __init__(self, entry: Entry, task: Task) -> None:
        self.entry, self.task, began = entry, task, time.perf_counter()
        setting = entry.settings[0]
        state = entry.make(*setting).init(task.start)
        self.start = task.start, state, jnp.asarray(jnp.inf), jnp.int32(0)
        self.advance = jax.jit(self._advance).lower(self.start, setting, 0).compile()
        self.compile_seconds = time.perf_counter() - began

    def tune(self, cap: float) -> Fit:
        """Each setting has a short trial, and the most promising one the whole cap."""
        settings, trial = self.entry.settings, cap / 8
        if len(settings) == 1:
            return self.run(settings[0], cap)
        fits = []
        for setting in settings:
            fits.append(self.run(setting, min([trial, *(2 * f.seconds for f in fits)])))
        best = min(fits, key=lambda fit: (fit.seconds, fit.loss))
        return best if best.seconds < cap else self.run(best.setting, cap)

    def run(self, setting: tuple[float, ...], cap: float) -> Fit:
        """The loop comes back to the host a few times, to look at the clock."""
        carry, steps, loss, began = self.start, 0, math.inf, time.perf_counter()
        while loss > self.task.target and time.perf_counter() - began < cap:
            carry = self.advance(carry, setting, steps + 10 + steps // 4)
            loss, steps = float(carry[2]), int(carry[3])
        seconds = time.perf_counter() - began if loss <= self.task.target else math.inf
        loss = math.inf if math.isnan(loss) else loss
        return Fit(self.entry.name, setting, seconds, steps, loss, self.compile_seconds)

    def _advance(self, carry: Any, setting: tuple[float, ...], limit: Array) -> Any:
        optimiser, loss = self.entry.make(*setting), self.task.loss
        remembers = optax.tree.get(carry[1], "value") is not None

        def step(carry: Any) -> Any:
            x, state, _, count = carry
            if remembers:
                value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            else:
                value, grad = jax.value_and_grad(loss)(x)
            updates, state = optax.with_extra_args_support(optimiser).update(
                grad, state, x, value=value, grad=grad, value_fn=loss
            )
            return x + updates, state, optax.tree.get(state, "value", value), count + 1

        return jax.lax.while_loop(
            lambda carry: (carry[2] > self.task.target) & (carry[3] < limit),
            step,
            carry,
        )


def run_fits(quick: bool, only: str) -> dict[str, list[Fit]]:
    tasks = {"lynx and hare": lynx_hare, "spiral": spiral}
    if quick:
        tasks = {"spiral": partial(spiral, 1e-2, width=4, depth=1, batch=1)}
    results = {}
    for name in [name for name in tasks if only in name]:
        print(f"fits: {name}", flush=True)
        task = tasks[name]()
        field = list(entries(task))
        field = field[-1:] if quick else field
        results[name] = race_to_target(task, field, cap=1 if quick else 20)
    return results


def fits_table(results: dict[str, list[Fit]]) -> str:
    def outcome(fit: Fit) -> str:
        if math.isinf(fit.seconds):
            return f"{power(fit.loss)} at the cap"
        return f"{figure(fit.seconds)} s"

    rows = [
        [task, f.contender, outcome(f), f"{f.steps:,}", f"{f.compile_seconds:.1f} s"]
        for task, fits in results.items()
        for f in fits
    ]
    return table(["Fit", "Optimiser", "Time to target", "Steps", "Compile"], rows)
