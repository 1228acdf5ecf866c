"""A risk measure min_t t + E[v(Q - t)] with the regret v, fitted to multilevel samples of a quantity Q."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, coarsest_of
from fem_robust.protocol.risk_measures import CostRisk, quantiles

# Samples that differ by less than this fraction of their size count as equal.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Distribution:
    """The samples of a quantity on all levels, coarsest first, with their signed weights in the sum.

    Attributes:
        scale: If not 0, it replaces the standard deviation as the unit of smoothing widths.
    """

    values: Array
    weights: Array
    coarsest_count: int
    scale: float = 0.0

    @classmethod
    def of(
        cls, sums: ReplicateSums, offsets: Array, name: str = "values", scale: float = 0.0
    ) -> Distribution:
        """Read the tables called `name`, and add its level's offset to each value."""
        values, weights = [], []
        for (kind, term, member), table in sums.items():
            if kind == name:
                values.append(table[:, 0] + offsets[member])
                weights.append(table[:, 1] * ((1 if member == term else -1) / table[:, 1].sum()))
        return cls(np.concatenate(values), np.concatenate(weights), len(values[0]), scale)

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the coarsest term, which is an ordinary average."""
        values, weights = self.values[: self.coarsest_count], self.weights[: self.coarsest_count]
        mean = float(weights @ values)
        deviation = math.sqrt(weights @ (values - mean) ** 2)
        return mean, deviation if deviation > _ROUNDING * abs(mean) else 0.0

    def reach(self, limit: float) -> float:
        """Half the way from `limit` to where the rarer side of the coarsest term is four times as likely.

        A kernel of that width holds little more probability than the tail does, whatever the law.
        """
        values, weights = self.values[: self.coarsest_count], self.weights[: self.coarsest_count]
        above = float(weights @ (values > limit))
        below = 1 - min(4 * above, 0.75) if above < 0.5 else min(4 * (1 - above), 0.75)
        return abs(limit - float(quantiles(values, weights, np.array([below]))[0])) / 2

    def tail_scale(self, tail: float) -> float:
        """A `scale` that suits an upper tail. For a normal law it is 2.8 / beta standard deviations."""
        values, weights = self.values[: self.coarsest_count], self.weights[: self.coarsest_count]
        return 4 * self.reach(quantiles(values, weights, np.array([1 - tail]))[0])


@dataclass(frozen=True)
class FittedMeasure:
    """A risk measure with a fixed smoothing, and its optimal threshold t.

    Attributes:
        measure: `None` if the samples are all equal, so that any measure is their mean.
        mean, width_slope: The smoothing width is proportional to the standard deviation of the coarsest term.
            That adds `width_slope * (Q - mean)` to the derivative with respect to each sample Q of that term.
    """

    measure: CostRisk | None
    threshold: float
    mean: float = 0.0
    width_slope: float = 0.0

    @classmethod
    def to(cls, samples: Distribution, measure: CostRisk, width: float) -> FittedMeasure:
        """Fit a measure. If the user gave it no smoothing, it gets `width` standard deviations."""
        values, weights = samples.values, samples.weights
        if not measure.automatic:
            return cls(measure, float(measure.threshold(values, weights)))
        if samples.scale:
            return cls(*measure.rounded(width * samples.scale, values, weights))
        mean, deviation = samples.moments()
        if not deviation:
            return cls(None, mean)
        rounded, threshold = measure.rounded(width * deviation, values, weights)
        regret, slope, _ = rounded.regret(values - threshold)
        # The measure R is 1-homogeneous in (Q, width), so dR/dlog(width) = E[v(x) - x v'(x)] at x = Q - t.
        by_log_width = float(weights @ (regret - slope * (values - threshold)))
        return cls(rounded, threshold, mean, by_log_width / deviation**2)

    def contributions(self, values: Array, on_coarsest: bool) -> tuple[Array, Array, Array]:
        """For each sample, t + v(Q - t) - Q, its derivative with respect to Q, and v''(Q - t)."""
        if self.measure is None:
            return np.zeros_like(values), np.zeros_like(values), np.ones_like(values)
        regret, slope, curvature = self.measure.regret(values - self.threshold)
        through_width = self.width_slope * (values - self.mean) if on_coarsest else 0.0
        return self.threshold + regret - values, slope - 1 + through_width, curvature


def level_offsets(sums: ReplicateSums, counts: Sequence[int], name: str, shifts: int = 0) -> Array:
    """E[Q_finest - Q_l] for each level l, which puts both members of a difference on one side of a threshold.

    With importance sampling from so many `shifts`, the mean is over the largest values: those of one mixture.
    """
    differences = np.zeros(len(counts))
    for term in range(coarsest_of(counts) + 1, len(counts)):
        (fine, weights), coarse = sums[name, term, term].T, sums[name, term, term - 1][:, 0]
        if shifts:
            weights = np.argsort(np.argsort(-fine - coarse)) < len(fine) / (1 + shifts)
        differences[term - 1] = np.average(fine - coarse, weights=weights)
    return np.cumsum(differences[::-1])[::-1]
