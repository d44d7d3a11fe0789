"""Compile a function of a draw, in the draw's precision."""

from importlib.metadata import version

import jax
import numpy as np

# These change only the machine code, and make it several times sooner.
_QUICK = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}
if version("jaxlib").startswith("0.10."):
    _QUICK["xla_cpu_use_fusion_emitters"] = False


def compiled(fn, example, compiler="quick"):
    """Unlike a jitted function, the result outlives `jax.clear_caches`."""
    x64, options = example.rtol.dtype == float, _QUICK if compiler == "quick" else {}
    with jax.enable_x64(x64):
        executable = jax.jit(fn).lower(example).compile(options)

    def run(draw):
        with jax.enable_x64(x64):
            return jax.tree.map(lambda x: np.asarray(x, float), executable(draw))

    return run
