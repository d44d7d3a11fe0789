"""The coefficients of Rodas5P, a Rosenbrock method of order 5(4), and its interpolant.

They are from G. Steinebach, Construction of Rosenbrock-Wanner method Rodas5P and
numerical benchmarks within the Julia Differential Equations package, BIT Numerical
Mathematics 63, 27 (2023), as published in OrdinaryDiffEq.jl. There a stage is γk.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._tracing.contractions import combine
from .tableaus import Tableau, square

# fmt: off
_GAMMA = 0.21193756319429014
_B = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
      0.030198172008377946, 1, 1, 1]
_A = [
    [3],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _B[:5], _B[:6], _B[:7],
]
_COUPLING = [
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
]
_C = [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
      1, 1, 1]
_D = [_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
      2.325825639765069, 0, 0, 0]
_BULGES = _GAMMA * np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
# fmt: on


class RodasInterpolation(diffrax.AbstractLocalInterpolation):
    """Of order 4: the straight line, plus θ(1 − θ) times a quadratic in θ."""

    t0: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: PyTree
    y1: PyTree
    k: PyTree

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        length = self.t1 - self.t0
        share = (t0 - self.t0) / jnp.where(length == 0, 1, length)

        def leaf(y0: Array, y1: Array, k: Array) -> Array:
            theta = share.astype(k.dtype)
            a, b, c = (combine(weights.astype(k.dtype), k) for weights in _BULGES)
            bulge = a + theta * (b + theta * c)
            return (1 - theta) * y0 + theta * (y1 + (1 - theta) * bulge)

        return jax.tree.map(leaf, self.y0, self.y1, self.k)


RODAS5P = Tableau(
    a=_GAMMA * square(_A),
    b=_GAMMA * np.array(_B),
    c=np.array(_C),
    error=_GAMMA * np.eye(8)[-1],
    error_order=5,
    interpolation=RodasInterpolation,
    gamma=_GAMMA,
    coupling=_GAMMA * square(_COUPLING),
    d=np.array(_D),
)
