"""Worker processes, which end now and then to give back what compiling has used."""

import gc
import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax

from .programs import program_of
from .verdicts import judge


def in_workers(fn, tasks, processes):
    """The results, in order. Python's `max_tasks_per_child` would deadlock."""
    context, count = multiprocessing.get_context("spawn"), 25 * processes
    for first in range(0, len(tasks), count):
        with ProcessPoolExecutor(processes, context, _prepare) as pool:
            yield from pool.map(fn, tasks[first : first + count])


def _prepare():
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    # A refusal at run time is also logged, with a long traceback.
    logging.getLogger("jax._src.callback").disabled = True
    gc.set_threshold(200_000, 20, 100)


def judge_seeds(seeds):
    """They must share a program."""
    verdicts = judge(program_of(seeds[0]), seeds)
    jax.clear_caches()
    return verdicts
