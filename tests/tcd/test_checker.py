import re
import subprocess
import sys

import pytest

from jaxhess import tcd

F = "f = ^(pos0[:], pos1[:], gap = pos1 - pos0) -> &es(gap @ i; gap @ i ->)\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        # `!` stands before the place of the error.
        (
            F + "f(pos0 = x, !pos2 = x)",
            "`pos2` does not exist.* Did you mean `pos[01]`",
        ),
        (F + "f(!gap = x)", "`gap` is already bound"),
        (F + "f(pos0 = x)(!pos0 = x)", "`pos0` is already bound"),
        (F + "f(pos0 = x, !pos0 = x)", "already filled"),
        (F + "1 + !f(pos0 = x)", r"open slots: `pos1\[:\]`"),
        (F + "f(!pos0 = 1)", "must have rank 1, but has rank 0"),
        (F + "!z[:] = f(pos0 = x, pos1 = x)", "must have rank 1"),
        (F + "f(!pos0 = pos1, pos1 = pos0)", "wait for one another"),
        (F + "f(pos0 = x, pos1 = x)[d !pos3]", "neither an argument.* Did you mean"),
        (F + "f(pos0 = x, pos1 = x)[d !pos0[:,:]]", "must have rank 2"),
        (F + "!f(pos0 = x, pos1 = x)[d pos0][:, :]", "has rank 1, but .* 2 axes"),
        (F + "!ODE(ydot = f, y = x, t0 = 0, t1 = 1)", "the one open slot"),
        ("^(y[:]) -> !ODE(ydot = g, y = y)[2:]", r"`t0\[\]`, `t1\[\]`"),
        ("!ODE(ydot = ^(y) -> y[0], y = x, t0 = 0, t1 = 1)", "`ydot` must have rank 1"),
        ("^(g{}) -> g(y = 1) * !g", "is a function"),
        ("^(g{}) -> x[d !g]", "is a function"),
        ("^(x[]) -> !x(y = 1)", "must be a function"),
        ("x = 1\nx[d !x]", "neither"),
        ("^(a[:], b[:,:]) -> 2 * a + !b", "one rank"),
        ("[1, ![2]]", "one rank"),
        ("x[![1]]", "An index must have rank 0"),
        ("^(a[:]) -> &es(!a @ i, j -> i)", "has rank 1, but names 2"),
        ("&es(a @ row -> !rwo)", "on no factor. Did you mean `row`"),
        ("&es(a @ i -> i, !i)", "twice"),
        ("!&concat(0, 1, 2)", "cannot join scalars"),
        ("&eigvals(![1])", "must have rank 2"),
        ("!&eigval(x)", "Did you mean `eigvals`"),
        ("!&pow(x)", "takes 2 operands"),
        ("^(y_start[:]) -> 2 * !y_strat", "Did you mean `y_start`"),
        ("g = ^(a) -> h(!b = a)\nh = ^(a) -> a", "does not exist"),
        ("H: ^(y[:]) => []\nH(!x = 1)", "does not exist"),
        ("!H: ^(y[:]) => []\nH = ^(y) -> y", "by this signature, must have rank 0"),
        ("g = ^(a, b) -> a\nh = g(b = !a[0][0])", "has rank 0"),
        ("g = ^(x) -> 1 + !g(x = x) + g(x = x)", "`g` calls itself"),
        ("g = ^(x) -> !h(x = x)[d x]\nh = ^(x) -> g(x = x)", "calls itself"),
        ("(^(g{}) -> g(g = g))(g = ^(g{}) -> !g(g = g))", "calls itself"),
        ("!x[0] = 1", "Only a slot"),
        ("^(a, !a) -> a", "already open"),
        ("x[!e y]", "Write `d y`"),
        ("a = b !c", "operator or a comma"),
        ("a = x[!,]", "Unexpected `,`"),
        ("a :!= 1", "not `:=`"),
        ("a = x *!* 2", "&pow"),
        ("a = g(f = h!{})", "by its name"),
        ("a = !(1 + 2", "never closed"),
        ("a = [1, 2!)", r"`\[` of line 1 is still open"),
        ("a = 1 !+", "cut short"),
        ("a = !1e999", "too large"),
        ("y_!ﬁnal = 1", "ligature fi.* Type `fi`"),
        ("a = 1 !– 2", "en dash.* Type `-`"),
        ("a = 1!\u200b0", "zero width space"),
        ("a = !__import__", "low line"),
    ],
)
def test_each_fault_is_found_once_at_its_place(text, message):
    above = text.partition("!")[0].split("\n")
    [error] = tcd.check(text.replace("!", "")).errors
    assert (error.at.line, error.at.column) == (len(above), len(above[-1]) + 1)
    assert re.search(message, error.message)


