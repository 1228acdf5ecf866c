"""A pilot run: the first few cycles, from which `check` predicts the work and the outcome of a whole run."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

from fem_robust.api.forecast import Forecast
from fem_robust.api.progress import duration
from fem_robust.arrays import Array
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.optimization import stalls
from fem_robust.optimization.choice import driver_for
from fem_robust.optimization.settings import Settings
from fem_robust.optimization.state import CycleRecord, State
from fem_robust.parallel.failures import Stopped

# The first cycle gets near the optimum, the second gives the sampling error there, and the third its rate.
_CYCLES = 3
# A predicted time above this is reported as slow convergence.
_IMPRACTICAL_SECONDS = 3600.0


@dataclass(frozen=True)
class Pilot:
    """The findings of a pilot run.

    Attributes:
        control: The control after its last cycle.
        solves: The predicted work of a whole run, in solves on the finest level.
        seconds: The predicted time of a whole run.
        trouble: A sentence on why a whole run may not converge, if the pilot shows a reason.
        fails: Whether the pilot gave up before its last cycle, as a whole run would.
    """

    control: Array
    solves: float
    seconds: float
    trouble: str | None
    fails: bool

    @classmethod
    def run(cls, models: ModelHierarchy, settings: Settings, start: Array) -> Pilot:
        started = time.perf_counter()
        observer = _Observer()
        driver = driver_for(models, replace(settings, max_cycles=_CYCLES), State(start, models.top), observer)
        outcome = driver.run()
        if outcome.stop_reason is not None:
            raise Stopped(outcome.stop_reason)
        work, seconds = models.meter.work, time.perf_counter() - started
        fails = not outcome.converged and len(driver.state.cycles) < _CYCLES
        trouble = None
        if not outcome.converged:
            forecast = observer.forecast
            # Where no sampling was timed, as when nothing is random, the rest is taken to cost as much again.
            work += forecast.work if forecast.timed_seconds else work
            seconds += forecast.seconds if forecast.timed_seconds else seconds
            cause = stalls.cause(driver.state, outcome.iterate) if outcome.iterate else None
            if fails:
                trouble = f"But a run would fail. {outcome.message}"
            elif cause is not None and driver.state.step is not None and not driver.state.step.solved:
                trouble = f"But a run may stall. {cause}"
            elif seconds > _IMPRACTICAL_SECONDS or (forecast.diverging and models.adapter.suspect_inputs()):
                trouble = " ".join(["But the samples converge slowly.", *models.adapter.suspect_inputs()])
        return cls(outcome.control, work / models.solve_work[-1], seconds, trouble, fails)

    def prediction(self) -> str:
        """The predicted work and time as a sentence, which is empty if a run would fail."""
        if self.fails:
            return ""
        solves = float(f"{self.solves:.2g}")
        time = duration(self.seconds)
        return f"A run should take about {solves:,.0f} fine solves, or {time} on these ranks."


class _Observer:
    """An observer of the driver that only keeps a forecast."""

    def __init__(self) -> None:
        self.forecast = Forecast()
        self.sampled = self.forecast.observe

    def sampling(self, state: State, models: ModelHierarchy) -> None: ...

    def minimizing(self, number: int) -> None: ...

    def cycle(self, record: CycleRecord) -> None: ...

    def checkpoint(self, state: State, models: ModelHierarchy) -> None: ...

    def extend(self, seconds: float) -> None: ...
