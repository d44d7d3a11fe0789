"""One contender in a process of its own, which runs it whenever it is asked to."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import diffrax
import jax
import numpy as np
from contenders import CONTENDERS, probes
from jaxtyping import Array
from peers import PEERS
from solves import by_jax, in_one_solve
from workloads import Case, Workload

MEMORY_CAP = 8e9
REFERENCE = "reference"


class Dropped(Exception):
    """A contender passed a cap, failed, or is not installed."""


class Worker:
    """Prepares a contender, and waits at most `cap` seconds for that or for a run."""

    def __init__(self, case: Case, contender: str, cap: float) -> None:
        context, self.cap = multiprocessing.get_context("spawn"), cap
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(
            target=_serve, args=(far_end, case, contender), daemon=True
        )
        self.process.start()
        far_end.close()
        self.compile_seconds, self.memory_bytes = self._reply()

    def run(self, tolerance: float) -> tuple[float, np.ndarray]:
        """The seconds that one run takes, and its result along the probes."""
        self.pipe.send(tolerance)
        return self._reply()

    def stop(self) -> None:
        self.process.kill()
        self.process.join()

    def _reply(self) -> Any:
        try:
            reply = self.pipe.recv() if self.pipe.poll(self.cap) else "time cap"
        except EOFError:
            reply = "crashed"
        if isinstance(reply, str):
            self.stop()
            raise Dropped(reply)
        return reply


def _serve(pipe: Connection, case: Case, contender: str) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (int(1.5 * MEMORY_CAP),) * 2)
    try:
        workload = case.build()
        directions, start = probes(workload.x.size), time.perf_counter()
        run, memory = _prepare(workload, contender)
        pipe.send((time.perf_counter() - start, memory))
        while True:
            tolerance, start = pipe.recv(), time.perf_counter()
            result = jax.block_until_ready(run(tolerance))
            seconds = time.perf_counter() - start
            if contender != REFERENCE:
                result = np.asarray(result)
                for _ in range(result.ndim):
                    result = (directions @ result).T
            pipe.send((seconds, jax.device_get(result)))
    except ImportError:
        pipe.send("not installed")
    except Exception as error:
        large = isinstance(error, MemoryError) or "bad_alloc" in str(error)
        pipe.send("memory cap" if large else f"failed: {type(error).__name__}")


def _prepare(workload: Workload, name: str) -> tuple[Callable[[float], Any], float]:
    """A function of the tolerance, and the memory that it needs."""
    if name in PEERS:
        before = _peak_memory()
        hessian = PEERS[name](workload)
        hessian()
        return lambda _: hessian(), _peak_memory() - before
    solve, derivative = _reference(workload) if name == REFERENCE else CONTENDERS[name]

    def compute(x: Array, data: Any, tolerance: float) -> Any:
        # JAX's odeint cannot take a traced tolerance.
        loss = (
            workload if solve is by_jax else workload._replace(tolerance=tolerance)
        ).loss
        return derivative(lambda x: loss(solve, x, data))(x)

    arguments = workload.x, workload.data
    lowered = jax.jit(compute).lower(*arguments, workload.tolerance)
    compiled = lowered.compile()
    memory = compiled.memory_analysis().temp_size_in_bytes
    if memory > MEMORY_CAP:
        raise MemoryError
    return partial(compiled, *arguments), memory


def _reference(workload: Workload) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The value and two derivatives along the probes, by stock forward mode."""
    directions = probes(workload.x.size)

    def derivatives(loss: Callable[[Array], Array], x: Array) -> tuple[Array, ...]:
        def along(weights: Array) -> tuple[Array, Array]:
            return (loss(x + weights @ directions),) * 2

        def slopes(weights: Array) -> tuple[Array, tuple[Array, Array]]:
            gradient, value = jax.jacfwd(along, has_aux=True)(weights)
            return gradient, (value, gradient)

        hessian, lower = jax.jacfwd(slopes, has_aux=True)(np.zeros(len(directions)))
        return *lower, hessian

    solve = partial(in_one_solve, adjoint=diffrax.ForwardMode(), max_steps=None)
    return solve, lambda loss: partial(derivatives, loss)


def _peak_memory() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
