"""The `jaxhess` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from ..tcd._console import check_files, run_file


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    if arguments.command == "demo":
        from .demo import run_demo

        return run_demo(arguments.plot)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Errors quote the program, which the terminal's code page may not cover.
        sys.stdout.reconfigure(errors="replace")
    if arguments.action == "check":
        ok = check_files(arguments.files)
    else:
        ok = run_file(arguments.file, arguments.set)
    if not ok:
        raise SystemExit(1)
    return None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxhess",
        description="Exact second derivatives through ODE solves in JAX.",
    )
    parser.add_argument("--version", action="version", version=version("jaxhess"))
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo", help="compute two Hessians and compare with published values"
    )
    demo.add_argument(
        "--plot",
        type=_picture,
        metavar="FILE",
        help="also find the figure-eight's companion, and draw both",
    )
    tcd = commands.add_parser("tcd", help="check or run the tensor language TCD")
    actions = tcd.add_subparsers(dest="action", required=True)
    check = actions.add_parser("check", help="report the errors in .tcd or .tex files")
    check.add_argument("files", type=Path, nargs="+", metavar="FILE")
    run = actions.add_parser("run", help="print a program's values")
    run.add_argument("file", type=Path, metavar="FILE")
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="give an input, rtol, atol or a setting, written in TCD: dim=3, "
        "'y=[1, 0]' or '&stiff=1'",
    )
    return parser


def _picture(name: str) -> Path:
    """Refuse now what would fail after a minute's work."""
    path, refuse = Path(name), argparse.ArgumentTypeError
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise refuse("needs matplotlib. Run `pip install matplotlib`.") from None
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise refuse(f"{name} has no picture's ending. Use .png, .svg or .pdf.")
    if path.is_dir() or not path.parent.is_dir():
        raise refuse(f"{name} must name a file in a folder that exists.")
    return path
