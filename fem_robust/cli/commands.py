"""The command line. It imports the numerical libraries only once it needs them."""

from __future__ import annotations

import argparse
import contextlib
import functools
import io
import itertools
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import fem_robust
from fem_robust.cli.problem_files import ProblemFile, blame, copy_example, examples
from fem_robust.errors import InputError, SolveError

CONVERGED, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 3
# The flags that are arguments of `minimize`, and so may also stand in a problem file's OPTIONS.
_OPTIONS = (
    *("tol", "rtol", "seed", "out", "resume", "method", "smoother", "sampling", "cycle"),
    *("adaptive", "max_cycles", "max_seconds", "gain"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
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
        tolerance = command.add_mutually_exclusive_group()
        tolerance.add_argument("--tol", type=float, metavar="T", help="the gradient norm to reach")
        tolerance.add_argument(
            "--rtol", type=float, metavar="R", help="the same, relative to the start (default 1e-3)"
        )
        command.add_argument(
            "--seed", type=int, metavar="N", help="fixes the result on any number of ranks (default 0)"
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
    solve.add_argument("--max-seconds", type=float, metavar="S", help="stop after S seconds")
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command on every rank, and return its exit status. Only rank 0 prints."""
    # Thread pools are sized when their library loads, and the ranks are all the parallelism there is.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # PETSc would answer SIGTERM with an abort, and lose the run's best control.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    from fem_robust.parallel.ranks import Team, world

    root = True
    try:
        with Team(world()) as team:
            root, team.last_resort = team.rank == 0, functools.partial(_abort, team)
            with contextlib.nullcontext() if root else contextlib.redirect_stdout(io.StringIO()):
                given = _parser().parse_args(arguments)
            if given.command in ("solve", "check"):
                return {"solve": _solve, "check": _check}[given.command](given, team)
            team.on_root(lambda: {"report": _report, "examples": _examples}[given.command](given))
            return CONVERGED
    except KeyboardInterrupt:
        return STOPPED
    except Exception as error:
        if root:
            _complain(error)
        return _status(error)


def _status(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def _abort(team: Any, error: BaseException) -> None:
    _complain(error)
    team.comm.Abort(_status(error))


def _complain(error: BaseException) -> None:
    place = blame(error)
    expected = isinstance(error, InputError | SolveError | OSError)
    if not expected and (not place or os.environ.get("FEM_ROBUST_TRACEBACK")):
        traceback.print_exception(error)
    kind = "" if expected else f"{type(error).__name__}: "
    print(f"fem-robust: error: {kind}{error}{place}", file=sys.stderr, flush=True)


def _load(given: argparse.Namespace, team: Any) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The problem, its parameters, and the options from its file and from the command line."""
    file = ProblemFile(given.problem)
    if unknown := set(file.options) - {*_OPTIONS, "initial"}:
        raise InputError(
            f"OPTIONS in {file.path} has the unknown key {unknown.pop()!r}. Use: {', '.join(_OPTIONS)}."
        )
    flags = {name: value for name in _OPTIONS if (value := getattr(given, name, None)) is not None}
    replaced = ("tol", "rtol") if flags.keys() & {"tol", "rtol"} else ()
    options = {name: value for name, value in file.options.items() if name not in replaced} | flags
    parameters = file.arguments(given.set)
    # `problem()` may be collective, so no rank enters it unless all have come this far.
    team.synchronize()
    problem = file.problem(parameters)
    team.synchronize()
    return problem, parameters, options


def _solve(given: argparse.Namespace, team: Any) -> int:
    from fem_robust.api.runtime import listening

    with listening():
        problem, parameters, options = _load(given, team)
        if options.get("out") is None:
            options["out"] = team.on_root(
                lambda: _default_folder(Path(given.problem).stem, options.get("resume"))
            )
        # Only values that print the same in every process can identify a run.
        stable = {name: value for name, value in parameters.items() if " at 0x" not in repr(value)}
        result = fem_robust.minimize(problem, **options, progress=not given.quiet, parameters=stable)
    if team.rank == 0:
        if given.quiet:
            print(*(f"Note: {note}\n" for note in result.notes), sep="", end="", file=sys.stderr)
        else:
            print(f"Saved in {options['out']}", flush=True)
        if not result.converged:
            print(
                f"fem-robust: {result.message} The best control is saved in {options['out']}.",
                file=sys.stderr,
            )
    return CONVERGED if result.converged else STOPPED


def _default_folder(name: str, resume: bool | None) -> Path:
    """The first of runs/NAME, runs/NAME-2, ... that holds no run; or to resume, the last that does."""
    from fem_robust.storage.folder import holds_run

    folders = (Path("runs", name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
    last = None
    while holds_run(folder := next(folders)):
        last = folder
    return last if resume and last else folder


def _check(given: argparse.Namespace, team: Any) -> int:
    problem, _, options = _load(given, team)
    outcome = fem_robust.check(
        problem, **{name: options[name] for name in ("tol", "rtol", "seed") if name in options}
    )
    if team.rank == 0:
        print(outcome, flush=True)
    return CONVERGED if outcome.passed else FAILED


def _report(given: argparse.Namespace) -> None:
    from fem_robust.report.page import write_report

    print(f"The report is {write_report(given.folder)}")


def _examples(given: argparse.Namespace) -> None:
    if given.name is None:
        for name, summary in examples().items():
            print(f"{name:20}{summary}")
    elif given.destination is None:
        raise InputError(f"Say where to copy it: fem-robust examples {given.name} DEST")
    else:
        for path in copy_example(given.name, given.destination):
            print(path)
