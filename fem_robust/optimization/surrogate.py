"""The surrogate: a cheap model of a round's multilevel sum, with nearly the same Hessian."""

import math

from fem_robust.arrays import Array
from fem_robust.estimation.estimate import Estimate, Value
from fem_robust.estimation.median import MedianProblem
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.sweeps.simulator import Simulator
from fem_robust.protocol.risk_measures import CVaR, Risk


class Surrogate:
    """S(u) = the average of the first `count` samples on `level` + M_finest(u) - M_level(u).

    M_l is the median problem on level l. `count` is the block size times 2^k, as a sweep keeps those sums.
    If `convex`, the average takes the measures of `_convex_risks`.
    """

    def __init__(
        self, estimator: Estimator, median: MedianProblem, level: int, count: int, convex: bool = False
    ) -> None:
        self.models = median.models
        self.quadratic = median.quadratic and not median.models.risks[0].cost_measures
        self._estimator, self._median, self._sample_level = estimator, median, level
        self._counts = [0] * level + [count]
        self._risks = _convex_risks(self.models.simulator) if convex else self.models.risks

    def work(self, level: int) -> float:
        median_work = self._median.work(level) if level > self._sample_level else 0
        return self.models.work(self._counts) + median_work

    def evaluate(self, level: int, control: Array) -> Value:
        """S at a control of the finest level."""
        if level > self._sample_level:
            self._median.prefetch(level, control)
        sampled = self._estimator.value(self._restricted(control), self._counts, risks=self._risks)
        return self._add_median_difference(control, sampled)

    def at(self, estimate: Estimate) -> Value:
        """S at the control of `estimate`, without solving samples again where its sums hold them."""
        control, level = estimate.control, self._sample_level
        if self._counts == estimate.samples and self._risks == self.models.risks:
            return estimate
        solved = level <= estimate.coarsest_level and self._counts[level] <= estimate.samples[level]
        if not (solved and self.models.neutral):
            return self.evaluate(estimate.level, control)
        sampled = self._estimator.prefix(estimate.sums, self._restricted(control), self._counts)
        return self._add_median_difference(control, sampled)

    def _restricted(self, control: Array) -> Array:
        return self.models.controls(self.models.top, control)[self._sample_level]

    def _add_median_difference(self, control: Array, sampled: Value) -> Value:
        if sampled.level == self.models.top:
            return sampled
        coarse = self._median.evaluate(sampled.level, sampled.control)
        fine = self._median.evaluate(self.models.top, control)
        gradients = sampled.gradients - coarse.gradients
        for space in self.models.spaces[sampled.level + 1 :]:
            gradients = space.prolong(gradients)
        return fine.with_values(fine.values + (sampled.values - coarse.values), fine.gradients + gradients)


def _convex_risks(simulator: Simulator) -> list[Risk]:
    """The risk measures, with the CVaR of the tail e p for each quantile with a thin tail p.

    The two are equal for an exponential tail. But on a few samples, the quantile's Hessian is mostly noise:
    it weighs them by the slope of the smoothing kernel, where the CVaR's weighs them by the kernel.
    """
    tails = {index: tail for index, tail in simulator.thin_tails.items() if simulator.chance_limits(index)}
    return [
        Risk((CVaR(1 - math.e * tails[index]),)) if index in tails else risk
        for index, risk in enumerate(simulator.risks)
    ]
