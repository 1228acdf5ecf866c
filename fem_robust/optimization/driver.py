"""The outer loop that both algorithms share: rounds, their records and checkpoints, and interrupted runs.

A *round* draws fresh samples and minimizes their average. Users see it as a *cycle*.
"""

from __future__ import annotations

import contextlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from fem_robust.errors import SolveError
from fem_robust.estimation.median import MedianProblem
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.estimation.sweeps.replicate_sums import coarsest_of
from fem_robust.optimization import feasibility, gap, smoothing_schedule, stalls
from fem_robust.optimization.descent.status import Descent, Status
from fem_robust.optimization.iterate import Iterate, IterateSampler
from fem_robust.optimization.outcome import Outcome
from fem_robust.optimization.restoration import first_control, restored
from fem_robust.optimization.settings import Settings
from fem_robust.optimization.state import CycleRecord, State, Step
from fem_robust.parallel.failures import Stopped

# How long a stopped run may spend on an estimate at its last control.
GRACE_SECONDS = 3.0
# That estimate starts from this fraction of the usual warm-up samples.
_HURRIED_WARM_UP = 0.25


class Observer(Protocol):
    """Receives the events of a run, to print its progress and write its checkpoints."""

    def sampling(self, state: State, models: ModelHierarchy) -> None:
        """Fresh samples are about to be drawn."""

    def sampled(self, iterate: Iterate, wanted_error: float, state: State, /) -> None:
        """The samples have grown. The run's last round will need a gradient error of `wanted_error`."""

    def minimizing(self, number: int) -> None:
        """The descent of round `number` begins."""

    def cycle(self, record: CycleRecord) -> None:
        """A round has ended."""

    def checkpoint(self, state: State, models: ModelHierarchy) -> None:
        """The run could be resumed from `state`."""

    def extend(self, seconds: float) -> None:
        """The run has been stopped, and asks for this much more time for a last estimate."""


