"""What a program can set with `&name = value`. No variable can have such a name."""

DEFAULTS = {"&stiff": 0.0, "&max_entries": float(2**28), "&max_work": 3e10}


def figure(number: float) -> str:
    """To three digits, as one would write it in TCD."""
    return f"{number:.3g}".replace("e+0", "e").replace("e+", "e")
