"""An error of half a per cent in each derivative rule, which the sweep must catch."""

import contextlib
import pkgutil
import sys
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import equinox as eqx
import jax
from jax.interpreters import ad, batching

from .programs import DRAWS, DRAWS_PER_PROGRAM, program_of
from .solvers import ADAPTIVE, FIXED, SOLVERS
from .verdicts import judge

ERROR = 0.005
# Of the programs that may reach a rule, so many get the chance to catch its error.
TRIES = 4


def larger(x):
    return x * (1 + ERROR)


def steeper(x):
    """The same value, with larger derivatives."""
    return x + ERROR * (x - jax.lax.stop_gradient(x))


def result(part=lambda whole: whole, change=larger):
    """Spoil a function by a change to the arrays in a part of its result."""

    def changed(tree):
        return jax.tree.map(lambda x: change(x) if eqx.is_inexact_array(x) else x, tree)

    return lambda fn: (
        lambda *args, **kwargs: eqx.tree_at(
            lambda box: part(box[0]), [fn(*args, **kwargs)], replace_fn=changed
        )[0]
    )


def returned(spoil):
    """Spoil the function that a function returns."""
    return lambda make: lambda *args, **kwargs: spoil(make(*args, **kwargs))


def with_steeper_knots(scheme):
    def step(span, inputs, *states):
        return scheme.step(span, inputs._replace(knots=steeper(inputs.knots)), *states)

    return scheme._replace(step=step)


class Rule(NamedTuple):
    name: str
    """In jaxhess: a function or, with a `registry`, a primitive."""
    where: dict
    """The programs that may reach it."""
    spoil: Callable = result()
    registry: dict | None = None

    def original(self):
        found = pkgutil.resolve_name(f"jaxhess.{self.name}")
        return found if self.registry is None else self.registry[found]


_OWN_STEPS = {"ReversibleHeun", "LeapfrogMidpoint", "HalfSolver", "SemiImplicitEuler"}
_EXPLICIT = {"solver": {"Heun", "Ralston", "Bosh3", "Tsit5", "Dopri5", "Dopri8"}}
_ESDIRK = {"solver": {name for name in SOLVERS if name.startswith("Kvaerno")}}
_IMPLICIT = {"solver": _ESDIRK["solver"] | {"Rodas5P"}}
_SCALARS = {"field": {"scalar by scalar"}}
_LAYERS = {"path": {"layers", "layers of a large state"}}
_STORED = {"states": {"stored"}}
_NO_TIMES = {"free": {"parameters", "y0 and parameters"}}
_TIMES = {
    "free": {"times too"},
    "route": {"auto", "fwd_rev", "jacfwd of jacfwd", "grad"},
}
_MATRIX = {"route": {"auto", "jacfwd of jacrev"}}
_DENSE = _EXPLICIT | _MATRIX | _NO_TIMES | _STORED
_COSTATE = _STORED | {"route": {"grad", "fwd_rev", "rev_fwd", "jvp of grad"}}
_ACROSS = _COSTATE | {"field": {"switch in the state"}}
_TWICE = {"route": {"bp2", "stacked"}, "field": {"smooth", "pendulum", "network"}}
_JVP = {"spoil": result(lambda pair: pair[1]), "registry": ad.primitive_jvps}
_STEEPER = result(change=steeper)
_TRANSPOSE = {"registry": ad.primitive_transposes}
_BATCH = {"registry": batching.fancy_primitive_batchers}
_FORM, _FUSED = "_rules.primitive._form_p", "_rules.fusion._fused_p"
_PUT, _BOTH_MODES = "_tracing.rows._put_p", "_tracing.reverse_only._call_p"
_CUSTOM = {"field": {"custom_vjp"}}


def _fusing(route):
    return _STORED | _NO_TIMES | {"route": {route}}


