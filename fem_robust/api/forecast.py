"""The work and time that a run still needs, extrapolated from its samples so far.

An estimate with the gradient error e is taken to need work ~ e^-p. Plain Monte Carlo has p = 2. For Sobol
points, p is fitted to the run's own estimates.
"""

import math
import time

import numpy as np

from fem_robust.optimization.iterate import Iterate
from fem_robust.optimization.state import State

# The exponent p of plain Monte Carlo, and the lowest that is assumed for Sobol points.
_MC_EXPONENT, _BEST_EXPONENT = 2.0, 0.8
# p is fitted to the estimates with at least 1/100 of the largest work, if their work spans a factor of 6.
_MIN_WORK_RATIO, _MAX_WORK_RATIO = 6.0, 100.0
# A run costs about this many gradients of the final accuracy, with its earlier cycles and its confirmation.
_GRADIENTS_PER_RUN = 4.0


class Forecast:
    """Records the estimates of a run, and extrapolates them.

    Attributes:
        work: The predicted work of the rest of the run.
        timed_seconds: The time spent on solves, from which the time per work is known.
    """

    def __init__(self) -> None:
        self.work = self.timed_seconds = self._timed_work = 0.0
        # The clock and the total work, at the last call of `time`.
        self._last: tuple[float, float] | None = None
        self._work_and_error: list[tuple[float, float]] = []

    def time(self, total_work: float) -> None:
        """Time the work since the last call. That before the first also sets up the fields."""
        now = time.perf_counter()
        if self._last is not None:
            self.timed_seconds += now - self._last[0]
            self._timed_work += total_work - self._last[1]
        self._last = now, total_work

    def observe(self, iterate: Iterate, target_error: float, state: State) -> None:
        """Record an estimate, and predict the work to reach a gradient error of `target_error`."""
        models, error = iterate.median.models, iterate.estimate.gradient_error
        self.time(models.meter.work)
        if iterate.rejected or (state.step is not None and state.step.failures):
            return  # The control has not moved, so nothing is learnt.
        work = models.work(iterate.estimate.samples)
        if state.cycles and error:  # The variance at the initial control says little about the optimum.
            self._work_and_error.append((work, error))
        # A chance constraint that is far from active already shows the error that it will have then.
        statuses = [status for status in iterate.constraint_statuses if status.estimate.active_error]
        factors = [(status.estimate.active_error / status.final_error) ** _MC_EXPONENT for status in statuses]
        if 0 < target_error < error and iterate.estimator is not None:
            exponent = self._exponent(iterate.estimator.samples.design.kind.variance_decay)
            factors.append((error / target_error) ** exponent)
        self.work = _GRADIENTS_PER_RUN * work * max([1.0, *factors])

    @property
    def seconds(self) -> float:
        """The predicted time of the rest of the run."""
        return self.work * self.timed_seconds / self._timed_work if self._timed_work else math.nan

    @property
    def diverging(self) -> bool:
        """Whether the error falls at less than half the Monte Carlo rate, as for an infinite variance."""
        rate = self._rate()
        return rate is not None and rate < 1 / (2 * _MC_EXPONENT)

    def _exponent(self, variance_decay: float) -> float:
        if not variance_decay:
            return _MC_EXPONENT
        rate = self._rate()
        if rate is None:
            return _BEST_EXPONENT
        return float(1 / np.clip(rate, 1 / _MC_EXPONENT, 1 / _BEST_EXPONENT))

    def _rate(self) -> float | None:
        """The fitted 1 / p of the recent estimates, or `None` if their work differs too little."""
        log_work, log_error = np.log(self._work_and_error or [(1.0, 1.0)]).T
        recent = log_work >= log_work.max() - math.log(_MAX_WORK_RATIO)
        if np.ptp(log_work[recent]) < math.log(_MIN_WORK_RATIO):
            return None
        return -float(np.polyfit(log_work[recent], log_error[recent], 1)[0])
