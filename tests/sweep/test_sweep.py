"""A quick part of the sweep, and checks that the whole covers what it should."""

import inspect
import pkgutil
from pathlib import Path

import diffrax
import pytest

from .draws import TRAITS, traits_of
from .planted import RULES, candidates, planted
from .programs import AXES, DRAWS, DRAWS_PER_PROGRAM, TURNS, Program, program_of
from .routes import PATHS
from .solvers import SOLVERS
from .verdicts import REFUSALS, judge

QUICK = {
    "held input": Program(field="held input", controller="jump_ts", saveat="subs"),
    "stiff": Program("odeint", "Kvaerno5", field="stiff", route="jvp of grad"),
    "fixed steps": Program(
        solver="Heun",
        controller="StepTo",
        route="grad",
        path="short tape",
        free="times too",
        context="scan",
        dtype="float32",
    ),
    "blends": Program("odeint", "Bosh3", field="kink", path="blends", dtype="float32"),
    "mass action": Program(
        "odeint", field="mass action", route="grad", states="stored", context="vmap"
    ),
}
WARNED_OF_ATOL = "refused", "`atol`"
SDE_ONLY = (
    diffrax.AbstractSRK,
    diffrax.AbstractFosterLangevinSRK,
    diffrax.EulerHeun,
    diffrax.ItoMilstein,
    diffrax.StratonovichMilstein,
)


@pytest.mark.parametrize("program", QUICK.values(), ids=QUICK)
def test_the_quick_draws_are_right(program):
    verdicts = judge(program, range(10))
    fine = [x for x in verdicts if x.outcome == "right" or x[2:4] == WARNED_OF_ATOL]
    assert not [f"{x}\n{x.script()}" for x in verdicts if x not in fine]


@pytest.mark.parametrize(
    ("seed", "changes"),
    [(752, {"context": "alone", "route": "jacfwd"}), (209, {})],
    ids=["the last recorded step is rejected", "rounding in a fixed implicit reversal"],
)
def test_draws_that_hang_on_their_exact_numbers(seed, changes):
    [verdict] = judge(program_of(seed)._replace(saveat="t1", **changes), [seed])
    assert verdict.outcome == "right", verdict


def test_a_planted_error_is_a_fault_that_its_script_repeats(capsys):
    program = Program(solver="Bosh3", field="mass action", route="jvp")
    with planted(RULES["a solve's JVP"]):
        [verdict] = judge(program, [1])
        exec(verdict.script(), {})
    assert (verdict.outcome, verdict.reason) == ("fault", "wrong")
    assert capsys.readouterr().out == f"{verdict}\n"


def test_a_refusal_counts_only_where_it_is_listed(monkeypatch):
    def refuse(program):
        raise RuntimeError("jaxhess: the gradient is too rough")

    monkeypatch.setattr("sweep.verdicts.subject", refuse)
    program = Program(route="fd")
    assert judge(program, [0])[0].outcome == "refused"
    monkeypatch.delitem(REFUSALS, "too rough")
    assert judge(program, [0])[0].outcome == "fault"


def test_the_refusals_are_documented():
    page = (Path(__file__).parents[2] / "docs/messages.md").read_text("utf-8")
    assert not [phrase for phrase in REFUSALS if phrase not in page]


def test_the_draws_have_every_value_and_trait():
    seeds = range(len(TURNS) * DRAWS_PER_PROGRAM)
    programs = [program_of(seed) for seed in seeds]
    assert len(seeds) <= DRAWS
    for axis, values in AXES.items():
        assert {getattr(program, axis) for program in programs} == set(values)
    assert set().union(*map(traits_of, programs, seeds)) == set(TRAITS)


def test_the_draws_have_a_program_for_every_rule():
    assert not [name for name, rule in RULES.items() if not candidates(rule)]


def test_every_ode_solver_of_diffrax_is_drawn():
    assert set(SOLVERS) - {"Rodas5P"} == {
        name
        for name, cls in inspect.getmembers(diffrax, inspect.isclass)
        if issubclass(cls, diffrax.AbstractSolver)
        and not (name.startswith("Abstract") or issubclass(cls, SDE_ONLY))
    }


def test_all_that_the_sweep_patches_exists():
    """Each look-up raises if its name is gone."""
    limits = {name for changes in PATHS.values() for name in changes}
    assert None not in [pkgutil.resolve_name(f"jaxhess.{name}") for name in limits]
    assert all(callable(rule.original()) for rule in RULES.values())
