"""A tree of numbers with their standard errors."""

import jax
import numpy as np
from jaxtyping import PyTree

from .._front.vectors import Coordinates
from .._problem.flatten import shapes_of
from .._tables import Table, Tabular, is_traced


class Estimate(Tabular):
    """A value with its standard error, from `Fit.predict`, `trace` or `diagonal`.

    Example:
        ```python
        import jaxhess

        result = jaxhess.fit(lambda x: 50 * (x["rate"] - 2) ** 2, {"rate": 1})
        lifetime = result.predict(lambda x: 1 / x["rate"])
        print(f"{lifetime.value:.3f} {lifetime.stderr:.3f}")  # 0.500 0.025
        ```
    """

    value: PyTree
    """A number, an array or a tree of them."""
    stderr: PyTree
    """A tree like `value`. It is infinite where a fit's data do not determine that."""

    def _printable(self) -> bool:
        return not any(map(is_traced, jax.tree.leaves(self)))

    def _table(self) -> Table:
        leaves, tree = jax.tree.flatten(shapes_of(self.value))
        coordinates = Coordinates(tree, tuple(leaves))
        values, errors = (
            np.hstack([np.ravel(x) for x in jax.tree.leaves(part)])
            for part in (self.value, self.stderr)
        )

        def row(i: int) -> tuple[str, ...]:
            return coordinates.name(i, ""), f"{values[i]:.6g}", error_text(errors[i])

        return Table("Estimate", ("", "value", "std. error"), values.size, row, [])


def error_text(stderr: float) -> str:
    return "undetermined" if np.isinf(stderr) else f"{stderr:.4g}"
