"""What a field's kinks and switches mean for its derivatives, and the warning.

When a trajectory crosses one, its derivatives gain terms from the motion of the
crossing time. Autodiff sees only the smooth pieces, and omits them without a word.
"""

import warnings
import weakref
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .branches import branches_of
from .closures import Traced
from .sites import STATE, Site
from .taints import LOOKUP, PARAMETER, TIME, Scope, Taint, follow, table


class KinkWarning(UserWarning):
    """A derivative may be wrong, because the solution is not smooth enough for it.

    Example:
        ```python
        import warnings
        import jaxhess

        warnings.simplefilter("error", jaxhess.KinkWarning)  # stop at the first one
        ```
    """


_BLEND = "a blend by `jax.nn.sigmoid` or, for a switch in time, one solve on each side"
_ALTERNATIVES = table(
    ("relu relu6 leaky_relu elu celu selu", "`jax.nn.softplus`, `jax.nn.gelu` or tanh"),
    ("abs", "`jnp.sqrt(x**2 + eps)`"),
    ("sqrt hypot", "`jnp.abs`"),
    ("copysign", "`jnp.abs` or `jnp.sign`"),
    ("arctan2", "`%` to wrap an angle"),
    (
        "arctan",
        "`jnp.arcsin(a / jnp.hypot(a, b))` in place of `arctan(a / b)`, if b > 0",
    ),
    ("arcsin/arccos", "a rounded wave, like `jnp.arcsin(0.99 * jnp.sin(x))`"),
    ("max min sort", "`jnp.logaddexp` or `jax.nn.logsumexp`"),
    ("clip sign hard_tanh", "`jnp.tanh`"),
    ("interp", "`diffrax.CubicInterpolation`"),
)
_warned: weakref.WeakKeyDictionary[Any, frozenset[str]] = weakref.WeakKeyDictionary()


def forget_warnings(field: Any) -> None:
    """Let this traced field warn again."""
    _warned.pop(field, None)


def warn_of_kinks(
    field: Any, order: int, marks: tuple[Any, ...], obstacle: str | None
) -> None:
    """Warn once for each traced field of the sites that a derivative would miss.

    It moves the marked parameters. An `obstacle` says why it locates no site at all.
    """

    def reason(site: Site) -> str | None:
        if not site.moves(marks) or order < 1 + site.continuous:
            return None
        if not site.locatable:
            return "jaxhess cannot locate it in this spelling"
        beyond = site.continuous and order > 2
        return obstacle or ("kinks are exact only to second order" if beyond else None)

    reasons = {x.name: why for x in branches_of(field).sites if (why := reason(x))}
    known = _warned.get(field, frozenset())
    if new := sorted(reasons.keys() - known):
        _warned[field] = known.union(new)
        advice = "; ".join(f"for `{k}`, {_ALTERNATIVES.get(k, _BLEND)}" for k in new)
        warnings.warn(
            f"The vector field applies {', '.join(f'`{k}`' for k in new)} to a "
            "quantity that is differentiated, and the derivative is wrong if the "
            f"solution crosses the kink or switch: {reasons[new[0]]}. Use an "
            f"alternative: {advice}.",
            KinkWarning,
            stacklevel=1,
        )


def looks_up_by_time(field: Any, marks: tuple[Any, ...]) -> bool:
    """Whether time indexes a marked parameter, whose entries then each act alone."""
    inputs = [Taint(marks=frozenset([PARAMETER] * bool(x))) for x in marks]
    inputs += [Taint(marks=frozenset([TIME])), Taint()]
    return LOOKUP in follow(field.jaxpr, inputs, Scope())[0].marks


def switch_names(field: Any) -> str:
    """Those of the jumps that the state can reach, for a message."""
    sites = branches_of(field).sites if isinstance(field, Traced) else []
    names = {x.name for x in sites if STATE in x.sources and not x.continuous}
    return " or ".join(f"`{name}`" for name in sorted(names))


def crosses(
    field: Any, counts: Any, ts: Array, ys: Array, params: Any
) -> Bool[Array, ""]:
    """Whether a site that `counts` lies between two points, or may do so unseen."""
    branches = branches_of(field)
    # `arctan2` is mostly smooth, and must not loosen every step.
    unseen = [x for x in branches.sites if not x.locatable and x.name != "arctan2"]
    chosen = branches.where(counts)
    if not chosen or any(map(counts, unseen)):
        return jnp.asarray(any(map(counts, unseen)))
    modes = jax.vmap(lambda t, y: branches.read(chosen, t, y, params).modes)(ts, ys)
    return (modes[0] != modes[1]).any()
