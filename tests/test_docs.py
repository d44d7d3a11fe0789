import contextlib
import inspect
import io
import json
import re
import textwrap
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from helpers import assert_close, by_rk4, loosely_promoted
from matplotlib import pyplot

import jaxhess

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)? *")


def run_example(page, index=0):
    text = (ROOT / page).read_text("utf-8")
    printed = []
    scope = {"print": lambda *values: printed.extend(values), "__name__": "__main__"}
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[index], scope)
    return printed, scope


def test_the_rule_by_hand_passes_its_check():
    [report], _ = run_example("docs/methods.md")
    assert report.ok


def run_page(page):
    """Its blocks in order. What each prints must match the text block that follows."""
    text, scope, printed = (ROOT / page).read_text("utf-8"), {}, []
    blocks = re.findall(
        r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", text, re.DOTALL
    )
    for code, expected in blocks:
        printed.append(run_as_a_user(code, scope, "jax_enable_x64" in blocks[0][0]))
        if expected:
            assert (
                NUMBER.sub("", printed[-1]).split() == NUMBER.sub("", expected).split()
            )
            np.testing.assert_allclose(numbers(printed[-1]), numbers(expected), 2e-3)
    return printed, scope


def run_as_a_user(code, scope, x64=False):
    with (
        contextlib.redirect_stdout(io.StringIO()) as output,
        jax.enable_x64(x64),
        loosely_promoted(),
        warnings.catch_warnings(),
    ):
        exec(code, scope)
    pyplot.close("all")
    return output.getvalue()


def numbers(text):
    return list(map(float, NUMBER.findall(text)))


def public_names(module=jaxhess, prefix="jaxhess"):
    for name in set(module.__all__) - {"__version__"}:
        value = getattr(module, name)
        if hasattr(value, "__all__"):
            yield from public_names(value, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", value


PUBLIC = dict(sorted(public_names()))
METHODS = {
    f"Fit.{x}": getattr(jaxhess.Fit, x) for x in ("predict", "profile", "sample")
}


@pytest.mark.parametrize("name", [*PUBLIC, *METHODS])
def test_a_public_name_has_its_arguments_and_an_example_that_runs(name):
    value = (PUBLIC | METHODS)[name]
    text = inspect.getdoc(value)
    if inspect.isfunction(value):
        for argument in set(inspect.signature(value).parameters) - {"self"}:
            assert re.search(rf"^    \**{argument}: ", text, re.MULTILINE), argument
    [code] = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    promised = re.findall(r"print\(.*\)  # (.*)", code)
    assert run_as_a_user(textwrap.dedent(code), {}).splitlines() == promised


def test_the_reference_lists_every_public_name():
    text = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/api/*.md"))
    assert sorted(re.findall(r"^::: (.*)", text, re.MULTILINE)) == list(PUBLIC)


def test_the_version_is_the_changelogs():
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert re.search(r"^## (\S+)", changelog, re.MULTILINE)[1] == jaxhess.__version__


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/tutorial.md", "docs/how-to/fit.md", "docs/how-to/train.md"],
)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any(run_page(page)[0])


def test_the_pendulum_has_the_right_hessian(float32):
    [printed], scope = run_page("docs/how-to/hessian.md")

    def loss(params):
        ys = by_rk4(
            scope["pendulum"], jnp.array([1.0, 0.0]), scope["ts"], *params, steps=20
        )
        return jnp.sum((ys[:, 0] - scope["observed"]) ** 2)

    matrix = np.reshape(numbers(printed), (2, 2))
    assert_close(matrix, jax.jit(jax.hessian(loss))(scope["params"]), 1e-4)


def test_the_sampler_goes_on_past_solves_that_blow_up():
    [_, mean], scope = run_page("docs/how-to/failures.md")
    ts, ks = np.asarray(scope["ts"]), np.linspace(0, 0.9, 901)
    misfit = 1 / (1 - np.outer(ks, ts)) - 1 / (1 - 0.5 * ts)
    density = np.exp(-np.sum(misfit**2, 1) / 0.02)
    assert abs(float(mean) - np.average(ks, weights=density)) < 0.006


def test_the_error_bars_are_those_of_the_closed_form():
    [fit], scope = run_example("docs/curvature.md")
    ts, ys = scope["ts"], scope["observed"]
    jacobian = jnp.stack([-ts * ys, ys / 2], 1) / 0.1
    assert_close(fit.covariance, jnp.linalg.inv(jacobian.T @ jacobian), 1e-6)


def test_the_stiff_example_has_the_published_state():
    [(state, slope)], scope = run_example("docs/stiff.md")
    assert_close(state, 0.7158270687, 1e-6)
    ahead, behind = (scope["remaining"](0.04 + h) for h in (1e-4, -1e-4))
    assert_close(slope, (ahead - behind) / 2e-4, 1e-4)


def test_the_dropped_ball_has_the_closed_forms_curvature(float32):
    [second], _ = run_example("docs/switches.md")
    assert_close(second, 3 * (4 / 9.8) ** 0.5 / (4 * 9.8**2), 1e-4)


def test_the_optimiser_finds_the_growth(float32):
    printed, _ = run_example("docs/optimisers.md")
    assert_close(printed, [{"growth": 0.9}], 1e-5)


def test_both_ways_to_spread_a_hessian_agree():
    printed, _ = run_example("docs/devices.md")
    assert_close(printed, [8 / jnp.e * jnp.eye(4)] * 2, 1e-6)


def test_the_limit_cycle_has_the_published_period():
    [orbit], _ = run_example("docs/orbits.md")
    assert_close(orbit.period, 6.66328685932313, 1e-10)


def test_the_tensor_program_differentiates_its_solve():
    printed, _ = run_example("docs/tcd.md")
    assert_close(printed, [4 / jnp.e, 1 / jnp.e], 1e-10)


def test_the_notebooks_are_stored_without_outputs():
    paths = sorted(ROOT.glob("notebooks/*.ipynb"))
    cells = [cell for path in paths for cell in json.loads(path.read_bytes())["cells"]]
    assert cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
