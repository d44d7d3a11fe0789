"""What people bring from other languages gets a hint, and following it works."""

import re

import pytest

from jaxhess import tcd

F = "f = ^(x, k) -> k * x\n"
ODE = "ODE(ydot = ^(y) -> -y, y = [1], t0 = 0, t1 = 1"


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        (F + "f(3)", "`f(x = ..., k = ...)`"),
        (F + "f(x = 3, y[0])", "`f(x = ..., k = ...)`"),
        ("g(3)", "`g(slot = ...)`"),
        ("exp(x)", "`&exp(...)`"),
        ("np.sin(x)", "`&exp(x)` for `np.exp(x)`"),
        ("&sin x", "`&sin(...)`"),
        ("sqrt(2)", "`&pow(x, 0.5)`"),
        ("&tan(x)", "`&sin(x) / &cos(x)`"),
        ("&inv(m)", "They are `concat`"),
        ("ode(f, y, 0, 1)", "`ODE(ydot = f, y = start, t0 = 0, t1 = 1)`"),
        ("ODE(f, y, 0, 1)", "`ODE(ydot = f, y = start, t0 = 0, t1 = 1)`"),
        (ODE + ", rtol = 1e-3)", "`rtol = 1e-8`"),
        (ODE + ", solver = 1)", "`&stiff = 1`"),
        (ODE.replace("(y)", "(t, y)") + ")", "add a state of rate 1"),
        ("f = ^(x) => 2 * x", "follows `->`"),
        ("f = lambda x: x", "`f = ^(x) -> 2 * x`"),
        ("f(x) = x * x", "`f = ^(x) -> 2 * x`"),
        ("&es(a @ i; b @ i)", "`&es(v @ i ->)`"),
        ("&es(a @ i, b @ i ->)", "`;` between factors"),
        ("x = 1;", "Remove it"),
        ("x = [1, 2; 3, 4]", "`[[1, 2], [3, 4]]`"),
        ("x = (1 + 2", "Add `)`"),
        ("x = &exp(1\ny = 2", "The `(` of line 1 is still open"),
        ("x = 2(a + b)", "put `*`"),
        ("x = a^2", "`&pow(base, exponent)`"),
        ("x = 5 % 2", "no remainder"),
        ("x += 1", "`x = x + ...`"),
        ("&stif = 1", "Did you mean `&stiff`"),
    ],
)
def test_each_slip_has_a_hint(text, hint):
    [error] = tcd.check(text).errors
    assert hint in error.message


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sum", 0.5),
        ("norm", 0.5),
        ("abs", 0.5),
        ("sqrt", 0.7071067812),
        ("log10", -0.3010299957),
        ("tan", 0.5463024898),
        ("sinh", 0.5210953055),
        ("cosh", 1.1276259652),
        ("tanh", 0.4621171573),
    ],
)
def test_a_hinted_formula_is_the_function(name, expected):
    [error] = tcd.check(f"{name}(x)").errors
    formula = re.search("write `(.*)`", error.message)[1]
    assert tcd.run(f"y = {formula}", x=[0.5])["y"].item() == pytest.approx(expected)


def test_a_foreign_name_may_be_an_input_or_a_definition():
    report = tcd.check("ode(y = 1)")
    assert (report.ok, report.inputs) == (True, ["ode"])
    assert "`ODE(ydot" in report.warnings[0].message
    with pytest.raises(tcd.TcdError, match=r"has no value.*`ODE"):
        tcd.run("ode(y = 1)")
    own = "stiff = 2\nmax_work = 1\node = ^(y) -> y\nx = ode(y = stiff + max_work)"
    assert str(tcd.check(own)) == "No errors."
    assert tcd.run(own)["x"] == 3
