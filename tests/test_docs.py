import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from helpers import assert_close, by_rk4, loosely_promoted

ROOT = Path(__file__).parents[1]


def run_example(page, index=0):
    text = (ROOT / page).read_text("utf-8")
    printed = []
    scope = {"print": lambda *values: printed.extend(values), "__name__": "__main__"}
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[index], scope)
    return printed, scope


def test_the_rule_by_hand_passes_its_check():
    [report], _ = run_example("docs/methods.md")
    assert report.ok


def test_the_first_example_prints_the_right_hessian(float32):
    printed, scope = run_example("README.md")

    def loss(params):
        ys = by_rk4(
            scope["pendulum"], jnp.array([1.0, 0.0]), scope["ts"], *params, steps=20
        )
        return jnp.sum((ys[:, 0] - scope["observed"]) ** 2)

    assert_close(printed, [jax.jit(jax.hessian(loss))(jnp.array([1.0, 0.2]))], 1e-4)


def test_the_sampler_goes_on_past_solves_that_blow_up(float32):
    with loosely_promoted():
        [mean], scope = run_example("README.md", 1)
    ts, ks = np.asarray(scope["ts"]), np.linspace(0, 0.9, 901)
    misfit = 1 / (1 - np.outer(ks, ts)) - 1 / (1 - 0.5 * ts)
    density = np.exp(-np.sum(misfit**2, 1) / 0.02)
    assert abs(mean - np.average(ks, weights=density)) < 0.006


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
