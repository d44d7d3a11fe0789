import re
from pathlib import Path

import jax
import jax.numpy as jnp
from helpers import assert_close, by_rk4

ROOT = Path(__file__).parents[1]


def run_first_example(page):
    text = (ROOT / page).read_text("utf-8")
    printed = []
    scope = {"print": printed.append, "__name__": "__main__"}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], scope)
    return printed, scope


def test_the_rule_by_hand_passes_its_check():
    [report], _ = run_first_example("docs/methods.md")
    assert report.ok


def test_the_first_example_prints_the_right_hessian(float32):
    printed, scope = run_first_example("README.md")

    def loss(params):
        ys = by_rk4(
            scope["pendulum"], jnp.array([1.0, 0.0]), scope["ts"], *params, steps=20
        )
        return jnp.sum((ys[:, 0] - scope["observed"]) ** 2)

    assert_close(printed, [jax.jit(jax.hessian(loss))(jnp.array([1.0, 0.2]))], 1e-4)
