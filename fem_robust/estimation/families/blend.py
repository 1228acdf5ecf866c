"""A cheap stand-in for a sampled objective: some of its samples, and the median problem for fine terms."""

from __future__ import annotations

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.estimate import Constraints, Estimate, Value
from fem_robust.estimation.families.nested import Nested
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator

# A blend keeps the geometric mean of a level's samples and these, on the base and above it. Its share
# of the work then falls as the samples grow, and so does the error of its curvature.
_FEWEST = (32, 8)
# The share of a gradient's work that the terms kept should take, and the share beyond which it does not pay.
_WANTED_WORK, _MOST_WORK = 0.3, 0.6


class Blend:
    """Some samples of the terms up to some level, plus the median problem's difference from there on.

    A cycle needs all its samples for the gradient at its start, but far fewer for the curvature. That of
    the costly fine terms is nearly the median problem's. A correction term makes up for the rest.

    Attributes:
        quadratic: Whether it is quadratic in the control.
    """

    def __init__(self, sampled: Nested, median: Median) -> None:
        self.models, self.quadratic, self.bottom = median.models, sampled.quadratic, sampled.bottom
        self._sampled, self._median, self._last = sampled, median, len(sampled.counts) - 1

    @classmethod
    def of(
        cls, estimator: Estimator, median: Median, estimate: Estimate, fraction: float, thinning: float
    ) -> Blend | None:
        """The blend of an estimate, if it saves work.

        `fraction` is that of MG/OPT. `thinning` divides the samples, for a method that takes many steps.
        """
        models, design, base = median.models, estimator.samples.design, estimate.base

        def kept_of(level: int, count: int) -> int:
            fewest = _FEWEST[level > base] / models.tail
            return min(count, design.prefix(max(fewest, np.sqrt(count * fewest) / thinning)))

        counts = [kept_of(level, count) for level, count in enumerate(estimate.samples)]
        shares = np.cumsum(counts * models.sample_work(base)) / models.work(estimate.samples)
        weights = estimator.weighting.weights(len(counts))
        variances = [term.gradient_variance for term in estimate.terms] * weights**2
        kept = max(base + 1, int(np.sum(shares <= _WANTED_WORK)))
        # A term whose noise is not small does not behave like the median problem's difference.
        while kept < len(counts) and variances[kept] > variances[base] / 4:
            kept += 1
        if models.simulator.bands:  # The median's distance beyond two limits has a kink between them.
            kept = len(counts)
        if shares[kept - 1] > _MOST_WORK:
            return None
        return cls(Nested(estimator, counts[:kept], fraction), median)

    def evaluate(self, level: int, control: Array) -> Value:
        """The objective of MG/OPT's `level`."""
        if level <= self._last:
            return self._sampled.evaluate(level, control)
        coarse = self.models.controls(level, control)[self._last]
        self._median.evaluate_meanwhile(level, control)
        return self._completed(level, control, self._sampled.evaluate(self._last, coarse))

    def at(self, estimate: Estimate) -> Value:
        """The value at the control of the estimate, from its sums if they apply."""
        if not self.models.neutral:  # Fewer samples have another threshold.
            return self.evaluate(estimate.level, estimate.control)
        coarse = self.models.controls(estimate.level, estimate.control)[self._last]
        sampled = self._sampled.estimator.prefix(estimate.sums, coarse, self._sampled.counts[-1])
        return self._completed(estimate.level, estimate.control, sampled)

    def restricted(self, value: Value) -> Value | None:
        """See `Nested`."""
        return self._sampled.restricted(value) if value.level <= self._last else None

    def _completed(self, level: int, control: Array, sampled: Value) -> Value:
        if level == sampled.level:
            return sampled
        coarse, fine = (
            self._median.evaluate(sampled.level, sampled.control),
            self._median.evaluate(level, control),
        )
        correction = _rows(sampled) - _rows(coarse)
        for space in self.models.spaces[sampled.level + 1 : level + 1]:
            correction = space.prolong(correction)
        gradients = _rows(fine) + correction
        values = fine.constraints.values + (sampled.constraints.values - coarse.constraints.values)
        cost = fine.cost + (sampled.cost - coarse.cost)
        return Value(level, control, cost, gradients[0], constraints=Constraints(values, gradients[1:]))


def _rows(value: Value) -> Array:
    """The gradient of the cost, and below it those of the constraints."""
    return np.array([value.gradient, *value.constraints.gradients])
