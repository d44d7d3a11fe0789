import re
from pathlib import Path

import jax
import jax.numpy as jnp
from helpers import assert_close, by_rk4

README = Path(__file__).parents[1] / "README.md"


def test_the_first_example_prints_the_right_hessian(float32):
    code = re.search(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[1]
    printed = []
    scope = {"print": printed.append, "__name__": "__main__"}
    exec(code, scope)

    def loss(params):
        ys = by_rk4(
            scope["pendulum"], jnp.array([1.0, 0.0]), scope["ts"], *params, steps=20
        )
        return jnp.sum((ys[:, 0] - scope["observed"]) ** 2)

    assert_close(printed, [jax.jit(jax.hessian(loss))(jnp.array([1.0, 0.2]))], 1e-4)
