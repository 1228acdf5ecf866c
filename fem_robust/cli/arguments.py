"""The parser of the command line: its commands and their flags."""

import argparse
from pathlib import Path
from typing import NoReturn

import fem_robust
from fem_robust.errors import InputError

TOLERANCES = ("tol", "rtol", "gap")
# The flags that are arguments of `minimize`, and so may also stand in a problem file's OPTIONS.
OPTIONS = (
    *TOLERANCES,
    "seed",
    "out",
    "resume",
    "method",
    "smoother",
    "sampling",
    "cycle",
    "adaptive",
    "max_cycles",
    "max_seconds",
    "gain",
    "ranks_per_solve",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _group_size(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdecimal() else text


def command_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fem-robust", description="Optimal control of PDEs with uncertain coefficients.")
    parser.add_argument("--version", action="version", version=f"fem-robust {fem_robust.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve = commands.add_parser("solve", help="find the robust control")
    check = commands.add_parser("check", help="test the gradient, and whether the problem suits the method")
    study = commands.add_parser("study", help="report outputs, sensitivities and bad cases of a design")
    for command in (solve, check, study):
        add = command.add_argument
        add("problem", metavar="PROBLEM", help="a problem file, or the name of an example")
        add("--set", action="append", default=[], metavar="NAME=VALUE", help="an argument of problem()")
        add("--seed", type=int, metavar="N", help="fixes the result on any number of ranks (default 0)")
        add("--max-seconds", type=float, metavar="S", help="stop after S seconds")
        group_help = "how many ranks share each large solve, or auto (default 1)"
        add("--ranks-per-solve", type=_group_size, metavar="N", help=group_help)
    for command in (solve, check):
        add = command.add_argument
        add("--gap", type=float, metavar="G", help="the relative optimality gap to reach (default 1e-3)")
        add = command.add_mutually_exclusive_group().add_argument
        add("--tol", type=float, metavar="T", help="the gradient norm to reach")
        add("--rtol", type=float, metavar="R", help="the same, relative to the start")
    for command in (solve, study):
        add = command.add_argument
        add("--out", type=Path, metavar="DIR", help="the output folder (default: a new one in runs/)")
        add("--quiet", action="store_true", help="print only warnings and errors")
    add = study.add_argument
    add("--from", dest="run", type=Path, metavar="RUN", help="take this run's control and parameters")
    add("--samples", type=int, metavar="N", help="the realizations on the finest level (default 1000)")
    add("--rtol", type=float, metavar="R", help="the relative error of means and deviations (default 0.02)")
    add("--atol", type=float, metavar="A", help="the accuracy of the Sobol indices (default 0.02)")
    add = solve.add_argument
    add("--method", choices=("mgopt", "finest"), help="MG/OPT (the default), or the finest level alone")
    add("--smoother", choices=("ncg", "mean-field"), help="ncg is nonlinear CG (default mean-field)")
    add("--sampling", choices=("mc", "qmc"), help="plain Monte Carlo, or Sobol points (default qmc)")
    add("--cycle", choices=("V", "W"), help="the shape of the multigrid cycle (default V)")
    add("--max-cycles", type=int, metavar="N", help="stop after N cycles in all (default 200)")
    for flag, text in {
        "--resume": "continue from the folder's checkpoint, if it has one",
        "--adaptive": "choose the finest level from the discretization error",
        "--gain": "compare with the control designed for the median inputs",
    }.items():
        add(flag, action="store_true", default=None, help=text)
    report = commands.add_parser("report", help="write report.html for a finished or stopped run")
    report.add_argument("folder", type=Path, metavar="DIR", help="the run's output folder")
    listing = commands.add_parser("examples", help="list the example problems, or copy one with its mesh")
    listing.add_argument("name", nargs="?", metavar="NAME", help="the example to copy")
    listing.add_argument("destination", nargs="?", type=Path, metavar="DEST", help="a folder, or a .py path")
    return parser
