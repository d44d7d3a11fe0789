"""A draw's derivative without jaxhess: in forward mode, float64 and plain units."""

from functools import cache, partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .compiling import compiled
from .draws import draw_of, in_float64
from .fields import FIELDS
from .losses import FREE, under_scan
from .programs import Program
from .routes import ROUTES, slope
from .solvers import SOLVERS, stacked, step_times


def closed_form(program, constants, inputs):
    y0, params, times = inputs
    flow = FIELDS[program.field].flow
    ys = jax.vmap(lambda t: flow(times[0], t, y0, params, constants))(times[1:])
    return jnp.vstack([y0, ys])


def stock_diffrax(program, constants, inputs):
    """Each interval is mapped to [0, 1], so no interpolant is differentiated."""
    rate = _rate(program, constants, inputs.params)

    def cross(y, span):
        start, length = span
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda s, y, _: length * rate(start + s * length, y, _)),
            diffrax.Dopri8(scan_kind="lax"),
            0.0,
            1.0,
            0.1,
            y,
            stepsize_controller=diffrax.PIDController(1e-13, 1e-13),
            adjoint=diffrax.ForwardMode(),
        )
        return solution.ys[0], solution.ys[0]

    _, ys = jax.lax.scan(cross, inputs.y0, (inputs.times[:-1], jnp.diff(inputs.times)))
    return jnp.vstack([inputs.y0, ys])


def unrolled(program, constants, inputs):
    """The solver's own `step` at each of the fixed times, and its own interpolant."""
    kind, ts = SOLVERS[program.solver], step_times(program, inputs.times)
    staged = hasattr(getattr(kind.make(), "solver", kind.make()), "scan_kind")
    solver = kind.for_fixed_steps(1e-7, **({"scan_kind": "lax"} if staged else {}))
    terms, y0 = kind.terms(_rate(program, constants, inputs.params), inputs.y0)

    def step(carry, span):
        y, _, dense, state, _ = solver.step(
            terms, *span, carry[0], None, carry[1], False
        )
        return (y, state), dense

    start = y0, solver.init(terms, ts[0], ts[1], y0, None)
    (y1, _), dense = jax.lax.scan(step, start, (ts[:-1], ts[1:]))

    def read(t):
        i = jnp.searchsorted(ts, t, method="compare_all") - 1
        info = jax.tree.map(lambda x: x[i], dense)
        return solver.interpolation_cls(t0=ts[i], t1=ts[i + 1], **info).evaluate(t)

    ys = jnp.vstack([inputs.y0, stacked(jax.vmap(read)(inputs.times[1:]))])
    # An interpolant need not end where its step does.
    return ys.at[-1].set(stacked(y1)) if program.saveat == "t1" else ys


def _rate(program, constants, params):
    field = FIELDS[program.field]
    params = field.layers(params) if field.layers else params
    return lambda t, y, _: field.rate(t, y, params, constants)


def exact(program, constants, inputs):
    oracle = closed_form if FIELDS[program.field].flow else stock_diffrax
    return oracle(program, constants, inputs)


def of_the_ode(program, seed):
    return _expected(exact, Program(field=program.field), program, seed)


def of_the_steps(program, seed):
    shared = {x: getattr(program, x) for x in ("field", "solver", "controller")}
    saveat = "ts" if program.saveat in ("ts", "fn") else "t1"
    return _expected(unrolled, Program(**shared, saveat=saveat), program, seed)


def _expected(oracle, shared, program, seed):
    """The route's result, and the size of the largest term that it may sum."""
    route, draw = ROUTES[program.route], in_float64(draw_of(program, seed))
    is_free = np.hstack(
        [
            np.full(x.size, name in FREE[program.free])
            for name, x in draw.inputs._asdict().items()
        ]
    )
    v = np.hstack(draw.direction) * is_free
    tensors = _tensors(oracle, shared, route.order == 3)(draw._replace(direction=v))
    result = tensors[route.order - 1]
    result = result[np.ix_(*[is_free] * result.ndim)]
    size = abs(result).max()
    while result.ndim > route.order - route.along:
        result = result @ v[is_free]
    return result, size


@cache
def _tensors(oracle, shared, third):
    """draw ↦ the gradient and Hessian in all inputs or, if `third`, ∇³[direction].

    Programs that differ only in what the oracle does not read share one compilation.
    """

    def tensors(draw):
        (x, unravel), v = ravel_pytree(draw.inputs), draw.direction
        solve = partial(oracle, shared, draw.constants)
        gradient = jax.jacfwd(lambda x: under_scan(solve, unravel(x), draw.lanes))
        both = jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True)
        return (None, None, slope(both, v)(x)[0]) if third else both(x)[::-1]

    example = draw_of(shared, 0)
    return compiled(tensors, example._replace(direction=np.hstack(example.direction)))
