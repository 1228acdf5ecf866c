"""`evaluate`: multilevel estimates of the objective and its gradient at a given control."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_robust.api.folders import claimed, described, versions
from fem_robust.api.groups import RanksPerSolve
from fem_robust.api.objective_estimate import ObjectiveEstimate, estimate_objective
from fem_robust.api.result import Result
from fem_robust.api.runtime import ranks_of
from fem_robust.api.studying import Study, studying, warn, with_moments
from fem_robust.arrays import Array
from fem_robust.errors import real
from fem_robust.estimation.unsmoothed import PERCENTILES
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.readout import STATE
from fem_robust.protocol.view import view_of
from fem_robust.storage.files import FORMAT
from fem_robust.storage.vectors import VectorProperties, Vectors

if TYPE_CHECKING:
    from mpi4py import MPI

# The `rtol` of a model with outputs or without a cost, if none is given.
DEFAULT_RTOL = 0.02


@dataclass(frozen=True, eq=False)
class Evaluation(VectorProperties):
    """The estimates that `evaluate` returns. They are the same on every rank.

    Attributes:
        cost: The objective, with its risk measure and penalty.
        cost_error: The standard error of `cost`.
        penalty: The part of `cost` that is the penalty.
        gradient_norm: The L2 norm of the gradient, projected if there are bounds.
        gradient_error: The standard error of the gradient, in that norm.
        threshold: The threshold of a `CVaR`, as a cost without the penalty.
        samples: The sample count of each level.
        constraints: The value and verdict of each constraint, as in `Result.constraints`.
        notes: Warnings and remarks. Each is also issued as a `RuntimeWarning`.
    """

    cost: float
    cost_error: float
    penalty: float
    gradient_norm: float
    gradient_error: float
    threshold: float | None
    samples: list[int]
    constraints: dict[str, dict[str, Any]]
    notes: list[str]
    _vectors: Vectors = field(repr=False)
    _quantiles: Callable[[], Array] = field(repr=False)

    @functools.cached_property
    def quantiles(self) -> dict[float, float]:
        """The quantiles of one realization's cost plus the penalty, for the keys 0.01, 0.02, ..., 0.99.

        They take further samples, which the rank that reads them solves by itself.
        """
        return dict(zip(PERCENTILES.tolist(), self._quantiles().tolist(), strict=True))


def evaluate(
    problem: Adapter,
    control: object = None,
    rmse: float | None = None,
    *,
    rtol: float | None = None,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    ranks_per_solve: RanksPerSolve = 1,
    max_seconds: float | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Evaluation:
    """Estimate the objective, its gradient, and the statistics of state and outputs. Collective on `comm`.

    Args:
        problem: A `Problem`, or any other `Adapter`.
        control: A `fem.Function`, an array, a number, a function of `x` or a `Result`, within the
            problem's bounds; by default the model's own. That of a coarser level is prolonged to the finest.
        rmse: The standard error of the gradient to reach. By default, that of the cost is brought to 1%.
        rtol: The standard error of each mean and deviation, of the outputs and of the state, as a share of
            its size in L2. By default the outputs take 0.02, and so does the state if there is no cost.
        seed: Fixes the samples. They differ from those of `minimize`, also for the same seed.
        comm: The ranks that share the samples; `COMM_WORLD` by default.
        ranks_per_solve: How many ranks share each solve on the large levels, as in `minimize`.
        max_seconds: Stop after this long, with the estimates so far and a note. If this, `rtol` or `out` is
            given, SIGINT and SIGTERM do the same.
        out: A folder to write the estimates to, for `load` and the report. It must not hold another run.
        progress: Whether rank 0 shows the progress.

    Returns:
        The estimates with their standard errors. Those that the model has no term for are NaN or `None`.

    Raises:
        InputError: On every rank, for bad input, such as a control outside the bounds.
        SolveError: On every rank, if a sample cannot be solved.
    """
    catch_signals = not (max_seconds is None and rtol is None and out is None)
    with ranks_of(comm, ranks_per_solve) as ranks:
        rmse = None if rmse is None else real("rmse", rmse, above=0)
        rtol = None if rtol is None else real("rtol", rtol, above=0)
        options = seed, ranks_per_solve, max_seconds, progress
        with (
            claimed(ranks, out) as folder,
            studying(problem, control, ranks, *options, catch_signals) as study,
        ):
            found = estimate_all(study, rmse, rtol)
            if folder is not None:
                write_evaluation(study, found, {"rmse": rmse, "rtol": rtol}, {}, folder)
            adapter = study.readout.adapter
            vectors = found.flat.for_evaluation(adapter, view_of(adapter), ranks)
    warn(found.figures["notes"])
    return Evaluation(**found.figures, _vectors=vectors, _quantiles=found.quantiles)


def estimate_all(study: Study, rmse: float | None, rtol: float | None) -> ObjectiveEstimate:
    """Estimate the objective if there is one, and then the moments that are asked for. Collective."""
    readout = study.readout
    has_objective = readout.has_cost or bool(readout.constraints)
    with_state = (rtol is not None or not has_objective) and readout.adapter.state_space(0) is not None
    names = [*readout.outputs, *[STATE] * with_state]
    study.require_memory(names)
    found = ObjectiveEstimate.missing(study)
    if has_objective:
        with study.time_share(1 / 2 if names else 1):
            found = estimate_objective(study, rmse)
    notes = [*study.notes(), *found.figures["notes"]]
    if found.shortfall is not None:
        study.stop_reason = found.shortfall
        notes.append(f"Sampling for the cost was {found.shortfall}, before its error was small enough.")
    if names:
        rtol = rtol or DEFAULT_RTOL
        flat, averaged = with_moments(study, found.flat, names, rtol=rtol)
        found = found._replace(flat=flat)
        if averaged.shortfall is not None:
            outcome = (
                "before a first estimate" if averaged.figures is None else f"with errors above rtol={rtol:g}"
            )
            notes.append(f"Sampling for the means and deviations was {averaged.shortfall}, {outcome}.")
        if not has_objective:
            found.figures["samples"] = averaged.counts
            notes += study.doubts(averaged.counts)
    return found._replace(figures=found.figures | {"notes": notes})


def write_evaluation(
    study: Study,
    found: ObjectiveEstimate,
    settings: Mapping[str, Any],
    parameters: Mapping[str, Any],
    folder: Path,
) -> Result:
    """Store an evaluation in the form of a run without cycles. Collective."""
    adapter, ranks = study.readout.adapter, study.ranks
    message = "Converged: these are the statistics of one control, from new samples."
    fields = dict(
        **found.figures,
        format=FORMAT,
        converged=study.stop_reason is None,
        message=message if study.stop_reason is None else f"Not converged: {study.stop_reason}.",
        bias=None,
        gain=None,
        fine_solves=sum(study.level_solves),
        level_solves=study.level_solves,
        seconds=time.perf_counter() - study.started,
        seed=study.seed,
        settings={**settings, "evaluation": True, "ranks": ranks.size, "ranks_per_solve": ranks.group.size},
        problem=described(adapter, parameters),
        versions=versions(),
        cycles=[],
    )
    return found.flat.result(fields, adapter, ranks, folder)
