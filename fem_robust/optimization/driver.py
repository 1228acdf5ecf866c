"""The outer loop: Algorithm 2 of Van Barel and Vandewalle, with the gap as a second stopping rule.

Each pass draws new samples at the current control. They judge the last cycle, and either confirm convergence
or become the samples of the next cycle, so no estimate is thrown away.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Protocol

from fem_robust.estimation.median import Median
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.optimization import stalls
from fem_robust.optimization.assessment import Assessment, Assessor
from fem_robust.optimization.bookkeeping import Books
from fem_robust.optimization.escape import escaped
from fem_robust.optimization.goals import Goals
from fem_robust.optimization.methods import Method
from fem_robust.optimization.outcome import Outcome, last_look, unseen
from fem_robust.optimization.settings import DEFAULT_GAP, Settings
from fem_robust.optimization.state import CycleRecord, State
from fem_robust.parallel.failures import Stopped

# The work of a cycle's samples over the last one's. All cycles before the last then take a seventh of its
# time, and a run that is stopped has a control from at least an eighth of the samples that it could afford.
_GROWTH = 8.0
# A stopped run may spend this long on an estimate at its last control.
_GRACE_SECONDS = 3.0


class Observer(Protocol):
    """Where a run reports to."""

    def sampling(self, state: State, models: ModelHierarchy) -> None:
        """New samples are about to be drawn."""

    def sampled(self, new: Assessment, wanted_error: float, state: State) -> None:
        """The new samples have grown, on the run's way to an error."""

    def minimizing(self, number: int) -> None:
        """A cycle begins."""

    def cycle(self, record: CycleRecord) -> None:
        """A cycle has ended."""

    def checkpoint(self, state: State, models: ModelHierarchy) -> None:
        """The run could be resumed from `state`."""

    def extend(self, seconds: float) -> None:
        """The run has been stopped, and needs this long to end well."""


class Driver:
    """Runs the cycles from a state."""

    def __init__(self, models: ModelHierarchy, settings: Settings, state: State, observer: Observer) -> None:
        self.settings, self.state, self.median = settings, state, Median(models)
        self._observer, self._books = observer, Books(state, models.meter, settings.gap or DEFAULT_GAP)

    def run(self) -> Outcome:
        """Iterate until new samples confirm convergence, or something stops the run."""
        self._observer.checkpoint(self.state, self.median.models)
        if not self.state.cycles and self.settings.max_cycles != 0:
            with contextlib.suppress(Stopped):  # The first pass hears of it again.
                self.state = replace(self.state, control=escaped(self.median, self.state.control))
        while True:
            assessor = Assessor(self.median, self.settings, self.state)
            try:
                outcome = self._pass(assessor)
            except Stopped as stop:
                outcome = self._stopped(str(stop), self.state, assessor.latest)
            if outcome is not None:
                return outcome
            self._observer.checkpoint(self.state, self.median.models)
            self._observer.cycle(self.state.cycles[-1])

    def interim(self) -> Outcome:
        """What is known without new samples, in case the run is killed."""
        return unseen(self.median, self.state, "Not converged: the run was killed, or is still going.")

    def _pass(self, assessor: Assessor) -> Outcome | None:
        """Assess the control, and either end the run or do a cycle on the same samples."""
        settings, state = self.settings, self.state
        goals = Goals(settings, state, self.median.models.adapter.levels)
        last_pass = settings.max_cycles is not None and len(state.cycles) >= settings.max_cycles
        new = self._assess(assessor, goals, last_pass)
        self.state = state = self._books.opened(state, new)
        method = Method(settings, state, new)
        if goals.gradient is not None and goals.gradient.confirmed(new):
            return Outcome.of(new, True, "Converged: new samples confirm the tolerance.", method.promise())
        confirming = -1.0 if goals.gap is None else goals.gap.confirming_saving(new)
        cycles = "1 cycle" if settings.max_cycles == 1 else f"{settings.max_cycles} cycles"
        limit = f"Not converged: stopped at the limit of {cycles}."
        if last_pass and (promise := method.promise()) > confirming:
            return Outcome.of(new, False, limit, promise)

        self._observer.minimizing(len(state.cycles) + 1)
        try:
            end = method.run(goals.accuracy(new), confirming)
        except Stopped as stop:
            if (end_so_far := method.so_far()) is None:
                return self._stopped(str(stop), state, new)
            return self._stopped(str(stop), self._books.after(state, new, end_so_far), None)
        if goals.gap is not None and goals.gap.confirmed(
            new, end.potential, new.noise(end.direction, end.curvature)
        ):
            return Outcome.of(
                new, True, "Converged: new samples confirm the gap.", end.potential, end.lagrangian
            )
        if last_pass:
            return Outcome.of(new, False, limit, max(promise, end.point.saved))

        following = self._books.after(state, new, end)
        if reason := stalls.reason(following, new, end.conflicts):
            return Outcome.of(
                new, False, f"Not converged: {reason}", math.inf if end.endless else method.promise()
            )
        self.state = self._refined(following) if state.cycles and goals.too_coarse(new) else following
        return None

    def _assess(self, assessor: Assessor, goals: Goals, last_pass: bool) -> Assessment:
        def wanted_error(new: Assessment) -> float:
            self._observer.sampled(new, goals.final_error(new), self.state)
            return goals.error(new)

        most = math.inf
        if self.state.cycles and (last_pass or not self.settings.paper):
            most = (_GROWTH / 4 if last_pass else _GROWTH) * self.median.models.work(
                self.state.cycles[-1].samples
            )
        self._observer.sampling(self.state, self.median.models)
        return assessor.assess(wanted_error, assessor.budget(most), last_pass)

    def _refined(self, state: State) -> State:
        coarse = self.median.models
        self.median = Median(ModelHierarchy(coarse.solver, state.level + 1, coarse.meter))
        space = self.median.models.spaces[-1]
        control = space.prolong(state.control)
        return replace(state, control=space.feasible(control), level=state.level + 1, step=None)

    def _stopped(self, reason: str, state: State, seen: Assessment | None) -> Outcome:
        self._observer.extend(_GRACE_SECONDS)
        message = f"Not converged: {reason}."
        try:
            outcome = last_look(self.median, self.settings, state, seen, message)
        except Stopped:
            outcome = unseen(self.median, state, message)
        return replace(outcome, interrupted=True)