RULES = {
    "a solve's JVP": Rule(_FORM, {"route": {"jvp"}}, **_JVP),
    "a solve's transpose": Rule(_FORM, {"route": {"grad"}}, **_TRANSPOSE),
    "a solve's batching": Rule(_FORM, {"route": {"jacfwd"}}, **_BATCH),
    "a fused product": Rule(
        "_rules.evaluate.evaluate_with_gradient", _fusing("jvp of grad")
    ),
    "its JVP": Rule(_FUSED, _fusing("jvp of jvp of grad"), **_JVP),
    "its transpose": Rule(_FUSED, _fusing("transposed product"), **_TRANSPOSE),
    "its batching": Rule(_FUSED, _fusing("jacfwd of jacrev"), **_BATCH),
    "a row update's JVP": Rule(_PUT, _ESDIRK, **_JVP),
    "a row update's transpose": Rule(_PUT, _EXPLICIT | _ACROSS, **_TRANSPOSE),
    # In a batch of solves, these two would spoil the times and so stall a pass.
    "a row update's batching": Rule(
        _PUT, _EXPLICIT | {"context": {"alone"}, "route": {"jacfwd"}}, **_BATCH
    ),
    "a kernel's batching": Rule(
        "_tracing.kernels._kernels_p",
        _EXPLICIT | {"context": {"vmap"}},
        result(lambda pair: pair[0][0]),
        **_BATCH,
    ),
    "a custom_vjp's JVP": Rule(_BOTH_MODES, _CUSTOM, **_JVP),
    "a custom_vjp's batching": Rule(_BOTH_MODES, _CUSTOM, **_BATCH),
    "a custom_vjp that cannot be transposed": Rule(
        "_tracing.reverse_only._by_rows",
        {"field": {"looping custom_vjp"}, "dtype": {"float64"}},
        returned(result()),
    ),
    "a saltation": Rule(
        "_solve.passages._saltation", {"field": {"switch in the state"}}, _STEEPER
    ),
    "a triangle wave": Rule(
        "_tracing.angles._triangle", {"field": {"folded angle"}}, _STEEPER
    ),
    "an arctangent across a pole": Rule(
        "_tracing.angles._arctangent", {"field": {"wrapped angle"}}, _STEEPER
    ),
    "a cube root": Rule(
        "_tracing.powers.cube_root", {"field": {"cube root"}}, _STEEPER
    ),
    "a blend": Rule("_solve.blends.blend_of", {"path": {"blends"}}),
    "an event's end": Rule("_front.events.moved_end", {"field": {"event"}}, _STEEPER),
    "an equilibrium": Rule(
        "_derivatives.equilibrium.settled", {"field": {"steady state"}}, _STEEPER
    ),
    "dense output": Rule("_front.step_log.retaken", {"saveat": {"dense"}}, _STEEPER),
    "a power": Rule("_tracing.powers.power", {"field": {"mass action"}}, _STEEPER),
    "a root": Rule(
        "_tracing.powers.square_root", {"field": {"roots"}, "saveat": {"ts"}}, _STEEPER
    ),
    "derivatives despite failures": Rule(
        "_rules.salvage.despite_failures",
        {"mishap": {"failed members"}, "route": {"auto"}, "saveat": {"ts"}},
    ),
    "a failed solve, cut back": Rule(
        "_rules.salvage._cut",
        _COSTATE | {"mishap": {"unreached output"}},
        result(lambda cut: cut[0].inputs.params),
    ),
    "padded times": Rule(
        "_front.padding.blank_padding", {"mishap": {"padded times"}}, _STEEPER
    ),
    "the field's Jacobian": Rule(
        "_tracing.jacobian.jacobian", _DENSE, result(lambda pair: pair[1])
    ),
    "the lift": Rule(
        "_solve.lifting.lift_function",
        {"route": {"jvp"}},
        returned(result(lambda pair: pair[0][0][1])),
    ),
    "an implicit step's inverses": Rule("_solve.implicit.stage_inverses", _IMPLICIT),
    "an implicit step's sensitivities": Rule(
        "_derivatives.implicit_sensitivities._stages", _IMPLICIT | _MATRIX | _NO_TIMES
    ),
    "an implicit solver's Hessian": Rule(
        "_derivatives.implicit_hessian.implicit_hessian",
        _IMPLICIT | _MATRIX | _NO_TIMES | _STORED,
    ),
    "a sparse product's transpose": Rule(
        "_tracing.sparse._sparse_p", _SCALARS | _STORED, **_TRANSPOSE
    ),
    "a sparse product's batching": Rule(
        "_tracing.sparse._sparse_p", _SCALARS, **_BATCH
    ),
    "sensitivities": Rule(
        "_derivatives.sensitivities.sensitivities", {"route": {"jacfwd"}}
    ),
    "sensitivities by matrices": Rule(
        "_derivatives.sensitivities.parameter_slopes",
        _EXPLICIT | _MATRIX | _NO_TIMES | {"field": {"network"}},
    ),
    "second sensitivities": Rule(
        "_derivatives.sensitivities.second_sensitivities",
        _MATRIX | {"states": {"auto"}, "path": {"by size", "forwards"}},
    ),
    "the tangent over stages": Rule("_derivatives.stages.tangent_step", _DENSE),
    "the costate over stages": Rule(
        "_derivatives.stages.costate_step", _EXPLICIT | _COSTATE
    ),
    "the stages' seeds": Rule("_derivatives.seeds.stage_seeds", _EXPLICIT | _COSTATE),
    "the gradient in parameters": Rule(
        "_derivatives.pullbacks.in_parameters", _EXPLICIT | _COSTATE | _NO_TIMES
    ),
    "a window's first stage": Rule(
        "_derivatives.stage_costate._first_stage",
        _COSTATE | _NO_TIMES | {"solver": {"Bosh3", "Tsit5", "Dopri5"}},
    ),
    "the costate through a solver's step": Rule(
        "_derivatives.costate.cross",
        _COSTATE | {"solver": _OWN_STEPS | _ESDIRK["solver"]},
    ),
    "that step's seeds": Rule(
        "_derivatives.seeds.seeds", _COSTATE | {"solver": _OWN_STEPS}
    ),
    "the Hessian's transport": Rule("_derivatives.hessian_step._transport", _DENSE),
    "its sources, not formed": Rule(
        "_derivatives.hessian_step._times_sources",
        _EXPLICIT | {"path": {"layers of a large state"}, "route": {"auto"}},
    ),
    "the loss's curvature": Rule(
        "_rules.folding._changes",
        _EXPLICIT | {"route": {"auto"}, "free": {"parameters"}, "context": {"vmap"}},
    ),
    "a matrix state's rows": Rule(
        "_rules.evaluate.row_by_row", {"mishap": {"another row"}}
    ),
    "the parameter block": Rule("_derivatives.parameter_block.potential", _DENSE),
    "the dense layers' block": Rule("_derivatives.layer_blocks._over_nodes", _LAYERS),
    "a stage that two steps share": Rule(
        "_derivatives.second_order._merged",
        _LAYERS | {"solver": {"Bosh3", "Tsit5", "Dopri5", "Dopri8"}},
    ),
    "times, with adaptive steps": Rule(
        "_rules.times.glide",
        _TIMES | {"controller": set(ADAPTIVE)},
        _STEEPER,
    ),
    "times, with fixed steps": Rule(
        "_solve.schemes._timed",
        {"free": {"times too"}, "controller": set(FIXED), "states": {"auto", "stored"}},
        returned(with_steeper_knots),
    ),
    "the costate ODE": Rule(
        "_derivatives.paper.reversal.costate_rate", _TWICE, result(lambda pair: pair[1])
    ),
    "the costate, by reversal": Rule(
        "_derivatives.paper.reversal.reverse_costate",
        _COSTATE | {"states": {"reverse"}, "field": _TWICE["field"]},
    ),
    "backpropagation twice": Rule(
        "_derivatives.paper.backprop_twice._pulled_back", _TWICE
    ),
    "the Hessian ODE": Rule(
        "_derivatives.paper.hessian_ode.hessian_rate",
        _EXPLICIT | _NO_TIMES | {"route": {"dp"}},
        result(lambda rates: rates[2]),
    ),
    "times, in backpropagation twice": Rule(
        "_derivatives.paper.backprop_twice._power",
        {"route": _TWICE["route"], "free": {"times too"}},
    ),
    "central differences": Rule(
        "_front.differences.central_difference",
        {"route": {"fd"}, "controller": set(FIXED)},
    ),
}


