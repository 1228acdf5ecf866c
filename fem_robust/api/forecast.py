"""How long a run will take, from the samples that it has drawn so far."""

import math
import time

import numpy as np

from fem_robust.optimization.assessment import Assessment
from fem_robust.optimization.state import State

# The work of sampling grows as the error to the power of minus this: with plain sampling, and at best.
_PLAIN, _BEST = 2.0, 0.8
# A rate is trusted once it spans this factor in work, and is fitted over at most that one.
_SPAN, _MEMORY = 6.0, 100.0
# The gradients at the final accuracy that a run takes in all, with its confirmation and its earlier cycles.
_GRADIENTS = 4.0


class Forecast:
    """Follows the sampling of a run.

    Attributes:
        timed: The seconds of sampling that the pace rests on.
    """

    def __init__(self) -> None:
        self.timed = self._work = 0.0
        self._mark: tuple[int, float, float] | None = None
        self._errors: list[tuple[float, float]] = []
        self._final = 0.0

    def observe(self, new: Assessment, wanted_error: float, state: State) -> None:
        """Take in a round of samples, and the error that the run needs in the end."""
        models, estimate, now = new.median.models, new.estimate, time.perf_counter()
        if self._mark is not None and self._mark[0] == state.draws:
            self.timed, self._work = (
                self.timed + now - self._mark[1],
                self._work + models.meter.work - self._mark[2],
            )
        self._mark = state.draws, now, models.meter.work
        work = models.work(estimate.samples)
        if state.cycles and estimate.gradient_error:  # The variance at the start is no guide.
            self._errors.append((work, estimate.gradient_error))
        self._final = work
        if 0 < wanted_error < estimate.gradient_error and new.estimator is not None:
            power = self._power(new.estimator.samples.design.kind.variance_decay)
            self._final = work * (estimate.gradient_error / wanted_error) ** power

    def start(self, state: State, work: float) -> None:
        """New samples are about to be drawn. A run's first also set up their fields, and are not timed."""
        self._mark = None if self._mark is None else (state.draws, time.perf_counter(), work)

    @property
    def work(self) -> float:
        """That of the rest of the run."""
        return _GRADIENTS * self._final

    @property
    def seconds(self) -> float:
        """The time that this takes at the pace so far."""
        return self.work * self.timed / self._work if self._work else math.nan

    @property
    def diverging(self) -> bool:
        """Whether the error falls far more slowly than that of any mean with a variance."""
        rate = self._rate()
        return rate is not None and rate < 1 / (2 * _PLAIN)

    def _power(self, variance_decay: float) -> float:
        """Sobol points beat plain sampling by a margin that the problem must show. At first, the most."""
        if not variance_decay:
            return _PLAIN
        rate = self._rate()
        return _BEST if rate is None else float(1 / np.clip(rate, 1 / _PLAIN, 1 / _BEST))

    def _rate(self) -> float | None:
        """The power of the work at which the error has lately been falling."""
        work, errors = np.log(self._errors or [(1.0, 1.0)]).T
        recent = work >= work.max() - math.log(_MEMORY)
        if np.ptp(work[recent]) < math.log(_SPAN):
            return None
        return -float(np.polyfit(work[recent], errors[recent], 1)[0])
