"""Seeded random programs."""

import random
import re
from pathlib import Path

import pytest

from jaxhess import tcd
from jaxhess.tcd import syntax as s

AT = tcd.parse("").at
NAMES = ["a", "b", "d", "es", "ODE"]


def tree(rng, depth, derivatives=True):
    def some(make, fewest=1, most=3):
        return tuple(make() for _ in range(rng.randint(fewest, most)))

    def part():
        return tree(rng, depth - rng.randint(1, 2), derivatives)

    def slot(name, kinds=(None, None, None, 0, 1, 2, "function")):
        return s.Slot(AT, name, rng.choice(kinds))

    def bindings():
        names = rng.sample(NAMES, rng.randint(0, 2))
        return tuple(s.Binding(AT, slot(name), part()) for name in names)

    def index():
        bounds = (rng.choice([None, None, part()]) for _ in range(3))
        varied = s.Derivative(AT, slot(rng.choice(NAMES), (None, 0, 1)))
        return rng.choice(
            [part(), s.Slice(AT, *bounds), s.NewAxis(AT), *[varied] * derivatives]
        )

    def labels():
        return some(lambda: s.Name(AT, rng.choice("ij")), 0, 2)

    def arithmetic(signs):
        operators = some(lambda: rng.choice(signs), 1, 2)
        return s.Arithmetic(AT, (part(), *(part() for _ in operators)), operators)

    leaves = [
        lambda: s.Number(AT, rng.choice([0.0, 1.0, 2.0, 0.1, 1e-7, 1e22])),
        lambda: s.Name(AT, rng.choice(NAMES)),
    ]
    pairs = ["concat", "stack", "reshape", "onehot", "pow", "zeros"]
    branches = [
        lambda: arithmetic("+-"),
        lambda: arithmetic("*/"),
        lambda: s.Signed(AT, rng.choice("+-"), part()),
        lambda: s.Vector(AT, some(part)),
        lambda: s.Special(AT, rng.choice(["exp", "log", "eigvecs"]), (part(),)),
        lambda: s.Special(AT, rng.choice(pairs), (part(), part())),
        lambda: s.Einsum(AT, some(lambda: s.Factor(AT, part(), labels())), labels()),
        lambda: s.Indexed(AT, part(), some(index, 0, 2)),
        lambda: s.Call(AT, part(), bindings()),
        lambda: s.Lambda(AT, (slot(rng.choice(NAMES)), *bindings()), part()),
    ]
    return rng.choice(branches if depth > 0 else leaves)()


def test_printing_and_parsing_round_trip():
    rng = random.Random(0)
    for _ in range(300):
        slot = s.Slot(AT, "es", rng.choice([None, 0, 2, "function"]))
        signature = s.Signature(AT, "f", (slot,), s.Signature(AT, None, (), 1))
        statements = [tree(rng, 4), s.Binding(AT, slot, tree(rng, 3)), signature]
        program = s.Program(AT, tuple(rng.sample(statements, 3)))
        assert tcd.parse(str(program)) == program


@pytest.mark.filterwarnings("ignore::jaxhess.tcd.TcdWarning")
def test_random_programs_run_or_are_refused():
    rng, ran = random.Random(1), 0
    prelude = "a = 1\nb = [1, 2]\nd = [b, b]\nes = ^(a, b) -> a * b\n"
    for _ in range(1500):
        text = f"{prelude}x = {tree(rng, rng.randint(1, 3))}"
        try:
            ran += "x" in tcd.run(text)
        except tcd.TcdError as error:
            assert str(error).startswith("<tcd>:")  # noqa: PT017
    assert 200 < ran < 1300


def test_mutated_text_gives_a_report():
    rng, passed = random.Random(2), 0
    text = (Path(__file__).parents[2] / "grammar" / "nonclosure.tcd").read_text("utf-8")
    pieces = re.findall(r"\w+|\s+|.", re.sub("#.*", "", text))
    extras = [*"\0\r\t−é{}\ud800'$", "=>", ":", "1e9"]
    for _ in range(150):
        mutant = list(pieces)
        for _ in range(rng.randint(1, 3)):
            i, source = rng.randrange(len(mutant)), rng.choice([pieces, pieces, extras])
            mutant[i : i + rng.randint(0, 2)] = rng.sample(source, rng.randint(0, 2))
        report = tcd.check("".join(mutant))
        assert all(error.at.line >= 1 for error in report.errors)
        assert str(report).encode()
        passed += report.ok
    assert 0 < passed < 100
