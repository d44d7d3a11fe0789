"""Find the dense layers in a traced field, and shift their outputs.

A layer is a matrix of parameters W that the field uses once, in a product z = Wx. Its
bias, if any, is a vector of parameters that is used once, in z's only use: z + b.
Vectors may have further axes of length one.
"""

import itertools
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from .interpret import CALLS, apply, interpret

# With fewer inputs, the bias's included, a layer saves too little to repay its code.
_MIN_INPUTS = 3


class Layer(NamedTuple):
    weight: int
    """W's index among the parameters."""
    axis: int
    """W's axis that meets x."""
    site: int
    """How many operations come before the product."""
    side: int
    """Which of the product's operands is W."""
    bias: int | None = None

    def matrix(self, theta: PyTree) -> np.ndarray:
        """[W b], which acts on x with a 1 appended."""
        weight = np.moveaxis(theta[self.weight], self.axis, 1)
        return weight if self.bias is None else np.c_[weight, theta[self.bias]]


class _Tagged(NamedTuple):
    """While tracing: a free parameter, or the product of that matrix with a vector."""

    values: Array
    param: int
    is_product: bool = False
    transposed: bool = False


def find_layers(traced: Any, free: PyTree) -> list[Layer]:
    """The layers among the `free` parameters of a traced F(t, y, θ), in their order."""
    uses: Counter[tuple[int, bool]] = Counter()
    products: dict[int, Layer] = {}
    addends: dict[int, int] = {}
    sites = itertools.count()

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        plain = [x.values if isinstance(x, _Tagged) else x for x in operands]
        site, name, outputs = next(sites), eqn.primitive.name, apply(eqn, plain)
        tags = {i: x for i, x in enumerate(operands) if isinstance(x, _Tagged)}
        if tags and name == "transpose" and eqn.params["permutation"] == (1, 0):
            flipped = not tags[0].transposed
            return [tags[0]._replace(values=outputs[0], transposed=flipped)]
        is_vector = 0 in tags and (tags[0].is_product or free[tags[0].param].ndim == 1)
        if is_vector and _keeps_a_vector(eqn):
            return [tags[0]._replace(values=outputs[0])]
        uses.update((x.param, x.is_product) for x in tags.values())
        for side, x in tags.items():
            axis = _contracted_axis(eqn, plain, side)
            if axis is not None and not x.is_product and free[x.param].ndim == 2:
                products[x.param] = Layer(x.param, axis ^ x.transposed, site, side)
                return [_Tagged(outputs[0], x.param, is_product=True)]
        if name == "add" and len(tags) == 2:
            b, z = sorted(tags.values(), key=lambda x: x.is_product)
            is_bias = not b.is_product and free[b.param].ndim == 1
            if z.is_product and is_bias and z.values.shape == b.values.shape:
                addends[z.param] = b.param
        return outputs

    def run(point: list[Array], params: list[Array]) -> None:
        tagged = [x if free[i] is None else _Tagged(x, i) for i, x in enumerate(params)]
        [rate] = interpret(traced, [*point, *tagged], rule, CALLS)
        if isinstance(rate, _Tagged):
            uses[rate.param, rate.is_product] += 1

    first = len(traced.in_avals) - len(free)
    jax.eval_shape(run, traced.in_avals[:first], traced.in_avals[first:])
    biases = {w: b for w, b in addends.items() if uses[w, True] == uses[b, False] == 1}
    return [
        layer._replace(bias=biases.get(w))
        for w, layer in products.items()
        if uses[w, False] == 1
        and free[w].shape[layer.axis] + (w in biases) >= _MIN_INPUTS
    ]


def with_shifted_outputs(
    traced: Any, arguments: list[Array], shifts: dict[Layer, Array]
) -> tuple[Array, list[Array]]:
    """F with a shift added to each layer's z, and the vectors that [W b] acted on."""
    layers, sites, xs = {layer.site: layer for layer in shifts}, itertools.count(), []

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        outputs, layer = apply(eqn, operands), layers.get(next(sites))
        if layer is None:
            return outputs
        x, [z] = operands[1 - layer.side].ravel(), outputs
        xs.append(x if layer.bias is None else jnp.append(x, jnp.ones(1, x.dtype)))
        return [z + shifts[layer].astype(z.dtype).reshape(z.shape)]

    return interpret(traced, arguments, rule, CALLS)[0], xs


def _contracted_axis(eqn: JaxprEqn, operands: list[Array], side: int) -> int | None:
    """The matrix's contracted axis, if this is a real matrix-vector product."""
    if eqn.primitive.name != "dot_general" or operands[side].ndim != 2:
        return None
    vector, (summed, batch) = operands[1 - side], eqn.params["dimension_numbers"]
    if len(axes := summed[side]) != 1 or batch[side]:
        return None
    real = jnp.issubdtype(vector.dtype, jnp.floating)
    return axes[0] if real and vector.size == operands[side].shape[axes[0]] else None


def _keeps_a_vector(eqn: Any) -> bool:
    """Whether it only adds or drops axes of length one."""
    if eqn.primitive.name not in ("broadcast_in_dim", "reshape", "squeeze"):
        return False
    old, new = eqn.invars[0].aval, eqn.outvars[0].aval
    return old.size == new.size and new.size in new.shape
