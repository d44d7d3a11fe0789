"""The limits on memory, work and reports."""

import re

import numpy as np
import pytest

from jaxhess import tcd

TETRAHEDRON = "&es(m @ a, b; m @ a, c; m @ a, d; m @ b, c; m @ b, d; m @ c, d ->)"
FOUR = "\n".join(f"{name} = &zeros(1000)" for name in "abcd")


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("[&zeros(1e8), &zeros(1e8), &zeros(1e8), &zeros(1e8)]", "&max_entries"),
        ("ODE(ydot = ^(y) -> y, y = &zeros(1e7), t0 = 0, t1 = 1)", "&max_entries"),
        (f"m = &zeros(1000, 1000)\n{TETRAHEDRON}", "&max_work"),
        (f"(^(m) -> {TETRAHEDRON})(m = &zeros(1000, 1000))[d m]", "&max_work"),
        ("&eigvals(&zeros(8000, 8000))", "&max_work"),
    ],
)
def test_what_is_too_large_is_refused_before_it_is_computed(text, limit):
    with pytest.raises(tcd.TcdError, match=f"passes the limit.*`{limit}` is"):
        tcd.run(text)


@pytest.mark.parametrize("setting", ["&max_entries", "&max_work"])
def test_a_limit_is_on_the_total_and_its_hint_lifts_it(setting):
    low = {"&max_entries": 3500, "&max_work": 10_000}[setting]
    with pytest.raises(tcd.TcdError, match="<tcd>:4:") as raised:
        tcd.run(FOUR, **{setting: low})
    line = re.search("such as `(.*)`", str(raised.value))[1]
    assert list(tcd.run(f"{line}\n{FOUR}", **{setting: low})) == list("abcd")


def test_freed_tensors_and_views_take_no_room():
    text = "&max_entries = 3500\nx = &zeros(1000)\n" + "x = x[::-1] + 1\n" * 20
    assert tcd.run(text)["x"][0] == 20


def test_each_call_from_python_has_the_whole_limit_on_work():
    f = tcd.run("&max_work = 5000\nf = ^(n) -> &zeros(1000)[0] + n")["f"]
    assert [f(n) for n in range(3)] == [0, 1, 2]


def test_a_long_product_is_judged_in_its_best_order():
    text = "x = &es(m @ a, b; m @ b, c; m @ c, d; m @ d, e; m @ e, f; m @ f, a ->)"
    assert tcd.run(text, m=np.eye(200))["x"] == 200


@pytest.mark.parametrize("line", ["&max_work = 0", "&stiff = 2", "&stiff = [1]"])
def test_bad_settings_are_refused(line):
    with pytest.raises(tcd.TcdError, match="must"):
        tcd.run(line)


def test_a_report_is_short_however_many_errors_it_holds():
    report = tcd.check("x = = 1\n" * 500)
    assert len(report.errors) == 500
    for text in str(report), str(tcd.TcdError(report.errors)):
        assert len(text.splitlines()) <= 62
        assert "480 more errors. The limit for a report is 20." in text
    assert len(str(tcd.check("^(a) -> a[d " + "b" * 50_000 + "]"))) < 1000
