"""Worker processes, which end now and then to give back what compiling has used."""

import gc
import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax

from .programs import program_of
from .verdicts import judge


def pool_of(processes):
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(processes, context, _prepare, max_tasks_per_child=50)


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
