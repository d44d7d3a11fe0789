"""Which of a function's arrays are the weights and biases of layers.

It follows each array through the traced program, into loops and so into solves, to the
products and convolutions that read it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array

_UNCHANGED = """convert_element_type copy copy_p device_put name optimization_barrier
    pvary reshard sharding_constraint stop_gradient"""


class Bias(NamedTuple):
    leaf: int
    axis: int
    """The axis of its matrix along which the inputs run."""


class _View(NamedTuple):
    """An array itself, or else the output of the layer that it is the weight of."""

    leaf: int
    axes: tuple[int | None, ...]
    """For each axis here, the array's own."""
    is_output: bool = False


def find_layers(
    fun: Callable[[list[Array]], Any], leaves: list[Array]
) -> dict[int, Bias | None]:
    """The place of each weight among the leaves, with its bias if it is a matrix."""
    finder = _Finder([x.shape for x in leaves])
    views = [_View(i, tuple(range(x.ndim))) for i, x in enumerate(leaves)]
    finder.walk(jax.make_jaxpr(fun)(leaves), views)
    return finder.layers


class _Finder:
    def __init__(self, shapes: list[tuple[int, ...]]) -> None:
        self.shapes, self.layers = shapes, {}

    def walk(self, traced: Any, operands: list[Any]) -> list[_View | None]:
        """A loop or a branch takes the last of its operation's operands."""
        jaxpr = getattr(traced, "jaxpr", traced)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(inputs[::-1], operands[::-1], strict=False))

        def read(var: Any) -> _View | None:
            view = None if isinstance(var, Literal) else known.get(var)
            # `scan` takes a slice of stacked layers at a time.
            cut = view and len(view.axes) - len(getattr(var.aval, "shape", ()))
            return (
                view._replace(axes=view.axes[cut:]) if view and cut in (0, 1) else None
            )

        for eqn in jaxpr.eqns:
            if any(views := list(map(read, eqn.invars))):
                known.update(zip(eqn.outvars, self._results(eqn, views), strict=False))
        return list(map(read, jaxpr.outvars))

    def _results(self, eqn: JaxprEqn, views: list[Any]) -> list[_View | None]:
        name, params = eqn.primitive.name, eqn.params
        if name in _UNCHANGED.split():
            return views
        if name in ("transpose", "broadcast_in_dim", "reshape", "squeeze"):
            return [views[0] and _rearranged(eqn, views[0])]
        if name == "dot_general":
            return [self._product(eqn, views)]
        if name == "conv_general_dilated" and views[1] and not views[1].is_output:
            self.layers.setdefault(views[1].leaf, None)
        if name == "add" and all(views):
            self._pair(*sorted(views, key=lambda view: view.is_output))
        if name == "add":
            return [next((view for view in views if view and view.is_output), None)]
        inner = [params["body_jaxpr"]] if name == "while" else jaxprs_in_params(params)
        return [[], *(self.walk(jaxpr, views) for jaxpr in inner)][-1]

    def _product(self, eqn: JaxprEqn, views: list[Any]) -> _View | None:
        contracted, batch = eqn.params["dimension_numbers"]
        for side, view in enumerate(views):
            if view is None or view.is_output or len(self.shapes[view.leaf]) < 2:
                continue
            if all(view.axes[i] is None for i in contracted[side]):
                continue
            self.layers.setdefault(view.leaf, None)
            used = (*contracted[side], *batch[side])
            own = [axis for i, axis in enumerate(view.axes) if i not in used]
            rest = [None] * (eqn.outvars[0].aval.ndim - len(batch[0]) - len(own))  # pyright: ignore[reportAttributeAccessIssue]
            axes = [None] * len(batch[0]) + (rest + own if side else own + rest)
            return _View(view.leaf, tuple(axes), is_output=True)
        return None

    def _pair(self, bias: _View, output: _View) -> None:
        matrix, vector = self.shapes[output.leaf], self.shapes[bias.leaf]
        if (
            bias.is_output
            or not output.is_output
            or (len(matrix), len(vector)) != (2, 1)
        ):
            return
        taken = {x.leaf for x in self.layers.values() if x}
        for own, axis in zip(bias.axes, output.axes, strict=False):
            free = not (self.layers[output.leaf] or bias.leaf in taken)
            if free and own == 0 and axis is not None and matrix[axis] == vector[0]:
                self.layers[output.leaf] = Bias(bias.leaf, 1 - axis)


def _rearranged(eqn: Any, view: _View) -> _View | None:
    before, after = eqn.invars[0].aval.shape, eqn.outvars[0].aval.shape
    if "permutation" in eqn.params:
        return view._replace(
            axes=tuple(view.axes[i] for i in eqn.params["permutation"])
        )
    if "broadcast_dimensions" in eqn.params:
        places = dict(zip(eqn.params["broadcast_dimensions"], view.axes, strict=True))
        return view._replace(axes=tuple(map(places.get, range(len(after)))))
    if [n for n in before if n != 1] != [n for n in after if n != 1]:
        return None
    long = (axis for axis, n in zip(view.axes, before, strict=True) if n != 1)
    return view._replace(axes=tuple(None if n == 1 else next(long) for n in after))
