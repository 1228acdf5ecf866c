"""One problem of the collection: its runs, by the product and by the plain method, each with its true gap."""

import json
import math
import time
from argparse import Namespace
from typing import NamedTuple

import fem_robust as fr
from fem_robust.protocol.view import view_of

from . import plain
from .ablation import without
from .judge import Judge
from .problems import PROBLEMS

GAP = 1e-3


class Run(NamedTuple):
    """Its solves of one sample on the finest level, and its true gap over the request, if that was judged."""

    converged: bool
    solves: float
    seconds: float
    gap: float


def measure(options: Namespace, mechanism: str | None, name: str) -> tuple[list[Run], list[Run]]:
    """The product's runs and the plain method's, for the options of the command line."""
    ours = product(name, options, mechanism)
    return ours, [] if options.quick or mechanism else reference(name, options)


def product(name: str, options: Namespace, mechanism: str | None) -> list[Run]:
    """The runs with default options, or without one mechanism."""
    problem, runs = PROBLEMS[name].build(), []
    judge, top = Judge(PROBLEMS[name], options.out / f"{name}.npz"), problem.levels - 1
    for seed in range(options.seeds if problem.dimension(top) else 1):
        with without(mechanism):
            try:
                result = fr.minimize(problem, gap=GAP, seed=seed, max_seconds=options.seconds, progress=False)
            except fr.SolveError:
                runs.append(Run(False, math.inf, math.nan, math.nan))
                continue
        control = view_of(problem).unwrap("control", result.control, top)[1]
        gap = math.nan if options.quick else judge.gap(control) / GAP
        runs.append(Run(result.converged, result.fine_solves, result.seconds, gap))
    return runs


def reference(name: str, options: Namespace) -> list[Run]:
    """The plain method's runs, if it applies, up to the first that fails. The folder keeps them."""
    file = options.out / f"{name}.json"
    runs = [Run(*run) for run in json.loads(file.read_text())] if file.exists() else []
    if plain.applies(problem := PROBLEMS[name].build()):
        judge = Judge(PROBLEMS[name], options.out / f"{name}.npz")
        while len(runs) < options.seeds and all(run.converged for run in runs):
            start = time.perf_counter()
            control, solves, converged = plain.minimize(problem, GAP, len(runs), options.seconds)
            runs.append(Run(converged, solves, time.perf_counter() - start, judge.gap(control) / GAP))
            file.write_text(json.dumps(runs))
    return runs[: options.seeds]
