"""The `jaxhess` command."""

import argparse
from collections.abc import Sequence
from importlib.metadata import version

from .demo import run_demo


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="jaxhess",
        description="Exact second derivatives through ODE solves in JAX.",
    )
    parser.add_argument("--version", action="version", version=version("jaxhess"))
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser(
        "demo", help="compute two Hessians and compare with published values"
    )
    parser.parse_args(argv)
    run_demo()
