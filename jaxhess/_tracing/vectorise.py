"""Rewrite a field that is spelt scalar by scalar, as converters from SBML spell it.

Each pass differentiates and compiles the field again. Hundreds of scalar operations
make that take minutes, so they become a dozen operations on vectors, once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .fingerprints import fingerprint
from .interpret import apply, interpret, operations
from .moves import MOVES, moved
from .scalars import Scalar, as_vector, total

# With fewer scalar operations than this, XLA does as well by itself.
_FEWEST = 32
# No larger array is taken apart.
_LARGEST = 2**12
_ARITHMETIC = """abs add and atan2 cbrt ceil clamp convert_element_type cos cosh div eq
    erf exp exp2 expm1 floor ge gt integer_pow le log log1p logistic lt max min mul ne
    neg not or pow rem rsqrt select_n sign sin sinh sqrt square sub tan tanh"""


def vectorised(jaxpr: Any) -> Any:
    """A jaxpr with the same values but for rounding, and the same derivative rules."""
    closed = ClosedJaxpr(jaxpr, ())
    if sum(map(_is_arithmetic, operations(jaxpr))) < _FEWEST:
        return closed

    def run(*arguments: Any) -> list[Any]:
        return list(map(_as_array, interpret(closed, list(arguments), _Rule())))

    rewritten = jax.make_jaxpr(run)(*closed.in_avals)
    # A chain of operations, in which each waits for the last, gains nothing.
    old, new = (len(list(operations(x))) for x in (jaxpr, rewritten.jaxpr))
    return rewritten if 2 * new < old else closed


class _Rule:
    """Values are arrays as usual, or NumPy arrays of `Scalar`s that are put off."""

    def __init__(self) -> None:
        self.apart: dict[int, tuple[Any, np.ndarray]] = {}
        self.results: dict[Any, Scalar] = {}

    def __call__(self, eqn: Any, operands: list[Any]) -> list[Any]:
        put_off = self._put_off(eqn, operands)
        return put_off or apply(eqn, list(map(_as_array, operands)))

    def _put_off(self, eqn: Any, operands: list[Any]) -> list[np.ndarray] | None:
        name, avals = eqn.primitive.name, [x.aval for x in eqn.invars + eqn.outvars]
        if not all(0 < x.size <= _LARGEST and _is_real(x.dtype) for x in avals):
            return None
        apart = (self._entries(*pair) for pair in zip(operands, avals, strict=False))
        whole = all(isinstance(x, jax.Array) and x.size > 1 for x in operands)
        if name in MOVES and not (whole and min(x.size for x in avals) > 1):
            return moved(eqn, list(apart))
        if name in ("scatter", "scatter-add") and _is_apart(operands[1]):
            return _updated(eqn, *apart)
        if _is_arithmetic(eqn):
            return [
                np.full(avals[-1].shape, self._result(eqn, *(x.item() for x in apart)))
            ]
        return None

    def _entries(self, x: Any, aval: Any) -> np.ndarray:
        if _is_apart(x):
            return x
        if not isinstance(x, jax.Array):
            numbers = [Scalar(aval.dtype, number) for number in np.ravel(x)]
            return np.array(numbers).reshape(aval.shape)
        if id(x) not in self.apart:
            vector = x.ravel()
            entries = [Scalar(x.dtype, place=(vector, i)) for i in range(x.size)]
            self.apart[id(x)] = x, np.array(entries).reshape(aval.shape)
        return self.apart[id(x)][1]

    def _result(self, eqn: Any, *xs: Scalar) -> Scalar:
        dtype = eqn.outvars[0].aval.dtype
        if jnp.issubdtype(dtype, jnp.floating) and (terms := _as_terms(eqn, *xs)):
            return total(terms)
        # A number among variables would get a derivative, which may be 0·∞.
        types = tuple((x.dtype, x.number is None) for x in xs)
        kind = fingerprint(_alone(eqn), 3), types
        new = Scalar(dtype, operands=xs, eqn=eqn, kind=kind)
        return self.results.setdefault((kind, xs), new)


def _as_terms(eqn: Any, *xs: Scalar) -> list[tuple[Scalar, float]] | None:
    """The operation as a sum with fixed coefficients, if it is one."""
    match eqn.primitive.name, *(x.number for x in xs):
        case "add", _, _:
            return [(xs[0], 1), (xs[1], 1)]
        case "sub", _, _:
            return [(xs[0], 1), (xs[1], -1)]
        case "neg", _:
            return [(xs[0], -1)]
        case ("mul", None, factor) | ("mul", factor, None) if factor:
            return [(xs[xs[0].number is not None], float(factor))]
        case "div", None, divisor if divisor:
            return [(xs[0], 1 / float(divisor))]
        case "convert_element_type", _ if xs[0].dtype == eqn.outvars[0].aval.dtype:
            return [(xs[0], 1)]
    return None


def _updated(eqn: Any, xs: np.ndarray, index: np.ndarray, new: np.ndarray) -> Any:
    """`xs.at[i].set(new)` or `.add(new)`, for one entry of a vector at a fixed i."""
    i = index.item().number if xs.ndim == index.size == new.size == 1 else None
    if i is None or not 0 <= i < xs.size:
        return None
    xs, adds = xs.copy(), eqn.primitive.name == "scatter-add"
    xs[i] = total([(xs.item(i), 1), (new.item(), 1)]) if adds else new.item()
    return [xs]


def _alone(eqn: Any) -> Any:
    """The operation as a jaxpr, by which it is compared with others."""
    if eqn.primitive.name != "custom_jvp_call":
        return eqn.primitive, tuple(eqn.params.items())
    return jax.make_jaxpr(lambda *xs: apply(eqn, xs))(*(x.aval for x in eqn.invars))


def _is_arithmetic(eqn: JaxprEqn) -> bool:
    variables: Any = eqn.invars + eqn.outvars
    if len(eqn.outvars) != 1 or any(x.aval.size != 1 for x in variables):
        return False
    if eqn.primitive.name != "custom_jvp_call":
        return eqn.primitive.name in _ARITHMETIC.split()
    inner = operations(eqn.params["call_jaxpr"].jaxpr)
    return all(x.primitive.name == "jit" or _is_arithmetic(x) for x in inner)


def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, x) for x in (jnp.floating, jnp.integer, jnp.bool))


def _is_apart(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == object


def _as_array(x: Any) -> Any:
    return as_vector(list(x.flat)).reshape(x.shape) if _is_apart(x) else x
