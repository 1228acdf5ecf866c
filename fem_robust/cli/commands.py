"""The commands of `fem-robust`. They import the numerical libraries late, so that `--help` is quick."""

from __future__ import annotations

import argparse
import atexit
import contextlib
import functools
import gc
import io
import itertools
import os
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fem_robust
from fem_robust.cli.arguments import OPTIONS, TOLERANCES, command_parser
from fem_robust.cli.problem_files import ProblemFile, copy_example, examples, line_in_problem_file
from fem_robust.errors import InputError, SolveError
from fem_robust.parallel.failures import Stopped

if TYPE_CHECKING:
    from fem_robust.parallel.ranks import Ranks
    from fem_robust.protocol.adapter import Adapter

CONVERGED, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 3


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command on every rank, and return its exit status. Only rank 0 prints."""
    # Each rank uses one thread, and a library sizes its thread pool when it is loaded.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # PETSc would answer SIGTERM with an abort, and lose the run's best control.
    os.environ["PETSCOPTIONS"] = f"-no_signal_handler {os.environ.get('PETSCOPTIONS', '')}"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:  # The process ends with the command, and can skip the last garbage collection.
        atexit.register(gc.freeze)
    from fem_robust.parallel.launchers import world
    from fem_robust.parallel.ranks import Ranks

    words = sys.argv[1:] if arguments is None else arguments
    needs_mpi = bool(words) and words[0] in ("solve", "check", "study") and {"-h", "--help"}.isdisjoint(words)
    root = True
    try:
        with Ranks(world(serial=not needs_mpi)) as ranks:
            root = ranks.rank == 0
            ranks.on_timeout = functools.partial(_abort, ranks)
            with contextlib.nullcontext() if root else contextlib.redirect_stdout(io.StringIO()):
                args = command_parser().parse_args(arguments)
            if args.command == "solve":
                return _solve(args, ranks)
            if args.command == "check":
                return _check(args, ranks)
            if args.command == "study":
                return _study(args, ranks)
            ranks.on_root(lambda: _report(args) if args.command == "report" else _examples(args))
            return CONVERGED
    except KeyboardInterrupt:
        return STOPPED
    except Exception as error:
        if root:
            _print_error(error)
        return _status(error)


def _status(error: BaseException) -> int:
    if isinstance(error, Stopped):
        return STOPPED
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def _abort(ranks: Ranks, error: BaseException) -> None:
    """End all ranks, when this one has failed and the others hang in a collective call."""
    _print_error(error)
    ranks.abort(_status(error))


def _print_error(error: BaseException) -> None:
    location = line_in_problem_file(error)
    expected = isinstance(error, InputError | SolveError | OSError | Stopped)
    if not expected and (not location or os.environ.get("FEM_ROBUST_TRACEBACK")):
        traceback.print_exception(error)
    kind = "" if expected else f"{type(error).__name__}: "
    print(f"fem-robust: error: {kind}{error}{location}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _load(
    args: argparse.Namespace, ranks: Ranks, of_run: Mapping[str, str] = {}
) -> Iterator[tuple[Adapter, dict[str, Any], dict[str, Any]]]:
    """Yield the problem, the arguments of its `problem()`, and the options of the file and the flags.

    Signals are caught from here to the end of the context, so that one during loading also stops the run.
    """
    from fem_robust.parallel.signals import Deadline, listening

    with listening() as listener:
        with Deadline(listener, args.max_seconds).enforced():
            file = ProblemFile(args.problem)
            options = _options(file, args)
            parameters = file.arguments(args.set, of_run)
            # `problem()` may be collective, so no rank enters it unless all have come this far.
            ranks.synchronize()
            problem = file.problem(parameters)
            ranks.synchronize()
        yield problem, parameters, options


def _options(file: ProblemFile, args: argparse.Namespace) -> dict[str, Any]:
    """The file's OPTIONS, overridden by the flags. A tolerance flag replaces all of the file's."""
    if unknown := set(file.options) - {*OPTIONS, "initial"}:
        raise InputError(
            f"OPTIONS in {file.path} has the unknown key {unknown.pop()!r}. Use: {', '.join(OPTIONS)}."
        )
    flags = {name: getattr(args, name) for name in OPTIONS if getattr(args, name, None) is not None}
    replaced = TOLERANCES if flags.keys() & set(TOLERANCES) else ()
    return {name: value for name, value in file.options.items() if name not in replaced} | flags


def _solve(args: argparse.Namespace, ranks: Ranks) -> int:
    with _load(args, ranks) as (problem, parameters, options):
        if options.get("out") is None:
            stem = Path(args.problem).stem
            options["out"] = ranks.on_root(lambda: _default_folder(stem, options.get("resume")))
        result = fem_robust.minimize(
            problem, **options, progress=not args.quiet, parameters=_stable(parameters)
        )
    if ranks.rank == 0:
        if args.quiet:
            sys.stderr.writelines(f"Note: {note}\n" for note in result.notes)
        else:
            print(f"Saved in {options['out']}", flush=True)
        if not result.converged:
            feasible = all(entry["satisfied"] for entry in result.constraints.values())
            control = "The best control" if feasible else "The last control, which may be infeasible,"
            print(f"fem-robust: {result.message} {control} is saved in {options['out']}.", file=sys.stderr)
    return CONVERGED if result.converged else STOPPED


def _stable(parameters: dict[str, Any]) -> dict[str, Any]:
    """A resumed run must match the parameters' reprs, so those with a memory address are left out."""
    return {name: value for name, value in parameters.items() if " at 0x" not in repr(value)}


