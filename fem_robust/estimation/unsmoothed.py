"""The reported statistics of a quantity: its risk measure, probability and quantiles, without smoothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.allocation import TRUSTED_REPLICATES
from fem_robust.estimation.estimate import ConstraintEstimate
from fem_robust.estimation.fitting import Distribution, FittedMeasure, level_offsets
from fem_robust.estimation.sweeps import replicate_sums
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.estimation.sweeps.replicate_sums import (
    ReplicateSums,
    coarsest_of,
    rows_of,
    squared_error,
    student_factor,
)
from fem_robust.estimation.sweeps.simulator import distance_beyond
from fem_robust.estimation.tails import UNRELIABLE_SHAPE, pareto_shape
from fem_robust.protocol.constraints import Constraint
from fem_robust.protocol.risk_measures import Quantile, Risk, quantiles, smooth_quantile, smooth_step

# The probabilities at which a distribution is reported.
PERCENTILES = np.arange(1, 100) / 100
# Smoothing widths in standard deviations: one that is as good as none, and the bandwidth of a kernel density.
_NEGLIGIBLE_WIDTH, _DENSITY_WIDTH = 1e-9, 0.5
# With so many samples, a bias of 5% of the level differences is small beside the error.
_SAMPLES_FOR_FULL_WIDTH = 1024
# A value that lies on a limit, as a boundary value may, misses it by less than this fraction.
_ROUNDING = 1e-12
# If all replicates count the same events among n samples, so many more or fewer are as likely as two errors
# allow: no event at all bounds a probability by 3 / n, with 95% confidence.
UNSEEN = 1.5


class Unsmoothed:
    """The multilevel samples of one quantity. With `name="values"`, maxima in them are smoothed after all.

    `scale` is given if samples were shifted to this quantity's tail; see `Distribution`.
    """

    def __init__(
        self,
        sums: ReplicateSums,
        design: Design,
        counts: Sequence[int],
        name: str = "unsmoothed",
        scale: float | None = None,
    ) -> None:
        self._sums = {("values", *key[1:]): table for key, table in sums.items() if key[0] == name}
        self._design, self._counts, self._coarsest = design, counts, coarsest_of(counts)
        self._shifts, self._scale = 0 if scale is None else design.shifts, scale
        self._offsets = level_offsets(self._sums, counts, "values", self._shifts)
        self._samples = Distribution.of(self._sums, self._offsets, scale=scale or 0.0)

    def percentiles(self) -> Array:
        """The quantiles at `PERCENTILES`."""
        return quantiles(self._samples.values, self._samples.weights, PERCENTILES)

    def measure(self, risk: Risk, width: float = _NEGLIGIBLE_WIDTH) -> ConstraintEstimate:
        """The risk measure of the quantity, with tails smoothed by `width` standard deviations."""
        fits = [FittedMeasure.to(self._samples, measure, width) for measure in risk.cost_measures]

        def influence(values: Array, on_coarsest: bool = False) -> Array:
            return np.sum([values, *(fitted.contributions(values, False)[0] for fitted in fits)], axis=0)

        value = float(self._samples.weights @ influence(self._samples.values))
        return ConstraintEstimate(value, value, 1.0, self._samples.moments()[1], self._variances(influence))

    def chance(self, constraint: Constraint) -> ConstraintEstimate:
        """The probability of lying within the limits, and the quantile of the distance beyond them."""
        assert constraint.probability is not None
        beyond, wanted = self.beyond(constraint), constraint.probability
        samples = beyond._samples
        quantile = float(quantiles(samples.values, samples.weights, np.array([wanted]))[0])
        width = beyond._width(quantile)
        if width and samples.coarsest_count < len(samples.values):
            is_coarsest = np.arange(len(samples.values)) < samples.coarsest_count
            widths = width * np.where(is_coarsest, _NEGLIGIBLE_WIDTH, 1)
            quantile = smooth_quantile(samples.values, samples.weights, wanted, widths)
        density = 0.0
        if bandwidth := width or _DENSITY_WIDTH * samples.moments()[1]:
            measure = Quantile(wanted, atoms=self._design.exact)
            density = cast(Quantile, measure.rounded(bandwidth, samples.values, samples.weights)[0]).density
        failure, variances = beyond.exceedance(0.0)
        at_quantile = beyond.exceedance(quantile)[1] / np.maximum(1, self._counts)
        return ConstraintEstimate(
            *(1 - failure, quantile, -density, samples.moments()[1], variances),
            active_error=float(np.sqrt(at_quantile.sum())),
            weight_shape=beyond.weight_shape(quantile),
        )

    def beyond(self, limits: Constraint, sign: int = 1) -> Unsmoothed:
        """The samples of the distance beyond some limits, times a `sign`."""
        sums, offsets = {}, level_offsets(self._sums, self._counts, "values")
        for key, table in self._sums.items():
            # Only an offset of Q itself corrects both sides of a band.
            values = table[:, 0] + offsets[key[2]]
            distances = distance_beyond(limits, values)
            distances[np.abs(distances) <= _ROUNDING * np.abs(values)] = 0
            sums[key] = np.column_stack([sign * distances, table[:, 1]])
        return Unsmoothed(sums, self._design, self._counts, "values", self._scale)

    def exceedance(self, limit: float) -> tuple[float, Array]:
        """P(Q > limit), and the variances of its terms.

        The indicator is exact on the coarsest level. In the level differences it is smoothed, which makes
        their variance quadratic in Q_l - Q_(l-1) (Giles, Nagapetyan and Ritter, 2015).
        """
        samples = self._samples
        width = self._width(limit)

        def indicator(values: Array, on_coarsest: bool) -> Array:
            return (
                (values > limit).astype(float)
                if on_coarsest or not width
                else smooth_step(values - limit, width)[0]
            )

        parts = np.split(samples.values, [samples.coarsest_count])
        value = samples.weights @ np.concatenate([indicator(parts[0], True), indicator(parts[1], False)])
        replicates = max(TRUSTED_REPLICATES, self._design.replicate_count(samples.coarsest_count))
        variances = student_factor(replicates) ** 2 * self._variances(indicator)
        if not self._design.exact and samples.moments()[1]:
            variances = np.maximum(variances, self._least_variances(limit, width))
        # The variance of a Pareto tail of shape k grows as 1 / (1 - 2k), mostly by weights not yet drawn.
        return float(np.clip(value, 0, 1)), variances / (
            1 - 2 * np.clip(self.weight_shape(limit), 0, UNRELIABLE_SHAPE)
        )

    def _width(self, limit: float) -> float:
        """The smoothing at a limit. Its bias ~ width^2 falls with the samples as their error does."""
        shrinkage = min(1, (_SAMPLES_FOR_FULL_WIDTH / self._samples.coarsest_count) ** 0.25)
        return 0.0 if self._design.exact else shrinkage * self._samples.reach(limit)

    def _least_variances(self, limit: float, width: float) -> Array:
        """What the terms of `exceedance` must be taken to vary, even if their samples show less."""
        coarsest, samples = self._coarsest, self._samples
        count = samples.coarsest_count
        excess, weights = samples.values[:count] - limit, count * samples.weights[:count]
        variances = np.zeros(len(self._counts))
        variances[coarsest] = (UNSEEN * weights[np.abs(excess).argmin()]) ** 2 / count
        # A few pairs may all miss the limit. Their differences still tell what a pair near it would add.
        mean_square = np.mean((weights * smooth_step(excess, width)[1]) ** 2) if width else 0.0
        for term in range(coarsest + 1, len(self._counts)):
            fine, coarse = (self._sums["values", term, i][:, 0] + self._offsets[i] for i in (term, term - 1))
            near = np.argsort(-fine - coarse)[: len(fine) // (1 + self._shifts)]
            # The part of a difference that follows Q is the same for all pairs near the limit.
            trend = np.vander((fine + coarse)[near] / 2 - limit, 2 if len(near) > 2 else 1)
            changes = (fine - coarse)[near]
            changes = np.abs(changes - trend @ np.linalg.lstsq(trend, changes)[0])
            variances[term] = mean_square * np.mean(changes * np.minimum(changes, width))
        return variances

    def is_seen(self, limit: float) -> bool:
        """Whether any sample lies beyond a limit."""
        return bool((self._samples.values > limit).any())

    def weight_shape(self, limit: float) -> float:
        """The Pareto shape of the weights beyond a limit, or 0 if they hide no larger ones.

        No weight exceeds that of an unshifted sample, so one of that order ends their tail.
        """
        count = self._samples.coarsest_count
        weights = self._samples.weights[:count]
        failing = weights[self._samples.values[:count] > limit]
        return pareto_shape(failing) if self._shifts and failing.max(initial=0) < weights.mean() / 10 else 0.0

    def _variances(self, influence: Callable[[Array, bool], Array]) -> Array:
        """For each term, its count times the squared standard error of the influence function's mean."""
        variances = np.zeros(len(self._counts))
        for term in range(self._coarsest, len(self._counts)):
            count, deviation = self._counts[term], np.zeros(1)
            replicates = np.arange(count) // self._design.block_size % self._design.replicates
            for member in range(max(self._coarsest, term - 1), term + 1):
                values, weights = self._sums["values", term, member].T
                influences = influence(values + self._offsets[member], term == self._coarsest)
                table = rows_of(replicates, weights, influences)[1]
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
