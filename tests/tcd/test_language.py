"""What programs mean, against values worked out by hand or by NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from jaxhess import tcd

V, M = np.array([1.0, 2, 3]), np.array([[1.0, 2, 4], [3, 5, 7]])


def value_of(text, **inputs):
    *before, last = text.split(" ;; ")
    return tcd.run("\n".join([*before, f"result = {last}"]), v=V, m=M, **inputs)[
        "result"
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - 2 - 3 * 4 / 8 + -.5e1", -7.5),
        ("2 * m / v[+, :] - m[:, :1]", 2 * M / V - M[:, :1]),
        ("[v, -v][-1, ::-2]", [-3, -1]),
        ("m[6 / 3 - 1, +, 1:100]", [[5, 7]]),
        ("&es(m @ i, j; v @ j; 2 -> i)", 2 * M @ V),
        ("&es(m @ v, m -> m, v)", M.T),
        ("&es(m[:, :2] @ i, i ->)", 6),
        ("&concat(-1, m, m[:, :1])", np.hstack([M, M[:, :1]])),
        ("&stack(1, v, 2 * v)", np.stack([V, 2 * V], 1)),
        ("&reshape(m, -1, 2)", M.reshape(3, 2)),
        ("&zeros(2, 1) + &onehot(1, 3)[+, :]", [[0, 1, 0]] * 2),
        ("&pow(&exp(v), &log(v))", V**V),
        (
            "sin = 2 ;; cos = ^(x) -> x ;; &sin(sin) * &cos(cos(x = v))",
            np.sin(2) * np.cos(V),
        ),
        ("&pow(-v, 3)", -(V**3)),
        ("&eigvals([[2, 1], [1, 2]])", [1, 3]),
        ("&pow(&eigvecs([[2, 0, 0], [0, 3, 0], [0, 0, 1]])[:, 0], 2)", [0, 0, 1]),
        ("d = 1 ;; es = 2 ;; v[d:es]", [2]),
        ("x = 1\n - 3 # continued\n\n+ 4 ;; x", 2),
    ],
)
def test_tensors(text, expected):
    assert_close(value_of(text), np.array(expected, float), 1e-14)


F = "f = ^(a[], b[], c[] = 10 * a) -> c + b ;; "


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (F + "f(b = 2)(a = 1)", 12),
        (F + "a = 1 ;; b = 2 ;; f(a = b, b = a)", 22),
        (F + "f(b = 2 * a)(a = 3)", 36),
        (F + "f(a = b + 1, b = 2)", 32),
        (F + "twice = ^(g{}, b) -> g(b = g(b = b)) ;; twice(g = f(a = 1), b = 2)", 22),
        ("x = 1 ;; f = ^(a) -> a + x ;; x = 2 ;; f(a = 0)", 2),
        ("x = 1 ;; (^(y = x, x, x = x + y) -> x)(x = 5)", 6),
        ("(^(a) -> ^(b) -> a - b)(a = 5)(b = 1)", 4),
        ("(^() -> 3)() + (^(a = 1) -> a)", 4),
        ("f: ^(a[]) => [] ;; f = ^(a) -> 2 * a ;; f(a = 2)", 4),
    ],
)
def test_functions(text, expected):
    assert value_of(text) == expected


G = "g = ^(a[], b[], c[] = a * a) -> c * b ;; "


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (G + "g(a = 3, b = a)[d a]", 18),
        (G + "g(a = 3)(b = 5)[d a, d b]", 6),
        (G + "(g(a = 3, b = 5)[d a])[d a]", 10),
        (G + "g(b = a)(a = 3)[d a]", 27),
        (G + "g(b = a)(a = 3)[d b]", 9),
        (G + "(^(a[]) -> g(a = 2 * a, b = 1)[d a])(a = 1)", 4),
        (G + "(^(a[]) -> (1 * g(a = 2 * a, b = 1))[d a])(a = 1)", 8),
        (G + "(^(x[]) -> g(a = x, b = x)[d a, d x])(x = 3)", 12),
        ("(^(a) -> ^(b) -> a * a * b)(a = 3)(b = 2)[d a]", 12),
        ("(^(x[:], y[:] = x) -> &es(x @ a; y @ a ->)[d y[:]])(x = v)", V),
        ("(^(x[:], y[:] = x) -> &es(x @ a; y @ a ->)[d x[:]])(x = v)", 2 * V),
        (
            "(^(x, y = 2 * x) -> "
            "[(x * y * y)[d x, d y], (x * y * y)[d y, d x]])(x = 1)",
            [8, 8],
        ),
        ("(^(x, h{} = ^(z) -> z * x) -> (h(z = 3) + 0)[d x])(x = 1)", 3),
        ("(^(x) -> (^(u) -> (u * x)[d x])(u = x))(x = 5)", 5),
        (
            "(^(y) -> y[:, ::-1])(y = m)[d y, 1, :]",
            np.eye(6)[:, :2:-1].reshape(2, 3, 3),
        ),
        ("(^(y) -> &es(m @ i, j; y @ j -> i))(y = v)[+, d y, :]", M.T[None]),
        ("(^(y, n = 2) -> y[:n])(y = v)[:, d y]", np.eye(3)[:2]),
        ("(^(x) -> &pow(x * [0, 2], -1)[1])(x = [1, 1])[d x]", [0, -0.5]),
        ("(^(x) -> &pow(x, 2))(x = 0)[d x, d x, d x]", 0),
        ("(^(x) -> &eigvals([[x, 1], [1, -x]])[1])(x = 0)[d x, d x]", 1),
    ],
)
def test_derivatives(text, expected):
    assert_close(value_of(text), np.array(expected, float), 1e-14)


def test_a_derivative_recomputes_only_the_slots_that_it_needs():
    slots = ", ".join(f"s{i} = (x * x * {i})[d x]" for i in range(12))
    assert value_of(f"(^(x, {slots}) -> s11)(x = 1)") == 22


def test_functions_work_under_jaxs_transformations():
    text = "f = ^(x[:], j[], n[]) -> &pow(x, 3)[j] * &onehot(j, 2 * n)[n] + x[:n][0]"
    f = tcd.run(text)["f"]
    assert repr(f(n=1)) == "^(x[:], j[]) -> ..."
    assert f(V, 1, n=1) == 9
    assert jax.jit(f(n=1))(x=V, j=1) == 9
    assert_close(jax.vmap(f(x=V, n=1))(j=jnp.arange(2)), np.array([1, 9]))
    assert_close(jax.grad(f)(V, j=1, n=1), np.array([1, 12, 0]))
    assert jax.grad(lambda k: tcd.run("a = k * k", k=k)["a"])(3.0) == 6
    with pytest.raises(tcd.TcdError, match="known before tracing"):
        jax.jit(f)(x=V, j=1, n=1)
    with pytest.raises(RuntimeError, match="out of range for length"):
        f(x=V, j=np.array(5), n=1)


def test_a_second_call_compiles_nothing(compilations):
    program = tcd.run("g = ^(k, x) -> k * x * x\nslope = ^(f{}, x) -> f(x = x)[d x]")
    assert program["slope"](f=program["g"](k=1.0), x=1.0) == 2
    compilations.clear()
    assert float(program["slope"](f=program["g"](k=2.0), x=3.0)) == 12
    assert not compilations


def test_python_functions_are_inputs_and_never_go_stale():
    scale = [2.0]
    program = tcd.run(
        """
        k = 1
        f = ^(x) -> k * scaled(x = x)
        a = apply(g = f)
        k = 2
        b = apply(g = f) + sin(x = 0)[d x]
        curried = ^(x) -> ^(y) -> x - y
        """,
        scaled=lambda x, unused=None: scale[0] * x,
        apply=lambda g: g(x=1.0),
        sin=jnp.sin,
    )
    assert (program["a"], program["b"], program["f"](x=1.0)) == (2, 5, 4)
    scale[0] = 3.0
    assert program["f"](x=1.0) == 6
    assert program["curried"](x=5.0)(y=1.0) == 4


DECAY = "ODE(ydot = ^(y[:]) -> -&pow(y, p), y = [1], t0 = 1, t1 = t)[0]"


def test_ode_is_tight_by_default_and_takes_tolerances():
    def error(**inputs):
        return abs(value_of(DECAY, p=2, t=0.25, **inputs) - 4)

    assert error() < 1e-10 < 1e-8 < error(rtol=1e-4, atol=1e-4) < 1e-2


def test_a_hessian_through_ode_in_float32(float32):
    """y = (1 + (p − 1)(t − 1))^(1/(1 − p)). An exponent that moves is no kink."""
    found = value_of(f"(^(p) -> {DECAY})(p = 2)[d p, d p]", t=2)
    assert found.dtype == np.float32
    assert_close(found, jax.hessian(lambda p: p ** (1 / (1 - p)))(2.0), 1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("v[3]", "1:10: .* index 3 is out of range for length 3"),
        ("v[1 / 2]", "must be an integer"),
        ("v[::0]", "step cannot be 0"),
        ("v + [1, 2]", r"\(3,\) and \(2,\) do not match"),
        ("[v, [1]]", "one shape"),
        ("&concat(1, m, v[+, :])", "cannot be joined"),
        ("&concat(1, v, v)", "axis 1 is out of range"),
        ("&reshape(v, 2, -1)", "cannot become"),
        ("&es(v @ i; [1] @ i ->)", "`i` has length 1, but had 3"),
        ("&onehot(-1, 3)", "out of range"),
        ("&zeros(-1)", "size cannot be -1"),
        ("&zeros(1e9)", "passes the limit"),
        ("&zeros(1e5)[:, +] * &zeros(1e5)[+, :]", "passes the limit"),
        ("(^(x) -> x)(x = &zeros(1e5))[:, d x]", "passes the limit"),
        ("&eigvals(m)", "must be square"),
        ("mass * v", "`mass` has no value"),
        ("ODE(ydot = ^(y) -> y[:1], y = v, t0 = 0, t1 = 1)", "1 rates for 3 entries"),
        ("rtol = -1 ;; ODE(ydot = ^(y) -> y, y = v, t0 = 0, t1 = 1)", "`rtol` must be"),
        ("ODE(ydot = ^(y) -> y * y, y = [1], t0 = 0, t1 = 2)", "1:1: .* forward solve"),
    ],
)
def test_faults_that_only_running_shows(text, message):
    with pytest.raises(tcd.TcdError, match=message):
        value_of(text)


def test_bad_arguments_from_python_are_named():
    f = tcd.run("f = ^(position[:]) -> position * missing")["f"]
    for kwargs, message in [
        ({"positon": V}, "Did you mean `position`"),
        ({"position": M}, "must have rank 1"),
        ({"position": "1"}, "real number"),
        ({"position": 1j * V}, "real number"),
        ({"position": V}, "`missing` has no value"),
    ]:
        with pytest.raises(tcd.TcdError, match=message):
            f(**kwargs)
    with pytest.raises(tcd.TcdError, match="too many"):
        f(V, V)
    with pytest.raises(tcd.TcdError, match="does not match this signature"):
        tcd.run("H: ^(y[:]) => []", H=lambda x: x)
