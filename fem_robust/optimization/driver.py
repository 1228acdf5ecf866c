"""The outer loop: Algorithm 2 of Van Barel and Vandewalle.

Each pass draws new samples at the current control. They either confirm convergence or become the sample
set of the next cycle, so no estimate is thrown away.
"""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import dataclass
from typing import Protocol

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.estimation import allocation
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.nested import Nested
from fem_robust.optimization.methods import CYCLE_GRADIENTS, ERROR_RATIO, CycleEnd, Method, Survey
from fem_robust.optimization.objective import Objective
from fem_robust.optimization.records import CycleRecord
from fem_robust.optimization.state import Settings, State
from fem_robust.parallel.failures import Stopped

_MAX_BOOST = 16.0
# No cycle lowers the gradient by more than this, so samples for a smaller error would be wasted.
_LARGEST_GAIN = 24
_RETREATS = 4
_FALLBACKS = 3
_STALL_CYCLES = 8
# A stopped run may spend this long on an estimate at its last control.
_GRACE_SECONDS = 3.0


class Observer(Protocol):
    """Where a run reports to."""

    def activity(self, text: str) -> None:
        """The run turns to something else."""

    def extend(self, seconds: float) -> None:
        """The run has been stopped, and needs this long to end well."""

    def forecast(self, seconds: float) -> None:
        """The coming cycle will take about this long."""

    def checkpoint(self, state: State, models: ModelHierarchy) -> None:
        """The run could be resumed from `state`."""

    def cycle(self, record: CycleRecord) -> None:
        """A cycle has ended."""


@dataclass(frozen=True)
class Outcome:
    """How a run ended. `survey` is taken at `control`, and is missing if there was no time for it."""

    converged: bool
    message: str
    control: Array
    survey: Survey | None


