"""Hessians through events, switches and kinks: errors and times, beside the peers'."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from markup import figure, power, table
from run import pin

import jaxhess

TOLERANCE = 1e-8
# Finite differences get the best of these steps.
SPREAD_TOLERANCES = 1e-3, 1e-5, 1e-7, 1e-9
STEPS = [1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4]
Solve = Callable[..., diffrax.Solution]


class Case(NamedTuple):
    solved: Callable[[Solve, Array], Array]
    exact: Callable[[Array], Array]
    x: list[float]


def _solve(
    adjoint: Any,
    field: Any,
    y0: Any,
    t1: Any,
    jump_ts: Any = None,
    tol: Any = TOLERANCE,
    **options: Any,
) -> diffrax.Solution:
    controller: Any = diffrax.PIDController(tol, tol)
    if jump_ts is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jump_ts)
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    options |= {"stepsize_controller": controller, "adjoint": adjoint}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, t1, None, y0, **options)


def _infusion(solve: Solve, x: Array, declared: bool) -> Array:
    def field(t: Array, y: Array) -> Array:
        return jnp.where(t < x[1], 1, 0) - x[0] * y

    return _last(solve(field, 0.0, 2.0, x[1:] if declared else None))


def _infused(x: Array) -> Array:
    return jnp.expm1(x[0] * x[1]) * jnp.exp(-2 * x[0]) / x[0]


def _impact(solve: Solve, x: Array) -> Any:
    ground = diffrax.Event(lambda t, y, args, **_: y[0], optx.Newton(1e-10, 1e-10))

    def field(t: Array, y: Array) -> Array:
        return jnp.array([y[1], y[1] ** 2 - x[1]])

    ts: Any = solve(field, jnp.array([x[0], 0]), 10.0, event=ground).ts
    return ts[0]


def _rest(solve: Solve, x: Array) -> Array:
    def field(t: Array, y: Array) -> Array:
        return (x[0] * y[0] - x[1] * y[1]) * jnp.array([-1, 1])

    steady = diffrax.Event(diffrax.steady_state_event(1e-7, 1e-7))
    return _last(solve(field, jnp.array([1.0, 0]), jnp.inf, event=steady))[0]


def _last(solution: Any) -> Array:
    return solution.ys[-1]


CASES = {
    "Infusion, with `jump_ts`": Case(
        partial(_infusion, declared=True), _infused, [0.7, 0.9]
    ),
    "Infusion, undeclared": Case(
        partial(_infusion, declared=False), _infused, [0.7, 0.9]
    ),
    "Switch in the state": Case(
        lambda solve, x: _last(
            solve(lambda t, y: jnp.where(y < 0, x[1], 3 + y), x[0], 1.0)
        ),
        lambda x: 3 * jnp.expm1(1 + x[0] / x[1]),
        [-0.5, 1.0],
    ),
    "One ReLU": Case(
        lambda solve, x: _last(
            solve(lambda t, y: x[1] * (1 + jax.nn.relu(y)), x[0], 1.0)
        ),
        lambda x: jnp.expm1(x.sum()),
        [-0.5, 1.0],
    ),
    "Time of impact, with drag": Case(
        _impact, lambda x: jnp.arccosh(jnp.exp(x[0])) / x[1] ** 0.5, [2.0, 9.8]
    ),
    "Steady state, with a total": Case(_rest, lambda x: x[1] / x.sum(), [1.0, 2.0]),
}


def _differences(fn: Callable[[Array], Array], x: Array, step: float) -> Array:
    """Of the values, since stock gradients omit a switch's motion. One batch of 9."""
    shifts = np.stack(np.meshgrid(*[[-1.0, 0, 1]] * 2, indexing="ij"), -1)
    f = jax.vmap(jax.vmap(fn))(x + step * shifts)
    mixed = (f[2, 2] - f[2, 0] - f[0, 2] + f[0, 0]) / 4
    first, second = (line[0] - 2 * line[1] + line[2] for line in (f[:, 1], f[1]))
    return jnp.array([[first, mixed], [mixed, second]]) / step**2


def _milliseconds(fn: Callable[..., Any], *args: Any) -> float:
    timer = timeit.Timer(lambda: jax.block_until_ready(fn(*args)))
    calls = max(int(0.05 / min(timer.repeat(2, 1))), 1)
    return 1e3 * float(np.median(timer.repeat(5, calls))) / calls


def _error(got: Array, exact: Array) -> float:
    return float(jnp.linalg.norm(got - exact) / jnp.linalg.norm(exact))


def _row(name: str, case: Case) -> list[str]:
    x = jnp.array(case.x)
    ours, stock = (
        partial(case.solved, partial(_solve, adjoint))
        for adjoint in (jaxhess.HessianAdjoint(), diffrax.ForwardMode())
    )
    exact, differences = (
        jax.hessian(case.exact)(x),
        jax.jit(partial(_differences, stock)),
    )
    step = min(STEPS, key=lambda step: _error(differences(x, step), exact))
    ways = (
        jax.jit(jaxhess.hessian(ours)),
        jax.jit(jax.jacfwd(jax.jacfwd(stock))),
        partial(differences, step=step),
    )
    cells = [(power(_error(fn(x), exact)), figure(_milliseconds(fn, x))) for fn in ways]
    return [name, *(cell for pair in cells for cell in pair)]


