"""The multilevel estimator of the objective and of its exact gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.estimate import Estimate, Luck, Term, Value
from fem_robust.estimation.median import Median
from fem_robust.estimation.risk_weights import RiskWeights
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sampling_plan import Budget, SamplingPlan
from fem_robust.estimation.statistics import ObjectiveStatistic, octave_count
from fem_robust.estimation.sweeps.group_sums import (
    GroupSums,
    base_of,
    deviations,
    mean,
    members,
    merge,
    squared_error,
)

# The lowest cost of this many samples is near the first per cent of all.
_LUCKIEST_OF = 128


class Estimator:
    """Estimates from one sample set.

    Args:
        samples: The sample set.
        offsets: See `RiskWeights`. They matter only to measures of the cost.
    """

    def __init__(self, samples: SampleSet, offsets: Array | None = None) -> None:
        self.samples, self.models = samples, samples.models
        self.offsets = np.zeros(self.models.top + 1) if offsets is None else offsets

    @classmethod
    def around(cls, control: Array, median: Median, sampling: str, key: tuple[int, ...]) -> Estimator:
        """An estimator on new samples, for use near `control`."""
        offsets = median.offsets(control) if median.models.risk.of_cost else None
        return cls(SampleSet(median.models, sampling, key), offsets)

    def value(self, control: Array, counts: Sequence[int], *, grouped: bool = False) -> Value:
        """The sampled objective on level `len(counts) - 1`. Its sums keep the groups apart if asked."""
        controls = self.models.controls(len(counts) - 1, control)
        risk_weights = self._risk_weights(controls, counts)
        statistic = ObjectiveStatistic(self.samples, counts, risk_weights, grouped=grouped)
        sums = self.samples.sweep(controls, [0] * len(counts), counts, statistic)
        return self._total(sums, control, counts)

    def _total(self, sums: GroupSums, control: Array, counts: Sequence[int]) -> Value:
        return self._combine(control, sums, counts, lambda key: sums["groups", *key])

    def prefix(self, sums: GroupSums, control: Array, counts: Sequence[int]) -> Value:
        """`value`, read from the sums of a finer level. Each count is a power of two, or all samples."""
        rows = [octave_count(self.samples.design, count) for count in counts]
        return self._combine(control, sums, counts, lambda key: sums["octaves", *key][: rows[key[0]]])

    def estimate(
        self,
        control: Array,
        rmse: Callable[[Estimate], float],
        budget: Budget | None = None,
        *,
        of_cost: bool = False,
    ) -> Estimate:
        """Add samples, from the warm-up on, until the gradient's standard error is small enough.

        Args:
            control: On the finest level.
            rmse: Gives the wanted error for the estimate so far.
            budget: Limits on the samples.
            of_cost: Aim at the cost's error instead.
        """
        models, design = self.models, self.samples.design
        controls = models.controls(models.top, control)
        plan = SamplingPlan(design, models, Budget() if budget is None else budget)
        done, sums = [0] * len(controls), GroupSums()
        while True:
            counts = plan.counts
            risk_weights = self._risk_weights(controls, counts)
            if risk_weights is not None:  # New thresholds change what every sample contributes.
                done, sums = [0] * len(counts), {}
            states = models.simulator.has_states
            statistic = ObjectiveStatistic(self.samples, counts, risk_weights, states=states, costs=True)
            sums = merge(sums, self.samples.sweep(controls, done, counts, statistic))
            terms, spreads = zip(
                *(self._term(sums, level, counts) for level in range(len(counts))), strict=True
            )
            cost_error, gradient_error = plan.errors(terms)
            value, base = self._total(sums, control, counts), base_of(counts)
            lowest = float(sums["costs", base, base][:_LUCKIEST_OF, 0].min())
            estimate = Estimate(
                *(value.level, control, value.cost, value.gradient, terms, cost_error, gradient_error),
                moments=self._moments(sums, base),
                threshold=None if risk_weights is None else risk_weights.value_at_risk,
                luck=Luck(terms[base].cost - self.offsets[base], lowest),
                spreads=spreads[base:],
                sums=sums,
            )
            if not plan.grow(rmse(estimate), of_cost):
                return estimate
            done = counts

    def _risk_weights(self, controls: list[Array], counts: Sequence[int]) -> RiskWeights | None:
        return None if self.models.risk.neutral else RiskWeights(self.samples, controls, counts, self.offsets)

    def _combine(
        self, control: Array, sums: GroupSums, counts: Sequence[int], rows: Callable[[tuple[int, int]], Array]
    ) -> Value:
        """The telescoping sum. Each level's derivatives are added up before their one Riesz map."""
        spaces, level = self.models.spaces, len(counts) - 1
        means = [np.zeros(space.size + 1) for space in spaces[: level + 1]]
        for term, member in members(counts):
            means[member] += (1 if member == term else -1) * mean(rows((term, member)))
        gradient = spaces[0].riesz(means[0][:-1])
        for space, own in zip(spaces[1:], means[1:], strict=False):
            gradient = space.prolong(gradient) + space.riesz(own[:-1])
        penalty, penalty_gradient = self.models.penalty(level, control)
        cost = float(sum(own[-1] for own in means)) + penalty
        return Value(level, control, cost, gradient + penalty_gradient, sums=sums)

    def _term(self, sums: GroupSums, level: int, counts: Sequence[int]) -> tuple[Term, Array]:
        """One term of the sum, and the spread of its groups' gradients."""
        space, count, base = self.models.spaces[level], counts[level], base_of(counts)
        if level < base:
            return Term(0, 0, 0.0, np.zeros(space.size), 0.0, 0.0), np.empty((0, space.size))

        def member(index: int) -> tuple[Array, Array]:
            """The mean, followed by each group's deviation from it: of the cost, and of the gradient."""
            table = sums["groups", level, index]
            rows = np.vstack([mean(table), deviations(table)])
            return rows[:, -1], self.models.spaces[index].riesz(rows[:, :-1])

        def variance(square_sum: float) -> float:
            return count * squared_error(square_sum, len(costs) - 1)

        costs, gradients = member(level)
        alone = variance(space.inner(gradients[1:], gradients[1:]))
        if level > base:
            coarse = member(level - 1)
            costs, gradients = costs - coarse[0], gradients - space.prolong(coarse[1])
        spread = gradients[1:] - self._threshold_shifts(sums, level, base)
        variances = variance(float(costs[1:] @ costs[1:])), variance(space.inner(spread, spread)), alone
        return Term(count, len(costs) - 1, float(costs[0]), gradients[0].copy(), *variances), spread

    def _threshold_shifts(self, sums: GroupSums, level: int, base: int) -> Array | float:
        """The part of each group's gradient that the thresholds take back as they adapt to the samples.

        To first order it is the group's surplus of slope times the mean gradient at the threshold.
        """
        if ("pivots", base, base) not in sums:
            return 0.0
        pivots, spaces = sums["pivots", base, base], self.models.spaces
        gradients = spaces[base].riesz(pivots[:, :-1] / np.maximum(pivots[:, -1:], np.finfo(float).tiny))
        for space in spaces[base + 1 : level + 1]:
            gradients = space.prolong(gradients)
        coarse = deviations(sums["slopes", level, level - 1]) if level > base else 0.0
        return (deviations(sums["slopes", level, level]) - coarse) @ gradients

    def _moments(self, sums: GroupSums, base: int) -> tuple[Array, Array] | None:
        """The mean and the variance of the state, each as a telescoping sum."""
        if not self.models.simulator.has_states:
            return None

        def moments(term: int, member: int) -> Array:
            table = sums["states", term, member]
            centre, noise = mean(table), squared_error((deviations(table) ** 2).sum(axis=0), len(table))
            return np.column_stack([centre, mean(sums["squares", term, member]) - centre**2 + noise])

        total = moments(base, base)
        for level in range(base + 1, self.models.top + 1):
            corrected = total - moments(level, level - 1)
            total = self.models.simulator.prolong_states(level, corrected) + moments(level, level)
        return total[:, 0].copy(), np.maximum(total[:, 1], 0)