def _study(args: argparse.Namespace, ranks: Ranks) -> int:
    from fem_robust.api.study_folder import write_study

    run = args.run and fem_robust.load(args.run)
    with _load(args, ranks, run.problem if run else {}) as (problem, parameters, options):
        out = args.out or ranks.on_root(lambda: _default_folder(f"{Path(args.problem).stem}-study", False))
        chosen = {name: options[name] for name in options.keys() & {"seed", "ranks_per_solve"}}
        flags = {name: getattr(args, name) for name in ("samples", "rtol", "atol", "max_seconds")}
        chosen |= {name: value for name, value in flags.items() if value is not None}
        result = write_study(problem, run, out, _stable(parameters), **chosen, progress=not args.quiet)
    if run and not run.converged and ranks.rank == 0:
        print(f"Note: the run in {args.run} had not converged.", file=sys.stderr)
    if ranks.rank == 0:
        from fem_robust.report.page import write_report

        sys.stderr.writelines(f"Note: {note}\n" for note in result.notes)
        report = write_report(out)
        if not args.quiet:
            print(f"Saved in {out}. The report is {report}", flush=True)
    return CONVERGED if result.converged else STOPPED


def _default_folder(name: str, resume: bool | None) -> Path:
    """The first of runs/NAME, runs/NAME-2, ... that holds no run; or to resume, the last that does."""
    from fem_robust.storage.folder import holds_run

    folders = (Path("runs", name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
    last = None
    while holds_run(folder := next(folders)):
        last = folder
    return last if resume and last else folder


def _check(args: argparse.Namespace, ranks: Ranks) -> int:
    with _load(args, ranks) as (problem, _, options):
        accepted = options.keys() & {*TOLERANCES, "seed", "ranks_per_solve", "max_seconds"}
        outcome = fem_robust.check(problem, **{name: options[name] for name in accepted}, progress=True)
    if outcome.stopped:
        return STOPPED
    return CONVERGED if outcome.passed else FAILED


def _report(args: argparse.Namespace) -> None:
    from fem_robust.report.page import write_report

    print(f"The report is {write_report(args.folder)}")


def _examples(args: argparse.Namespace) -> None:
    if args.name is None:
        for name, summary in examples().items():
            print(f"{name:20}{summary}")
    elif args.destination is None:
        raise InputError(f"Say where to copy it: fem-robust examples {args.name} DEST")
    else:
        for path in copy_example(args.name, args.destination):
            print(path)