class _Network:
    """Three states, hidden layers of 32, and 8 trajectories that it stirs."""

    def __init__(self, activation: Callable[[Array], Array], depth: int = 2) -> None:
        mlp = eqx.nn.MLP(3, 3, 32, depth, activation=activation, key=jax.random.key(0))
        weights, self.rest = eqx.partition(mlp, eqx.is_array)
        self.x, self.unravel = ravel_pytree(weights)
        self.starts = jax.random.normal(jax.random.key(1), (8, 3))
        self.hessian = jax.jit(jaxhess.hessian(self.loss))
        self.steps = jax.jit(
            lambda tol: self.solve(self.x, tol).stats["num_accepted_steps"].mean()
        )

    def solve(
        self, x: Array, tol: float, adjoint: Any = None, starts: Array | None = None
    ) -> Any:
        mlp = eqx.combine(self.unravel(x), self.rest)
        spin = jnp.array([[0, -2.0, 0], [2, 0, -1], [0, 1, 0]])
        solve = partial(
            _solve, adjoint or jaxhess.HessianAdjoint(), lambda t, y: mlp(y) + spin @ y
        )
        saveat = diffrax.SaveAt(ts=jnp.linspace(0, 4, 6))
        starts = self.starts if starts is None else starts
        return jax.vmap(lambda y: solve(y, 4.0, tol=tol, saveat=saveat))(starts)

    def loss(self, x: Array, *args: Any) -> Array:
        return jnp.sin(self.solve(x, *args).ys).sum()

    def product(self, adjoint: Any, v: Array) -> Callable[..., Any]:
        """(tolerance, starts) ↦ the gradient, and its derivative along v."""

        def both(tol: float, starts: Array | None = None) -> Any:
            gradient = jax.grad(lambda x: self.loss(x, tol, adjoint, starts))
            return jax.jvp(gradient, (self.x,), (v,))

        return jax.jit(both)


def _network_rows() -> list[list[str]]:
    relu, softplus = _Network(jax.nn.relu), _Network(jax.nn.softplus)
    v = jax.random.normal(jax.random.key(2), relu.x.shape)
    gradient, exact = relu.product(jaxhess.HessianAdjoint(derivative_tol=1e-10), v)(
        1e-10
    )
    stock, rows = relu.product(diffrax.DirectAdjoint(), v), []
    for tol in 1e-5, 1e-7, 1e-9:
        steps = relu.steps(tol)
        same = min(
            np.logspace(-3, -14, 89),
            key=lambda x: abs(softplus.steps(float(x)) - steps),
        )
        times = [
            _milliseconds(net.hessian, net.x, float(x))
            for net, x in [(relu, tol), (softplus, same)]
        ]
        results = relu.hessian(relu.x, tol) @ v, *stock(tol)[::-1]
        errors = map(power, map(_error, results, (exact, exact, gradient)))
        counts = f"{steps:.0f} and {softplus.steps(float(same)):.0f}"
        rows.append(
            [
                power(tol),
                *errors,
                counts,
                figure(times[0]),
                f"{times[0] / times[1]:.2f}",
            ]
        )
    return rows


def _spread_row(name: str, depth: int) -> list[str]:
    """The median and the worst error of a product, over single trajectories."""
    network = _Network(getattr(jax.nn, name), depth)
    v = jax.random.normal(jax.random.key(2), network.x.shape)
    starts = jax.random.normal(jax.random.key(3), (100, 1, 3))
    usual, tight = (
        network.product(jaxhess.HessianAdjoint(derivative_tol=x), v)
        for x in (None, 1e-10)
    )
    exact, cells = [tight(1e-10, y)[1] for y in starts], []
    for tol in SPREAD_TOLERANCES:
        errors = list(map(_error, (usual(tol, y)[1] for y in starts), exact))
        cells.append(f"{power(np.median(errors))}, {power(max(errors))}")
    return [f"`{name}`", str(depth), *cells]


def main() -> None:
    pin(None)
    jax.config.update("jax_enable_x64", True)
    ways = "jaxhess", "Stock diffrax", "Differences"
    headings = ["Problem", *(x for way in ways for x in (f"{way}: error", "ms"))]
    print(table(headings, [_row(*item) for item in CASES.items()]), end="\n\n")
    headings = ["Tolerance", "Error", "Stock's error", "Stock's gradient's error"]
    headings += ["Steps, ReLU and softplus", "ms", "Time over softplus's"]
    print(table(headings, _network_rows()), end="\n\n")
    headings = ["Activation", "Hidden layers", *map(power, SPREAD_TOLERANCES)]
    print(table(headings, [_spread_row(x, n) for x in ("relu", "elu") for n in (1, 2)]))


if __name__ == "__main__":
    main()
