"""How to write in TCD what people bring from other languages."""

from ._errors import quoted, suggest

SPECIALS = (
    *("concat", "stack", "reshape", "zeros", "onehot"),
    *("exp", "log", "sin", "cos", "pow", "eigvals", "eigvecs", "es"),
)
ODE_CALL = "ODE(ydot = f, y = start, t0 = 0, t1 = 1)"
EINSUM = "&es(m @ i, j; v @ j -> i)"

_FORMULAS = {
    name: formula
    for names, formula in {
        "ode odeint odesolve ode_solve solve_ode solve_ivp ode45": ODE_CALL,
        "es einsum matmul": EINSUM,
        "sum": "&es(x @ i ->)",
        "dot": "&es(a @ i; b @ i ->)",
        "norm": "&pow(&es(x @ i; x @ i ->), 0.5)",
        "trace": "&es(m @ i, i ->)",
        "transpose": "&es(m @ i, j -> j, i)",
        "sqrt": "&pow(x, 0.5)",
        "abs": "&pow(x * x, 0.5)",
        "pow power": "&pow(base, exponent)",
        "ln": "&log(x)",
        "log10": "&log(x) / &log(10)",
        "tan": "&sin(x) / &cos(x)",
        "sinh": "(&exp(x) - &exp(-x)) / 2",
        "cosh": "(&exp(x) + &exp(-x)) / 2",
        "tanh": "1 - 2 / (&exp(2 * x) + 1)",
        "ones": "&zeros(n) + 1",
        "concatenate": "&concat(0, a, b)",
        "eig eigh eigvalsh": "&eigvals(m)",
        "grad jacobian": "f(x = a)[d x]",
        "hessian": "f(x = a)[d x, d x]",
        "pi": "pi = 3.141592653589793",
    }.items()
    for name in names.split()
}


def builtin_hint(name: str) -> str:
    """How TCD spells a well-known function, or else nothing."""
    name = name.lower()
    formula = _FORMULAS.get(name) or (name in SPECIALS and f"&{name}(...)")
    return f" In TCD, write `{formula}`." if formula else ""


def ode_slot_hint(name: str) -> str:
    """Where the options go that other languages pass to their solvers."""
    if name in ("rtol", "atol"):
        return f" Set it by a line above, such as `{name} = 1e-8`."
    if name in ("solver", "method", "stiff"):
        return " For a stiff system, put the line `&stiff = 1` above."
    return ""


def special_hint(name: str) -> str:
    return (
        builtin_hint(name)
        or suggest(name, SPECIALS, 0.7)
        or f" They are {quoted(SPECIALS)}. Call your own functions without `&`."
    )
