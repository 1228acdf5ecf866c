"""A cheap stand-in for a sampled objective: its coarse terms, with the median problem for the rest."""

from __future__ import annotations

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.estimate import Estimate, Value
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator

# The share of a gradient's work that the terms kept should take, and the share beyond which it does not pay.
_WANTED_SHARE, _LARGEST_SHARE = 0.3, 0.6


class Blend:
    """The terms of an estimate up to some level, plus the median problem's difference from there to the top.

    The fine terms are costly, and their curvature is nearly that of the median problem. A correction term
    then makes up for their noise at the start.

    Attributes:
        quadratic: Whether it is quadratic in the control.
    """

    def __init__(self, estimator: Estimator, median: Median, counts: list[int]) -> None:
        self.models, self.quadratic = median.models, median.quadratic and not median.models.risk.of_cost
        self._estimator, self._median, self._counts = estimator, median, counts

    @classmethod
    def of(cls, estimator: Estimator, median: Median, estimate: Estimate) -> Blend | None:
        """The blend of an estimate, if it saves work."""
        work = np.cumsum(estimate.samples * median.models.pair_work)
        variances = [term.gradient_variance for term in estimate.terms]
        kept = max(1, int(np.sum(work <= _WANTED_SHARE * work[-1])))
        # A term whose noise is not small does not behave like the median problem's difference.
        while kept < len(work) and variances[kept] > variances[0] / 4:
            kept += 1
        if work[kept - 1] > _LARGEST_SHARE * work[-1]:
            return None
        return cls(estimator, median, estimate.samples[:kept])

    def evaluate(self, level: int, control: Array) -> Value:
        """The value on the finest level."""
        coarse = self.models.controls(level, control)[len(self._counts) - 1]
        return self._completed(control, self._estimator.value(coarse, self._counts))

    def at(self, estimate: Estimate) -> Value:
        """The value at the control of the estimate, from its sums if they apply."""
        if not self.models.risk.neutral:  # Fewer levels have another threshold.
            return self.evaluate(estimate.level, estimate.control)
        coarse = self.models.controls(estimate.level, estimate.control)[len(self._counts) - 1]
        return self._completed(
            estimate.control, self._estimator.total(estimate.sums, coarse, len(self._counts) - 1)
        )

    def restricted(self, value: Value) -> None:
        """A blend has no coarser problem."""

    def _completed(self, control: Array, sampled: Value) -> Value:
        top = self.models.top
        coarse, fine = (
            self._median.evaluate(sampled.level, sampled.control),
            self._median.evaluate(top, control),
        )
        gradient = sampled.gradient - coarse.gradient
        for space in self.models.spaces[sampled.level + 1 :]:
            gradient = space.prolong(gradient)
        return Value(top, control, fine.cost + sampled.cost - coarse.cost, fine.gradient + gradient)
