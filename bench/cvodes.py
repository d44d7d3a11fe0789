"""CasADi's derivatives through CVODES, at the fastest of several settings."""

import contextlib
import io
import itertools
import tempfile
import timeit
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from symbolic import replay
from workloads import Workload

_NOT_STIFF = {
    "linear_multistep_method": "adams",
    "nonlinear_solver_iteration": "functional",
}
_COMPILED = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O1"]}}


def by_casadi(
    workload: Workload, order: int, compiled: bool = False
) -> Callable[[], np.ndarray]:
    """If `compiled`, the model goes through the C compiler."""
    times = []
    for options, forwards in _settings(workload, order):
        # A failed solve prints all its inputs.
        with (
            contextlib.suppress(RuntimeError),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            run = _derivative(workload, order, options, forwards)
            times.append(
                (min(timeit.repeat(run, number=1, repeat=2)), options, forwards)
            )
    if not times:
        raise RuntimeError("CVODES failed at every setting.")
    _, options, forwards = min(times, key=lambda entry: entry[0])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        options |= _COMPILED if compiled else {}
        return _derivative(workload, order, options, forwards)


def _settings(workload: Workload, order: int) -> Iterator[tuple[dict, bool]]:
    """CVODES's options, and whether the first derivative is by forward mode."""
    if not workload.stiff:
        yield dict(_NOT_STIFF), False
        return
    # Forward mode twice pays only for few inputs.
    modes = (True, False) if order == 1 or workload.x.size <= 10 else (False,)
    for solver, forwards in itertools.product(("qr", "lapacklu"), modes):
        options = {"linear_solver": solver, "second_order_correction": False}
        yield options | {"max_num_steps": 10**4}, forwards
    # POLLU's backward solve gets through only with these.
    yield {"max_num_steps": 10**5}, False


def _derivative(
    workload: Workload, order: int, options: dict[str, Any], forwards: bool
) -> Callable[[], np.ndarray]:
    import casadi

    def symbols(size: int) -> tuple[Any, np.ndarray]:
        vector = casadi.SX.sym("s", size)
        entries = np.empty(size, object)
        for i in range(size):
            entries[i] = vector[i]
        return vector, entries

    def column(entries: np.ndarray) -> Any:
        return casadi.SX(casadi.vertcat(*entries.ravel()))

    w, (x, xs) = workload, symbols(workload.x.size)
    y0, params = replay(w.inputs, casadi, xs, w.data)
    y, ys = symbols(y0.size)
    ode = {"x": y, "p": x, "ode": column(replay(w.field, casadi, ys, 0.0, params))}
    options = options | {"reltol": w.tolerance, "abstol": w.tolerance}
    flow = casadi.integrator("flow", "cvodes", ode, w.ts[0], w.ts[1:], options)
    start = casadi.Function("start", [x], [column(y0)])
    shape = (w.ts.size - 1, y0.size)
    out, outs = symbols(int(np.prod(shape)))
    loss = replay(w.misfit, casadi, outs.reshape(shape), xs, w.data)
    misfit = casadi.Function("misfit", [out, x], [column(loss)])

    point, units = casadi.MX.sym("x", w.x.size), casadi.MX.eye(w.x.size)
    result = misfit(casadi.vec(flow(x0=start(point), p=point)["xf"]), point)
    if forwards:
        result = casadi.jtimes(result, point, units).T
    else:
        result = casadi.gradient(result, point)
    if order == 2:
        result = casadi.jtimes(result, point, units)
    derivative, at = casadi.Function("derivative", [point], [result]), np.asarray(w.x)
    return lambda: np.array(derivative(at)).squeeze()
