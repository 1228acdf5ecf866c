"""The multilevel estimator of the objective and of its exact gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation import allocation
from fem_robust.estimation.estimate import Estimate, Term, Value
from fem_robust.estimation.group_sums import GroupSums, deviations, mean, members, merge, squared_error
from fem_robust.estimation.median import Median
from fem_robust.estimation.risk_weights import RiskWeights
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.statistics import ObjectiveStatistic, octave_count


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
        return self.total(sums, control, len(counts) - 1)

    def total(self, sums: GroupSums, control: Array, level: int) -> Value:
        """The objective of `level` from the terms up to it, read from the sums of this or a finer level."""
        return self._combine(control, sums, level, lambda key: sums["groups", *key])

    def prefix(self, sums: GroupSums, control: Array, counts: Sequence[int]) -> Value:
        """`value`, read from the sums of a finer level. Each count is a power of two, or all samples."""
        rows = [octave_count(self.samples.design, count) for count in counts]
        return self._combine(
            control, sums, len(counts) - 1, lambda key: sums["octaves", *key][: rows[key[0]]]
        )

    def estimate(
        self,
        control: Array,
        rmse: Callable[[Estimate], float],
        *,
        boost: float = 1.0,
        of_cost: bool = False,
        announce: Callable[[float], None] = lambda work: None,
    ) -> Estimate:
        """Add samples, from the warm-up on, until the gradient's standard error is small enough.

        Args:
            control: On the finest level.
            rmse: Gives the wanted error for the estimate so far.
            boost: Multiplies the warm-up samples.
            of_cost: Aim at the cost's error instead.
            announce: Told the work that the samples will probably take in all.
        """
        models, design = self.models, self.samples.design
        controls = models.controls(models.top, control)
        counts = allocation.warm_up(design, models.pair_work, boost * max(1, min(8, 0.2 / models.risk.tail)))
        if models.risk.tail < 1:
            counts[:2] = [max(count, design.round_up(32 / models.risk.tail)) for count in counts[:2]]
        done, sums, rounds, plans = [0] * len(counts), GroupSums(), [], []
        while True:
            risk_weights = self._risk_weights(controls, counts)
            if risk_weights is not None:  # New thresholds change what every sample contributes.
                done, sums = [0] * len(counts), {}
            statistic = ObjectiveStatistic(
                self.samples, counts, risk_weights, states=models.simulator.has_states
            )
            sums = merge(sums, self.samples.sweep(controls, done, counts, statistic))
            rounds.append(tuple(self._term(sums, level, count) for level, count in enumerate(counts)))
            variances = allocation.variances(rounds, design, models.risk.tail)
            errors = np.sqrt((variances / counts).sum(axis=1)).tolist()
            value = self.total(sums, control, models.top)
            estimate = Estimate(
                value.level, control, value.cost, value.gradient, rounds[-1], *errors, sums=sums
            )
            aim, target = 0 if of_cost else 1, rmse(estimate)
            if errors[aim] <= target:
                threshold = None if risk_weights is None else risk_weights.value_at_risk
                return replace(estimate, moments=self._moments(sums), threshold=threshold)
            # Aiming a little low saves a last round for a handful of samples.
            margin = 0.9 if models.risk.state_weight else 0.98
            wanted = allocation.optimal_counts(variances[aim], models.pair_work, counts, margin * target)
            plans.append((float(counts @ models.pair_work), float(wanted @ models.pair_work)))
            announce(allocation.expected_work(plans, design))
            # The levels approach their goals in step, since those move as Sobol points lower the variances.
            wanted *= min(1.0, design.growth / np.max(wanted / counts))
            done, counts = (
                counts,
                [design.round_up(max(n, old)) for n, old in zip(wanted, counts, strict=True)],
            )

    def _risk_weights(self, controls: list[Array], counts: Sequence[int]) -> RiskWeights | None:
        return None if self.models.risk.neutral else RiskWeights(self.samples, controls, counts, self.offsets)

    def _combine(
        self, control: Array, sums: GroupSums, level: int, rows: Callable[[tuple[int, int]], Array]
    ) -> Value:
        """The telescoping sum. Each level's derivatives are added up before their one Riesz map."""
        spaces = self.models.spaces
        means = [np.zeros(space.size + 1) for space in spaces[: level + 1]]
        for term, member in members(level + 1):
            means[member] += (1 if member == term else -1) * mean(rows((term, member)))
        gradient = spaces[0].riesz(means[0][:-1])
        for space, own in zip(spaces[1:], means[1:], strict=False):
            gradient = space.prolong(gradient) + space.riesz(own[:-1])
        penalty, penalty_gradient = self.models.penalty(level, control)
        cost = float(sum(own[-1] for own in means)) + penalty
        return Value(level, control, cost, gradient + penalty_gradient, sums=sums)

    def _term(self, sums: GroupSums, level: int, count: int) -> Term:
        space = self.models.spaces[level]

        def member(index: int) -> tuple[Array, Array]:
            """The mean, followed by each group's deviation from it: of the cost, and of the gradient."""
            table = sums["groups", level, index]
            rows = np.vstack([mean(table), deviations(table)])
            return rows[:, -1], self.models.spaces[index].riesz(rows[:, :-1])

        costs, gradients = member(level)
        if level:
            coarse = member(level - 1)
            costs, gradients = costs - coarse[0], gradients - space.prolong(coarse[1])
        spread, groups = gradients[1:] - self._threshold_shifts(sums, level), len(costs) - 1
        cost_variance = count * squared_error(float(costs[1:] @ costs[1:]), groups)
        gradient_variance = count * squared_error(space.inner(spread, spread), groups)
        return Term(count, groups, float(costs[0]), gradients[0].copy(), cost_variance, gradient_variance)

    def _threshold_shifts(self, sums: GroupSums, level: int) -> Array | float:
        """The part of each group's gradient that the thresholds take back as they adapt to the samples.

        To first order it is the group's surplus of slope times the mean gradient at the threshold.
        """
        if ("pivots", 0, 0) not in sums:
            return 0.0
        pivots, spaces = sums["pivots", 0, 0], self.models.spaces
        gradients = spaces[0].riesz(pivots[:, :-1] / np.maximum(pivots[:, -1:], np.finfo(float).tiny))
        for space in spaces[1 : level + 1]:
            gradients = space.prolong(gradients)
        coarse = deviations(sums["slopes", level, level - 1]) if level else 0.0
        return (deviations(sums["slopes", level, level]) - coarse) @ gradients

    def _moments(self, sums: GroupSums) -> tuple[Array, Array] | None:
        """The mean and the variance of the state, each as a telescoping sum."""
        if not self.models.simulator.has_states:
            return None

        def moments(term: int, member: int) -> Array:
            table = sums["states", term, member]
            centre, noise = mean(table), squared_error((deviations(table) ** 2).sum(axis=0), len(table))
            return np.column_stack([centre, mean(sums["squares", term, member]) - centre**2 + noise])

        total = moments(0, 0)
        for level in range(1, self.models.top + 1):
            corrected = total - moments(level, level - 1)
            total = self.models.simulator.prolong_states(level, corrected) + moments(level, level)
        return total[:, 0].copy(), np.maximum(total[:, 1], 0)