class Driver:
    """Runs the cycles from a state, which it updates."""

    def __init__(self, models: ModelHierarchy, settings: Settings, state: State, observer: Observer) -> None:
        self.adapter, self.settings, self.state = models.adapter, settings, state
        self._observer, self.meter = observer, models.meter
        self._started, self._start_work = time.perf_counter(), self.meter.work
        self._earlier_seconds = state.seconds
        self.models, self.median = models, Median(models)
        self._best = state.control

    @property
    def tolerance(self) -> float:
        """The gradient norm to reach."""
        return self.settings.tolerance(self.state.start_norm or 0.0)

    def run(self) -> Outcome:
        """Iterate until new samples confirm convergence, or something stops the run."""
        self._observer.checkpoint(self.state, self.models)
        try:
            while True:
                if outcome := self._pass():
                    return outcome
        except Stopped as stop:
            message = f"Not converged: {stop}."
        return Outcome(False, message, self._best, self._last_look())

    def _pass(self) -> Outcome | None:
        """Survey the current control, and either end the run or do a cycle on the survey's samples."""
        state, limit = self.state, self.settings.max_cycles
        started, work = time.perf_counter(), self.meter.work
        exhausted = limit is not None and len(state.cycles) >= limit
        if exhausted and not (state.cycles and state.cycles[-1].gradient_norm <= self.tolerance):
            raise Stopped(f"stopped at the limit of {limit} cycles")
        survey = self._safe_survey()
        if state.start_norm is None:
            state.start_norm = self._start_norm(survey.estimate, survey.norm)
        if self._confirms(survey):
            return Outcome(True, "Converged: new samples confirm the tolerance.", state.control, survey)
        if exhausted:
            return Outcome(
                False, f"Not converged: stopped at the limit of {limit} cycles.", state.control, survey
            )
        if reason := self._stall(survey):
            return Outcome(False, f"Not converged: the run stalled. {reason}", state.control, survey)

        self._observer.activity(f"cycle {len(state.cycles) + 1}")
        ending = self._improve(survey)
        record = self._record(survey, ending, work, started)
        self._advance(survey, ending, record)
        self._observer.checkpoint(state, self.models)
        self._observer.cycle(record)
        return None

    def _improve(self, survey: Survey) -> CycleEnd:
        records, method = self.state.cycles, Method(self.settings, survey, self.tolerance)
        # A model that needed help in each of the last cycles is not worth its solves.
        helped = [record.smoother.endswith("ncg") for record in records[-_FALLBACKS:]]
        try:
            if self.settings.smoother == "ncg" or sum(helped) == _FALLBACKS:
                return method.conjugate_gradients(survey.point)
            if records and records[-1].smoother == "blend":
                noise = 3 * math.hypot(records[-1].rmse, survey.estimate.gradient_error)
                self.state.blended &= survey.norm <= max(noise, 0.3 * records[-1].gradient_norm_start)
            return method.mean_field(self.median, self.state.blended)
        finally:
            self._best = (method.objective.latest or survey.point).control

    def _enter(self, level: int) -> None:
        self.models = ModelHierarchy(self.models.solver, level, self.meter)
        self.median = Median(self.models)

    def _safe_survey(self) -> Survey:
        """Survey the control. Retreat from it if the last cycle's samples led it astray."""
        state = self.state
        for _ in range(_RETREATS):
            if state.previous is None:
                break
            try:
                survey = self._survey(state.control)
                if not self._got_worse(survey.estimate):
                    return survey
            except SolveError:
                pass
            state.control = self._best = state.previous + (state.control - state.previous) / 4
            state.boost = min(_MAX_BOOST, 2 * state.boost)
            state.draws, state.blended = state.draws + 1, False
        return self._survey(state.control)

    def _got_worse(self, estimate: Estimate) -> bool:
        last = self.state.cycles[-1]
        noise = 6 * math.hypot(estimate.cost_error, last.cost_error) + 1e-2 * abs(last.cost_start)
        steepest = max(record.gradient_norm_start + record.rmse for record in self.state.cycles)
        return estimate.cost > last.cost_start + noise or estimate.gradient_error > 10 * steepest

    def _survey(self, control: Array, rmse: float | None = None) -> Survey:
        models, state = self.models, self.state
        self._observer.activity("new samples")
        estimator = None
        if models.random:
            key = (self.settings.seed, 0, state.draws)
            estimator = Estimator.around(control, self.median, self.settings.sampling, key)
            if rmse is None:
                estimate = estimator.estimate(
                    control, self._wanted_error, boost=state.boost, announce=self._announce
                )
            else:
                estimate = estimator.estimate(control, lambda estimate: rmse, boost=1 / 4)
        else:
            estimate = self.median.estimate(control)
        differences = allocation.mean_differences(estimate, models.spaces)
        family = estimator and Nested(estimator, estimate.samples, allocation.fraction(differences))
        objective = Objective(family or self.median, models.top, models.spaces[-1].hull)
        point = objective.point(estimate)
        return Survey(
            estimator, estimate, objective, point, objective.norm(point), allocation.bias(differences)
        )

    def _wanted_error(self, estimate: Estimate) -> float:
        state, objective = self.state, Objective(self.median, self.state.level, self.models.spaces[-1].hull)
        norm = objective.norm(objective.point(estimate))
        if state.rmse is None:
            scale = self._start_norm(estimate, norm)
            # Where the gradient is lost in the noise, it may well be zero, and never emerge from it.
            lost = norm <= estimate.gradient_error / ERROR_RATIO
            return ERROR_RATIO * max(scale / 30 if lost else norm, self.settings.tolerance(scale))
        if state.previous is not None and self._got_worse(estimate):
            return math.inf
        final = ERROR_RATIO * self.tolerance
        rmse = max(state.rmse, norm / _LARGEST_GAIN)
        # A cycle that is nearly as costly as the last one had better be the last one.
        near = 3 if self.settings.smoother == "mean-field" else 1
        rmse = (final if rmse < near * final else rmse) / math.sqrt(state.boost)
        bias = allocation.bias(allocation.mean_differences(estimate, self.models.spaces))
        # There is no use in sampling a level that is about to be left more finely than its bias.
        return max(rmse, bias or 0.0) if self._too_coarse(bias) else rmse

    def _start_norm(self, estimate: Estimate, norm: float) -> float:
        """What `rtol` refers to. If the gradient cannot be told from zero, that of a single sample."""
        if norm > estimate.gradient_error / ERROR_RATIO:
            return norm
        whole = self.models.spaces[-1].norm(estimate.gradient)
        return max(whole, math.sqrt(sum(term.gradient_variance for term in estimate.terms)))

    def _announce(self, work: float) -> None:
        # The first moments are all overhead, and say nothing of the pace.
        if (elapsed := time.perf_counter() - self._started) > 0.5:
            self._observer.forecast(CYCLE_GRADIENTS * work * elapsed / (self.meter.work - self._start_work))

    def _too_coarse(self, bias: float | None) -> bool:
        can_refine = self.state.level < self.adapter.levels - 1
        return can_refine and (bias is None or bias > ERROR_RATIO * self.tolerance)

    def _confirms(self, survey: Survey) -> bool:
        """Whether the gradient is within the tolerance, by an estimate whose error is well below it.

        Unless the last cycle's own samples agree by a wide margin, the error must fit in as well.
        """
        error, tolerance, records = survey.estimate.gradient_error, self.tolerance, self.state.cycles
        margin = 0.0 if records and records[-1].gradient_norm <= ERROR_RATIO * tolerance else error
        within = error <= ERROR_RATIO * tolerance and math.hypot(survey.norm, margin) <= tolerance
        return within and not self._too_coarse(survey.bias)

    def _stall(self, survey: Survey) -> str | None:
        """Why further cycles are useless, if the last ones lowered neither the gradient nor the cost."""
        records = [record for record in self.state.cycles if record.level == self.state.level]
        if len(records) <= _STALL_CYCLES:
            return None
        old, norms = records[-_STALL_CYCLES], [record.gradient_norm_start for record in records]
        lowest, estimate = min(survey.norm, *norms[-_STALL_CYCLES:]), survey.estimate
        noise = 2 * math.hypot(estimate.cost_error, old.cost_error) + 1e-6 * abs(estimate.cost)
        if lowest < 0.9 * min(norms[:-_STALL_CYCLES]) or estimate.cost < old.cost_start - noise:
            return None
        return (
            f"In {_STALL_CYCLES} cycles neither the cost fell, nor the gradient norm below {lowest:.2g}. "
            "The tolerance may be below the solvers' accuracy, the gradient may be inexact (try `check`), "
            "or the problem may need a larger penalty."
        )

    def _record(self, survey: Survey, ending: CycleEnd, work: float, started: float) -> CycleRecord:
        estimate, end = survey.estimate, ending.point
        return CycleRecord(
            cycle=len(self.state.cycles) + 1,
            level=self.state.level,
            smoother=ending.smoother,
            rmse=estimate.gradient_error,
            samples=estimate.samples,
            cost_start=estimate.cost,
            cost_error=estimate.cost_error,
            cost=end.cost,
            gradient_norm_start=survey.norm,
            gradient_norm=survey.objective.norm(end),
            fine_solves=(self.meter.work - work) / self.models.solve_work[-1],
            seconds=time.perf_counter() - started,
        )

    def _advance(self, survey: Survey, ending: CycleEnd, record: CycleRecord) -> None:
        state = self.state
        refine = self._too_coarse(survey.bias) and bool(state.cycles)
        control = ending.point.control
        if self.models.random and survey.objective.troubled:
            state.boost = min(_MAX_BOOST, 2 * state.boost)
        elif self._failed_by_chance(record) and not refine:
            # Both controls are optimal for their own samples, so their mean is for the two sets together.
            control = survey.objective.project((state.control + control) / 2)
            state.boost = min(_MAX_BOOST, 1.2 * state.boost)
        state.previous, state.control, state.rmse = state.control, control, ending.rmse
        state.cycles.append(record)
        state.draws += 1
        state.work = list(self.meter.levels)
        state.seconds = self._earlier_seconds + time.perf_counter() - self._started
        if refine:
            self._enter(state.level + 1)
            space = self.models.spaces[-1]
            control = space.prolong(state.control)
            state.control = control if space.hull is None else space.hull.project(control)
            state.level, state.previous = state.level + 1, None
        self._best = state.control

    def _failed_by_chance(self, record: CycleRecord) -> bool:
        """Whether this cycle and the last met the tolerance, and noise explains the survey between."""
        if not self.state.cycles:
            return False
        pair, tolerance = (self.state.cycles[-1], record), self.tolerance
        met = all(r.gradient_norm <= tolerance and 0 < r.rmse <= ERROR_RATIO * tolerance for r in pair)
        return met and record.gradient_norm_start <= 3 * math.hypot(*(r.rmse for r in pair))

    def _last_look(self) -> Survey | None:
        """Estimate the best control from a few samples, and as well as the last cycle if time allows."""
        survey = None
        self._observer.extend(_GRACE_SECONDS)
        self.state.draws += 1
        with contextlib.suppress(Stopped, SolveError):
            survey = self._survey(self._best, math.inf)
            if (
                self.state.cycles
                and 0 < (rmse := self.state.cycles[-1].rmse) < survey.estimate.gradient_error
            ):
                survey = self._survey(self._best, rmse)
        return survey
