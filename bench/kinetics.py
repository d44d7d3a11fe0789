"""Stiff workloads: a likelihood in the logarithms of a reaction network's rates.

HIRES and POLLU are from the Bari test set, and the Brusselator from Hairer and Wanner,
Solving Ordinary Differential Equations II. The signalling network is our own.
"""

from collections.abc import Callable, Sequence

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from reactions import AT_REST, SIGNALLING, network
from workloads import Workload

Field = Callable[[Array, Array, PyTree], Array]


def _fit(field: Field, y0: Sequence[float], ts: np.ndarray, rates: list) -> Workload:
    """Least squares against made-up data, with residuals that are not small."""
    targets = np.random.default_rng(0).uniform(size=(len(ts), len(y0))) * np.max(y0)
    return Workload(
        field=field,
        inputs=lambda x, _: (jnp.asarray(y0, float), jnp.exp(x)),
        ts=np.append(0.0, ts),
        misfit=lambda ys, x, targets: jnp.sum((ys - targets) ** 2) / 2,
        x=jnp.log(jnp.array(rates)),
        data=jnp.asarray(targets),
        solver=diffrax.Kvaerno5,
        tolerance=1e-8,
        stiff=True,
    )


def hires() -> Workload:
    def field(y: Array, t: Array, k: Array) -> Array:
        k1, k2, k3, k4, k5, k6, binding, release, splitting, source = k
        bound = binding * y[5] * y[7] - (k2 + release + splitting) * y[6]
        sixth = k4 * y[3] + k1 * y[4] - k2 * y[5] + release * y[6]
        rates = [
            source - k1 * y[0] + k2 * y[1] + k6 * y[2],
            k1 * y[0] - (k2 + k3) * y[1],
            k2 * y[3] + k5 * y[4] - (k1 + k6) * y[2],
            k3 * y[1] + k1 * y[2] - (k2 + k4) * y[3],
            k2 * (y[5] + y[6]) - (k1 + k5) * y[4],
            sixth - binding * y[5] * y[7],
        ]
        return jnp.stack([*rates, bound, -bound])

    rates = [1.71, 0.43, 8.32, 0.69, 0.035, 8.32, 280, 0.69, 0.69, 7e-4]
    y0 = [1, 0, 0, 0, 0, 0, 0, 0.0057]
    return _fit(field, y0, np.geomspace(0.5, 321.8122, 15), rates)


def _network(scheme: str, start: dict[str, float], volume: float = 1) -> tuple:
    field, y0, rates = network(scheme, start, volume)
    return lambda y, t, k: jnp.stack(field(y, t, k)), y0, rates


def pollu() -> Workload:
    scheme = """
    NO2 > NO O3P: .35, NO O3 > NO2: 26.6, HO2 NO > NO2 OH: 12300,
    HCHO > HO2 HO2 CO: 8.6e-4, HCHO > CO: 8.2e-4, HCHO OH > HO2 CO: 15000,
    ALD > MEO2 HO2 CO: 1.3e-4, ALD OH > C2O3: 24000, C2O3 NO > NO2 MEO2 CO2: 16500,
    C2O3 NO2 > PAN: 9000, PAN > C2O3 NO2: .022, MEO2 NO > CH3O NO2: 12000,
    CH3O > HCHO HO2: 1.88, NO2 OH > HNO3: 16300, O3P > O3: 4.8e6, O3 > O1D: 3.5e-4,
    O3 > O3P: .0175, O1D > OH OH: 1e8, O1D > O3P: 4.44e11, SO2 OH > SO4 HO2: 1240,
    NO3 > NO: 2.1, NO3 > NO2 O3P: 5.78, NO2 O3 > NO3: .0474, NO3 NO2 > N2O5: 1780,
    N2O5 > NO3 NO2: 3.12"""
    start = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}
    field, y0, rates = _network(scheme, start)
    return _fit(field, y0, np.linspace(4, 60, 15), rates)


def signalling() -> Workload:
    """A receptor, three kinases with their phosphatases, and feedback by a gene."""
    field, y0, rates = _network(SIGNALLING, AT_REST, volume=1.4)
    return _fit(field, y0, np.linspace(3, 60, 20), rates)


def conditions(count: int = 30) -> Workload:
    """That network at several doses, each with its own scale and offset.

    Of the 100 parameters, the last 10 are noise levels.
    """
    single = signalling()
    y0, doses = single.inputs(single.x, None)[0], np.geomspace(0.2, 5, count)
    starts = jnp.stack([y0.at[0].set(dose) for dose in doses])

    def misfit(ys: Array, x: Array, targets: Array) -> Array:
        scales, offsets = x[30:90].reshape(2, 30, 1, 1)[:, :count]
        noise = jnp.tile(x[90:], 3)[: y0.size].reshape(1, 1, -1)
        residuals = (jnp.exp(scales) * ys + offsets - targets[None]) * jnp.exp(-noise)
        return jnp.sum(residuals**2 / 2 + noise)

    return single._replace(
        inputs=lambda x, _: (starts, jnp.exp(x[:30])),
        misfit=misfit,
        x=jnp.append(single.x, jnp.zeros(70)),
        batch_axes=(0, None),
    )


def brusselator(states: int = 128) -> Workload:
    points = states // 2

    def diffusion(level: Array, edge: float) -> Array:
        padded = jnp.concatenate([jnp.full(1, edge), level, jnp.full(1, edge)])
        return (points + 1) ** 2 * (padded[:-2] - 2 * level + padded[2:])

    def field(y: Array, t: Array, k: Array) -> Array:
        u, v = y[:points], y[points:]
        turnover = u * u * v - k[1] * u
        du = k[0] - u + turnover + k[2] * diffusion(u, 1.0)
        return jnp.concatenate([du, k[3] * diffusion(v, 3.0) - turnover])

    places = np.arange(1, points + 1) / (points + 1)
    y0 = [*(1 + np.sin(2 * np.pi * places)), *np.full(points, 3.0)]
    return _fit(field, y0, np.linspace(1, 10, 10), [1, 3, 0.02, 0.02])