def test_it_goes_on_after_faults_without_echoes():
    text = "a = (1 +\n  2\nb = a[0] +* 1\n  + 3\nc = [1][0, 0] + [2][]\nd = a + b + c"
    report = tcd.check(text)
    places = [(error.at.line, error.at.column) for error in report.errors]
    assert places == [(3, 1), (3, 11), (5, 5), (5, 17)]
    assert not report.ok
    assert report.inputs == []
    with pytest.raises(tcd.TcdError) as raised:
        tcd.parse(text)
    assert len(raised.value.errors) == 2


def test_a_fault_shows_its_line_and_the_call_that_led_there():
    report = tcd.check("first = ^(x) ->\tx[0]\nfirst(x = 1)")
    heading, *rest = str(report).splitlines()
    assert heading.startswith("<tcd>:1:17: error: `x` has rank 0")
    assert rest == [
        "    first = ^(x) -> x[0]",
        "                    ^",
        "    in the call on line 2",
        "1 error.",
    ]


def test_inputs_are_listed():
    report = tcd.check(
        """
        rates: ^() => [:]
        f = ^(y_final[:], rate[]) -> g(x = y_final[:dim]) * t_final * rates + later
        later = ODE(ydot = ^(y) -> -y, y = start, t0 = 0, t1 = 1)
        """
    )
    assert report.ok
    assert sorted(report.inputs) == ["dim", "g", "rates", "start", "t_final"]


def doubling(count):
    lines = [f"f{i + 1} = ^(x) -> f{i}(x = x) + f{i}(x = x)" for i in range(count)]
    return "\n".join(["f0 = ^(x) -> x", *lines, f"f{count}(x = 1)"])


@pytest.mark.parametrize(
    "text",
    [
        "1" + " + 1" * 30_000,
        "[" * 5000 + "1" + "]" * 5000,
        "-" * 5000 + "1",
        "x" + "[]" * 5000,
        "^(x) -> " * 5000 + "x",
        "^(x) -> x[" + "d x, " * 8 + "d x]",
        "1[" + "+, " * 16 + "+]",
        "&es(" + "1; " * 16 + "1 ->)",
        "^(" + "x = 1, " * 200 + "x) -> x",
        doubling(30),
        "\n".join(f"f{i} = ^(x) -> f{i + 1}(x = x)" for i in range(100)),
    ],
    ids=lambda text: text[:12],
)
def test_limits_are_stated(text):
    with pytest.raises(tcd.TcdError, match="limit"):
        tcd.run(text)


def test_long_flat_programs_are_within_the_limits():
    text = "x = " + "(" * 3000 + "1" + ")" * 3000 + " + 1" * 3000
    assert tcd.run(text)["x"] == 3001


def python(code):
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


def test_checking_does_not_import_jax(tmp_path):
    (tmp_path / "a.tcd").write_text("a = 1")
    python(
        "import sys; from jaxhess import tcd; from jaxhess._commands.cli import main;"
        f"main(['tcd', 'check', {str(tmp_path / 'a.tcd')!r}]);"
        "assert tcd.check('a = 1').ok and not {'jax', 'numpy'} & sys.modules.keys()"
    )


def test_a_first_use_under_jit_is_not_traced_again():
    python(
        "import jax, jaxhess; traces = [];"
        "f = lambda k: traces.append(jaxhess.odeint) or jaxhess.tcd.run('a = k', k=k);"
        "f = jax.jit(f); f(1.0); f(2.0); assert len(traces) == 1"
    )


def test_the_package_can_first_be_used_under_jit():
    python(
        "import jaxhess, jax;"
        "run = lambda k: jaxhess.tcd.run("
        "'a = ODE(ydot = ^(y) -> k * y, y = [1], t0 = 0, t1 = 1)[0]', k=k)['a'];"
        "assert abs(jax.jit(run)(1.0) - 2.71828) < 1e-4;"
        "assert abs(jax.grad(run)(0.0) - 1) < 1e-4;"
        "assert all(getattr(jaxhess, name) for name in jaxhess.__all__)"
    )
