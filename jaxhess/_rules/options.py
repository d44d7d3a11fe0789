"""The options of `jaxhess.hessian`, on their way to the solves inside its function."""

from typing import Literal, NamedTuple

import jax

Method = Literal["auto", "dp", "fwd_rev", "rev_fwd", "bp2", "stacked", "fd"]


class Options(NamedTuple):
    method: Method = "auto"
    flow_curvature: bool = True


# Part of jit's cache key, so a jitted solve is never reused under other options.
current = jax.make_user_context(Options())
