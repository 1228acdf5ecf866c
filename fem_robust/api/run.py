"""Connects the optimizer's `Driver` to the user: the start or checkpoint, progress, callback and result."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_robust.api.checkpoint import Checkpoint
from fem_robust.api.flat_vectors import FlatVectors
from fem_robust.api.folders import described
from fem_robust.api.forecast import Forecast
from fem_robust.api.groups import RanksPerSolve, grouped
from fem_robust.api.progress import Progress
from fem_robust.api.result import Result
from fem_robust.api.runtime import prepare, require_objective
from fem_robust.api.studying import Study, with_moments
from fem_robust.api.summary import summarize
from fem_robust.controls.control_space import transferred
from fem_robust.controls.l1_splitting import splitting
from fem_robust.errors import SolveError
from fem_robust.estimation.model_hierarchy import ModelHierarchy, WorkMeter
from fem_robust.estimation.study.outputs import MomentExperiment
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.optimization.choice import driver_for
from fem_robust.optimization.iterate import Iterate
from fem_robust.optimization.outcome import Outcome
from fem_robust.optimization.settings import Settings
from fem_robust.optimization.state import CycleRecord, State
from fem_robust.parallel.index_map import index_map_of
from fem_robust.parallel.ranks import Ranks
from fem_robust.parallel.signals import Deadline
from fem_robust.protocol.partitioning import first_distributed
from fem_robust.protocol.readout import Readout
from fem_robust.protocol.view import View, finite, view_of
from fem_robust.storage.folder import CHECKPOINT

# The outputs take the samples of the last estimate over this, and no adjoints: a few percent of a run.
_OUTPUT_THINNING = 8
# Sampling for less than this is mostly overhead, and is no basis for a forecast.
_MIN_TIMED_SECONDS = 1.0
_NO_PROGRESS = (
    "No cycle has ended in this time, so resuming makes progress only with more time or more ranks."
)
_DATA_CHANGED = (
    "Not converged: the callback has changed the problem's data, which a run cannot follow. The figures are "
    "for the old data. To go on with the new, start another run with initial=result."
)


class _DataChanged(Exception):
    """Ends a run whose callback changed the problem, since its samples and matrices are then out of date."""


class Run:
    """One call of `minimize`, and the `Observer` of its driver. Only the leading group runs the driver."""

    def __init__(
        self,
        settings: Settings,
        ranks: Ranks,
        deadline: Deadline,
        progress: Progress,
        folder: Path | None,
        callback: Callable[[dict[str, Any]], object] | None,
        gain: bool,
    ) -> None:
        self._settings, self._ranks, self._deadline, self._progress = settings, ranks, deadline, progress
        self._folder, self._callback, self._gain = folder, callback, gain
        self._started = time.perf_counter()
        self._forecast = Forecast()
        self._checkpoint: Checkpoint | None = None
        self._checkpoint_count = 0
        ranks.stop = self._reason_to_stop
        ranks.on_progress = progress.tick
        self.extend = ranks.register(deadline.extend)  # `Observer.extend`: moves every rank's deadline.
        self._call_back_on_all_ranks = ranks.register(self._call_back)

    def solve(
        self, problem: object, parameters: Mapping[str, Any], initial: object, ranks_per_solve: RanksPerSolve
    ) -> Result:
        """Set up, optimize, and write the result if there is a folder. Collective."""
        ranks, folder = self._ranks, self._folder
        with self._deadline.enforced():
            self._adapter, self._group_notes = grouped(prepare(problem, ranks), ranks_per_solve, ranks)
            self._view, readout = view_of(self._adapter), require_objective(self._adapter)
            self._readout = readout
            if readout.outputs:
                MomentExperiment(readout, readout.outputs).require_memory(self._adapter.levels - 1)
            self._description = described(self._adapter, parameters)
            if folder is not None:
                path = folder / CHECKPOINT
                self._checkpoint = Checkpoint(path, self._description, self._settings, self._view)
            stored = ranks.on_root(lambda: self._checkpoint.read() if self._checkpoint else None)
            self._l1 = splitting(self._adapter)
            start, last_job_finished_no_cycle = stored or (self._initial_state(initial), False)
            solver = BatchSolver(self._l1.adapter, ranks)
            models = ModelHierarchy(solver, start.level, WorkMeter(list(start.work)))
        self._started -= start.seconds

        def optimize() -> tuple[dict[str, Any], FlatVectors]:
            if self._checkpoint is None or stored is None:
                return self._optimize(models, start)
            unsplit = index_map_of(self._adapter.control_space(start.level))
            state = self._checkpoint.restored(start, models, unsplit, self._l1.split)
            self._progress.resuming(len(state.cycles), last_job_finished_no_cycle)
            return self._optimize(models, state)

        figures, flat = ranks.lead(optimize)
        if readout.outputs:
            flat = self._with_outputs(readout, figures, flat)
        result = flat.result(figures | {"problem": self._description}, self._adapter, ranks, folder)
        self._progress.summary(result)
        return result

    def _with_outputs(self, readout: Readout, figures: dict[str, Any], flat: FlatVectors) -> FlatVectors:
        """Estimate the outputs from new samples, and add the work and any note to the `figures`."""
        assert flat.control is not None
        seed = self._settings.seed
        study = Study(readout, self._ranks, flat.level, flat.control, seed, self._progress, self._deadline)
        remedy = "`evaluate` gives them for this control."
        if not any(figures["samples"]):
            figures["notes"].append(f"The run ended before its outputs were estimated. {remedy}")
            return flat
        started = time.perf_counter()
        try:
            counts = [count / _OUTPUT_THINNING for count in figures["samples"]]
            flat, averaged = with_moments(study, flat, readout.outputs, counts=counts)
            if averaged.shortfall is not None:
                figures["notes"].append(
                    f"The outputs were not estimated: the run was {averaged.shortfall}. {remedy}"
                )
        except SolveError as error:
            figures["notes"].append(f"The outputs were not estimated. {error}")
        figures["level_solves"] = np.add(figures["level_solves"], study.level_solves).tolist()
        figures["fine_solves"] = sum(figures["level_solves"])
        figures["seconds"] += self._ranks.on_root(lambda: time.perf_counter() - started)
        return flat

    def _initial_state(self, initial: object) -> State:
        adapter = self._adapter
        level = min(1, adapter.levels - 1) if self._settings.adaptive else adapter.levels - 1
        if initial is not None:
            given_level, control = self._view.unwrap("initial", initial, level)
        elif level < first_distributed(adapter):
            given_level, control = View(adapter).unwrap("initial", adapter.initial(level), level)
        else:  # A distributed adapter gives this rank's part, which `unwrap` would take for a whole control.
            given_level, control = level, finite("initial", adapter.initial(level))
        control = transferred(adapter, control, given_level, level)
        limits = adapter.limits(level)
        return State(self._l1.split(level, control if limits is None else np.clip(control, *limits)), level)

    def _optimize(self, models: ModelHierarchy, state: State) -> tuple[dict[str, Any], FlatVectors]:
        coarsest = models.controls(models.top, state.control)[0]
        with self._deadline.enforced():
            discrepancies = self._ranks.group.on_root(lambda: models.adapter.discrepancies(0, coarsest))
        if discrepancies:
            raise SolveError(" ".join(discrepancies))
        self._driver = driver_for(models, self._settings, state, self)
        try:
            outcome = self._driver.run()
        except _DataChanged:
            outcome = replace(self._driver.interim(), message=_DATA_CHANGED)
        if outcome.stop_reason is not None and self._checkpoint is not None and self._no_cycle_finished:
            outcome = replace(outcome, message=f"{outcome.message} {_NO_PROGRESS}")
        return self._summarize(outcome)

    def _summarize(self, outcome: Outcome) -> tuple[dict[str, Any], FlatVectors]:
        return summarize(
            self._driver, outcome, self._l1, self._gain, self._started, self._group_notes, self._readout
        )

    @property
    def _no_cycle_finished(self) -> bool:
        return self._checkpoint_count <= 1  # The first checkpoint of a call comes before its first cycle.

    def _reason_to_stop(self) -> str | None:
        self._progress.heartbeat()
        return self._deadline()

    def _call_back(self, record: dict[str, Any]) -> bool:
        """Call this rank's callback, if any. Returns whether the problem changed on any rank. Collective."""
        changed = False
        if self._callback is not None:
            description, has_new_data = described(self._adapter, {}), self._view.watch()
            self._callback(record)
            changed = has_new_data() or described(self._adapter, {}) != description
        return any(self._ranks.allgather(changed))

    def sampling(self, state: State, models: ModelHierarchy) -> None:
        self._progress.activity("new samples")

    def sampled(self, iterate: Iterate, target_error: float, state: State) -> None:
        self._forecast.observe(iterate, target_error, state)
        self._progress.estimate(iterate.estimate)
        if self._forecast.timed_seconds > _MIN_TIMED_SECONDS:
            suspects = iterate.median.models.adapter.suspect_inputs() if self._forecast.diverging else []
            self._progress.forecast(self._forecast.seconds, suspects)

    def minimizing(self, number: int) -> None:
        self._progress.activity(f"cycle {number}")

    def cycle(self, record: CycleRecord) -> None:
        self._progress.cycle(record)
        models = self._driver.median.models
        self._forecast.time(models.meter.work)
        self._progress.outlook(self._forecast.work / models.solve_work[-1], self._forecast.seconds)
        if self._call_back_on_all_ranks(record.as_dict()):
            raise _DataChanged

    def checkpoint(self, state: State, models: ModelHierarchy) -> None:
        self._checkpoint_count += 1
        if self._checkpoint is not None:
            figures, flat = self._summarize(self._driver.interim())
            vectors = flat.stored(self._adapter, self._view, self._settings.seed)
            result = Result(**figures, problem=self._description, _vectors=vectors)
            self._checkpoint.write(state, models, result, self._no_cycle_finished)
