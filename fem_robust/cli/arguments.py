"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import NoReturn

import fem_robust
from fem_robust.errors import InputError

TOLERANCES = ("tol", "rtol", "gap")
# The flags that are arguments of `minimize`, and so may also stand in a problem file's OPTIONS.
OPTIONS = (
    *(*TOLERANCES, "seed", "out", "resume", "method", "smoother", "sampling", "cycle"),
    *("adaptive", "max_cycles", "max_seconds", "gain", "ranks_per_solve"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _group_size(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdecimal() else text


def command_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(prog="fem-robust", description="Optimal control of PDEs with uncertain coefficients.")
    parser.add_argument("--version", action="version", version=f"fem-robust {fem_robust.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve = commands.add_parser("solve", help="find the robust control")
    check = commands.add_parser("check", help="test the gradient, and whether the problem suits the method")
    for command in (solve, check):
        command.add_argument("problem", metavar="PROBLEM", help="a problem file, or the name of an example")
        command.add_argument(
            "--set", action="append", default=[], metavar="NAME=VALUE", help="an argument of problem()"
        )
        command.add_argument(
            "--gap",
            type=float,
            metavar="G",
            help="the share of the cost that may be left to save (default 1e-3)",
        )
        tolerance = command.add_mutually_exclusive_group()
        tolerance.add_argument("--tol", type=float, metavar="T", help="the gradient norm to reach")
        tolerance.add_argument("--rtol", type=float, metavar="R", help="the same, relative to the start")
        command.add_argument(
            "--seed", type=int, metavar="N", help="fixes the result on any number of ranks (default 0)"
        )
        command.add_argument("--max-seconds", type=float, metavar="S", help="stop after S seconds")
        command.add_argument(
            "--ranks-per-solve",
            type=_group_size,
            metavar="N",
            help="how many ranks share each large solve, or auto (default 1)",
        )
    solve.add_argument(
        "--out", type=Path, metavar="DIR", help="the output folder (default: a new one in runs/)"
    )
    solve.add_argument(
        "--method", choices=("mgopt", "finest"), help="finest is the paper's baseline (default mgopt)"
    )
    solve.add_argument(
        "--smoother", choices=("ncg", "mean-field"), help="ncg is the paper's (default mean-field)"
    )
    solve.add_argument("--sampling", choices=("mc", "qmc"), help="mc is the paper's (default qmc)")
    solve.add_argument("--cycle", choices=("V", "W"), help="the shape of a cycle (default V)")
    solve.add_argument("--max-cycles", type=int, metavar="N", help="stop after N cycles in all (default 200)")
    for flag, text in {
        "--resume": "continue from the folder's checkpoint, if it has one",
        "--adaptive": "choose the finest level from the bias",
        "--gain": "compare with the control designed for the median inputs",
        "--quiet": "print only warnings and errors",
    }.items():
        solve.add_argument(flag, action="store_true", default=None, help=text)
    report = commands.add_parser("report", help="write report.html for a finished or stopped run")
    report.add_argument("folder", type=Path, metavar="DIR", help="the run's output folder")
    listing = commands.add_parser(
        "examples", help="list the bundled problem files, or copy one with its mesh"
    )
    listing.add_argument("name", nargs="?", metavar="NAME", help="the example to copy")
    listing.add_argument("destination", nargs="?", type=Path, metavar="DEST", help="a folder, or a .py path")
    return parser