@contextlib.contextmanager
def planted(rule):
    """Replace the rule under every name that it has been imported by."""
    original = rule.original()
    homes = [rule.registry] if rule.registry is not None else _namespaces()
    with contextlib.ExitStack() as stack:
        for home in homes:
            keys = [key for key, value in home.items() if value is original]
            spoilt = dict.fromkeys(keys, rule.spoil(original))
            stack.enter_context(mock.patch.dict(home, spoilt))
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        yield


def _namespaces():
    return [vars(x) for name, x in sys.modules.items() if name.startswith("jaxhess.")]


def catch(name):
    """A draw of the sweep that is right, but wrong with the planted error, or None."""
    rule = RULES[name]
    for first in candidates(rule)[:TRIES]:
        program = program_of(first)
        with planted(rule):
            spoilt = judge(program, range(first, first + DRAWS_PER_PROGRAM))
        wrong = {x.seed: x for x in spoilt if x.reason == "wrong"}
        for verdict in judge(program, wrong) if wrong else ():
            if verdict.outcome == "right":
                return wrong[verdict.seed]
    return None


def candidates(rule):
    """The first seeds of the programs that may reach the rule, the cheapest first."""

    def cost(seed):
        program = program_of(seed)
        slow = program.solver not in _EXPLICIT["solver"], program.mishap != "none"
        return sum(slow) + program.reverses

    def suits(seed):
        program = program_of(seed)._asdict()
        return all(program[axis] in values for axis, values in rule.where.items())

    return sorted(filter(suits, range(0, DRAWS, DRAWS_PER_PROGRAM)), key=cost)
