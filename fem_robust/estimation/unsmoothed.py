"""The reported statistics of a quantity: its risk measure, probability and quantiles, without smoothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.estimate import ConstraintEstimate
from fem_robust.estimation.fitting import Distribution, FittedMeasure
from fem_robust.estimation.sweeps import replicate_sums
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, coarsest_of, rows_of, squared_error
from fem_robust.estimation.sweeps.simulator import distance_beyond
from fem_robust.protocol.constraints import Constraint
from fem_robust.protocol.risk_measures import Quantile, Risk, quantiles

# The probabilities at which a distribution is reported.
PERCENTILES = np.arange(1, 100) / 100
# Smoothing widths in standard deviations: one that is as good as none, and the bandwidth of a kernel density.
_NEGLIGIBLE_WIDTH, _DENSITY_WIDTH = 1e-9, 0.5
# A value that lies on a limit, as a boundary value may, misses it by less than this fraction.
_ROUNDING = 1e-12


class Unsmoothed:
    """The multilevel samples of one quantity. With `name="values"`, maxima in them are smoothed after all."""

    def __init__(
        self, sums: ReplicateSums, design: Design, counts: Sequence[int], name: str = "unsmoothed"
    ) -> None:
        self._tables = {key[1:]: table for key, table in sums.items() if key[0] == name}
        self._design, self._counts, self._coarsest = design, counts, coarsest_of(counts)
        # Adding E[Q_finest - Q_l] to level l puts both members of a difference on one side of a threshold.
        finer_levels = range(self._coarsest + 1, len(counts))
        differences = [self._mean(level, level) - self._mean(level, level - 1) for level in finer_levels]
        self._offsets = np.cumsum([0.0, *differences[::-1], *[0.0] * self._coarsest])[::-1]
        self._samples = Distribution.of(sums, self._offsets, name)

    def _mean(self, term: int, member: int) -> float:
        values, weights = self._tables[term, member].T
        return float(np.average(values, weights=weights))

    def percentiles(self) -> Array:
        """The quantiles at `PERCENTILES`."""
        return quantiles(self._samples.values, self._samples.weights, PERCENTILES)

    def measure(self, risk: Risk, width: float = _NEGLIGIBLE_WIDTH) -> ConstraintEstimate:
        """The risk measure of the quantity, with tails smoothed by `width` standard deviations."""
        fits = [FittedMeasure.to(self._samples, measure, width) for measure in risk.cost_measures]

        def influence(values: Array) -> Array:
            return np.sum([values, *(fitted.contributions(values, False)[0] for fitted in fits)], axis=0)

        value = float(self._samples.weights @ influence(self._samples.values))
        return ConstraintEstimate(value, value, 1.0, self._samples.moments()[1], self._variances(influence))

    def chance(self, constraint: Constraint) -> ConstraintEstimate:
        """The probability of lying within the limits."""
        assert constraint.probability is not None
        beyond = replace(self._samples, values=distance_beyond(constraint, self._samples.values))
        quantile = float(quantiles(beyond.values, beyond.weights, np.array([constraint.probability]))[0])
        probability = float(np.clip(beyond.weights @ within(constraint, self._samples.values), 0, 1))
        measure = Quantile(constraint.probability, atoms=self._design.exact)
        smooth = FittedMeasure.to(beyond, measure, _DENSITY_WIDTH).measure
        density = smooth.density if isinstance(smooth, Quantile) else 0.0
        variances = self._variances(lambda values: within(constraint, values))
        if not self._design.exact:
            # A term's variance is about the probability that its two members straddle a limit. Few samples
            # may show no such pair, so it is at least density * E|fine - coarse| / 2, less if failures are
            # rarer than the constraint allows.
            failure_ratio = np.clip((1 - probability) / (1 - constraint.probability), 0, 1)
            for term in range(self._coarsest + 1, len(self._counts)):
                fine = self._tables[term, term][:, 0] + self._offsets[term]
                coarse = self._tables[term, term - 1][:, 0] + self._offsets[term - 1]
                expected = failure_ratio * density * np.abs(fine - coarse).mean() / 2
                variances[term] = max(variances[term], expected)
        return ConstraintEstimate(probability, quantile, -density, beyond.moments()[1], variances)

    def _variances(self, influence: Callable[[Array], Array]) -> Array:
        """For each term, its count times the squared standard error of the influence function's mean."""
        variances = np.zeros(len(self._counts))
        for term in range(self._coarsest, len(self._counts)):
            count, deviation = self._counts[term], np.zeros(1)
            replicates = np.arange(count) // self._design.block_size % self._design.replicates
            for member in range(max(self._coarsest, term - 1), term + 1):
                values, weights = self._tables[term, member].T
                table = rows_of(replicates, weights, influence(values + self._offsets[member]))[1]
                deviation = deviation + (1 if member == term else -1) * replicate_sums.deviations(table)[:, 0]
            variances[term] = count * squared_error(float(deviation @ deviation), len(deviation))
        return variances


def within(constraint: Constraint, values: Array) -> Array:
    """1 for each value within the limits, and otherwise 0."""
    return np.where(distance_beyond(constraint, values) <= _ROUNDING * np.abs(values), 1.0, 0.0)


def deterministic_estimate(constraint: Constraint, unsmoothed: float) -> ConstraintEstimate:
    """The estimate of a constraint whose quantity is the same in every realization."""
    if constraint.probability is None:
        return ConstraintEstimate(unsmoothed, unsmoothed)
    distance = float(distance_beyond(constraint, np.array(unsmoothed)))
    return ConstraintEstimate(float(within(constraint, np.array(unsmoothed))), distance, 0.0)