class Driver(ABC):
    """Runs rounds from a state. A subclass defines the round."""

    def __init__(self, models: ModelHierarchy, settings: Settings, state: State, observer: Observer) -> None:
        self.settings, self.state, self._observer = settings, state, observer
        self.median = MedianProblem(models)
        self._start_time = time.perf_counter() - state.seconds
        self._sampler = IterateSampler(self.median, settings, state)

    @abstractmethod
    def _round(self) -> Outcome | None:
        """Draw fresh samples. Either end the run, or minimize their average and `_advance`."""

    def run(self) -> Outcome:
        """Iterate until fresh samples confirm convergence, or something stops the run."""
        self._observer.checkpoint(self.state, self.median.models)
        if not self.state.cycles and self.settings.max_cycles != 0:
            with contextlib.suppress(Stopped):  # The first round raises it again.
                self.state = replace(self.state, control=first_control(self.median, self.state.control))
        try:
            while (outcome := self._round()) is None:
                self._observer.checkpoint(self.state, self.median.models)
                self._observer.cycle(self.state.cycles[-1])
        except Stopped as stop:
            return replace(self._outcome_after_stop(f"Not converged: {stop}."), stop_reason=str(stop))
        return outcome

    def interim(self) -> Outcome:
        """The outcome to store with a checkpoint, in case the run is killed."""
        message = "Not converged: the run was killed, or is still going."
        return Outcome.from_last_round(self.median, self.state, message)

    def _sample(
        self, error: Callable[[Iterate], float], final_error: Callable[[Iterate], float], budget: Budget
    ) -> Iterate:
        """Sample until the gradient's standard error is `error`. The observer is told `final_error`."""

        def reported_error(iterate: Iterate) -> float:
            self._observer.sampled(iterate, final_error(iterate), self.state)
            return error(iterate)

        self._sampler = IterateSampler(self.median, self.settings, self.state)
        self._observer.sampling(self.state, self.median.models)
        iterate = self._sampler.sample(reported_error, budget)
        self.state = replace(self.state, start_norm=iterate.start_norm)
        return iterate

    @property
    def _at_max_cycles(self) -> bool:
        return self.settings.max_cycles is not None and len(self.state.cycles) >= self.settings.max_cycles

    def _outcome_at_max_cycles(self, iterate: Iterate, absolute_gap: float) -> Outcome:
        cycles = "1 cycle" if self.settings.max_cycles == 1 else f"{self.settings.max_cycles} cycles"
        return Outcome.at(iterate, False, f"Not converged: stopped at the limit of {cycles}.", absolute_gap)

    def _next_state(
        self, iterate: Iterate, descent: Descent, optimism: float | None = None, length: float = 1.0
    ) -> State:
        """The state at u + length (v - u), for a descent from u to v. A failed descent stays at u."""
        state, estimate, models = self.state, iterate.estimate, self.median.models
        seconds = time.perf_counter() - self._start_time
        if descent.failed:
            descent = replace(descent, point=descent.start)
            control, multipliers = descent.start.control, iterate.multipliers
            failures = 1 if state.step is None else state.step.failures + 1
        else:
            u, v = descent.start.control, descent.point.control
            control = restored(descent.objective, v + (1 - length) * (u - v))
            multipliers, failures = descent.weights[1:], 0
        record = CycleRecord(
            cycle=len(state.cycles) + 1,
            level=state.level,
            smoother=self.settings.smoother,
            rmse=estimate.gradient_error,
            samples=estimate.samples,
            cost_start=estimate.unsmoothed_cost,
            cost_error=estimate.cost_error,
            cost=estimate.unsmoothed_cost - (descent.start.cost - descent.point.cost),
            gradient_norm_start=iterate.gradient_norm,
            gradient_norm=descent.gradient_norm,
            fine_solves=(models.meter.work - sum(state.work)) / models.solve_work[-1],
            seconds=seconds - state.seconds,
            gap=iterate.scale.relative_gap(estimate, math.inf if failures else max(0.0, descent.reduction)),
            constraints=feasibility.figures(models, iterate.constraint_statuses, multipliers) or None,
        )
        solved = descent.status is Status.SOLVED
        # The cost's gradient may vanish at an infeasible start, so `rtol` refers to |lambda . grad h| too.
        start_norm = iterate.start_norm
        if not state.cycles:
            start_norm = max(start_norm, models.spaces[-1].norm(multipliers @ estimate.gradients[1:]))
        return replace(
            state,
            start_norm=start_norm,
            control=control,
            cycles=[*state.cycles, record],
            draws=state.draws + 1,
            step=Step(estimate.control, descent.reduction, optimism, solved, failures, length),
            work=list(models.meter.levels),
            seconds=seconds,
            multipliers=multipliers if np.size(multipliers) else None,
            smoothing=smoothing_schedule.next_widths(iterate),
        )

    def _advance(self, state: State, iterate: Iterate, descent: Descent) -> Outcome | None:
        """Move to the next `state`, on a finer level if one is needed, or give up."""
        if reason := stalls.reason_to_give_up(state, iterate, descent):
            return Outcome.at(iterate, False, f"Not converged: {reason}", math.inf)
        if iterate.needs_finer_level and self.state.cycles:
            coarse = self.median.models
            self.median = MedianProblem(ModelHierarchy(coarse.solver, coarse.top + 1, coarse.meter))
            space = self.median.models.spaces[-1]
            control = space.feasible(space.prolong(state.control))
            secants = {name: pairs for name, pairs in state.secants.items() if name != "surrogate"}
            state = replace(state, control=control, level=coarse.top + 1, step=None, secants=secants)
        self.state = state
        return None

    def _outcome_after_stop(self, message: str) -> Outcome:
        """Use the fresh samples so far at the current control. If there are none, draw a few."""
        self._observer.extend(GRACE_SECONDS)
        state, iterate = self.state, self._sampler.latest
        if iterate is None or len(iterate.state.cycles) < len(state.cycles):
            error, coarsest = math.inf, 0
            if state.cycles:
                error, coarsest = state.cycles[-1].rmse or math.inf, coarsest_of(state.cycles[-1].samples)
            sampler = IterateSampler(self.median, self.settings, state)
            with contextlib.suppress(Stopped, SolveError):
                sampler.sample(lambda iterate: error, Budget(_HURRIED_WARM_UP, coarsest_level=coarsest))
            iterate = sampler.latest
        if iterate is None:
            return Outcome.from_last_round(self.median, state, message)
        return Outcome.at(iterate, False, message, gap.rough_gap(iterate))
