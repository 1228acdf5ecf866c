"""The multilevel Monte Carlo estimator of the objective, the constraints, and their exact gradients.

The *quantities* of a realization are its cost and each random constraint. A *sweep* solves a range of samples
on each level. Risk measures take two: a forward sweep for their thresholds, and then one with adjoints.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation import tails, telescoping
from fem_robust.estimation.estimate import CoarsestCosts, ConstraintEstimate, Estimate, Value
from fem_robust.estimation.fitting import Distribution, level_offsets
from fem_robust.estimation.median import MedianProblem
from fem_robust.estimation.moments import state_shapes
from fem_robust.estimation.rare.design_points import mixtures_at
from fem_robust.estimation.risk_weights import RiskWeights, fit_risks, forward_statistics
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sampling_plan import Budget, SamplingPlan
from fem_robust.estimation.statistics import ObjectiveStatistic, octave_count
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, coarsest_of, from_level, members, merge
from fem_robust.estimation.unsmoothed import Unsmoothed
from fem_robust.estimation.weighting import Weighting
from fem_robust.protocol.risk_measures import Risk

# `CoarsestCosts.lowest` is the minimum of only this many samples, so that it stays near the first percentile.
_SAMPLES_FOR_LOWEST = 128


class Estimator:
    """Estimates from one sample set.

    Args:
        offsets: Q_finest - Q_level of the median problem, as an array (quantities, levels). Risk measures add
            them to the samples, so that both members of a level difference lie on one side of a threshold.
        multipliers: The constraints' multipliers. The gradient's standard error is that of the Lagrangian.

    Attributes:
        weighting: The control-variate factors of the last estimate's gradient. Later calls of `value` use
            them too, and add a constant that makes them agree with that estimate at its control.
    """

    def __init__(
        self, samples: SampleSet, offsets: Array | None = None, multipliers: Array | None = None
    ) -> None:
        self._scales: dict[int, float] = {}
        self.samples, self.models = samples, samples.models
        simulator, levels = self.models.simulator, self.models.top + 1
        self.offsets = np.zeros((len(simulator.risks), levels)) if offsets is None else offsets
        self.weighting = Weighting.plain(levels)
        self._constants = [0.0] * len(simulator.risks)
        is_random = [name in simulator.random_constraints for name in simulator.constraints]
        multipliers = np.zeros(len(is_random)) if multipliers is None else multipliers
        self._lagrangian_weights = np.array([1.0, *itertools.compress(multipliers, is_random)])

    @classmethod
    def around(
        cls,
        control: Array,
        median: MedianProblem,
        sampling: str,
        key: tuple[int, ...],
        multipliers: Array | None = None,
    ) -> Estimator:
        """An estimator on the samples that `key` seeds, for use near `control`."""
        offsets = median.offsets(control) if any(risk.cost_measures for risk in median.models.risks) else None
        mixtures = mixtures_at(median.models, control, key)
        return cls(SampleSet(median.models, sampling, key, mixtures=mixtures), offsets, multipliers)

    def value(
        self, control: Array, counts: Sequence[int], *, by_replicate: bool = False, risks: Sequence[Risk] = ()
    ) -> Value:
        """The sampled objective on level `len(counts) - 1`, with the problem's `risks` unless given.

        Its sums keep the replicates apart if asked.
        """
        samples, controls = self.samples, self.models.controls(len(counts) - 1, control)
        starts = [0] * len(counts)
        forward = self._forward(controls, starts, counts, states=False)
        fits = fit_risks(self.models, forward, counts, self.offsets, self._scales, risks)
        statistics = [ObjectiveStatistic(samples, counts, fit, by_replicate=by_replicate) for fit in fits]
        return self._total(samples.sweep(controls, starts, counts, statistics), control, counts)

    def _forward(
        self, controls: list[Array], starts: Sequence[int], counts: Sequence[int], states: bool
    ) -> list[ReplicateSums]:
        if self.models.neutral:
            return self._no_sums()
        return self.samples.sweep(controls, starts, counts, forward_statistics(self.samples, counts, states))

    def _no_sums(self) -> list[ReplicateSums]:
        return [{} for _ in self.models.risks]

    def prefix(self, sums: list[ReplicateSums], control: Array, counts: Sequence[int]) -> Value:
        """`value` on the first `counts` samples of `sums`, with no solve. A count is 2^k blocks, or all."""
        rows = [octave_count(self.samples.design, count) for count in counts]
        prefixes = [
            {("replicates", *key): tables["octaves", *key][: rows[key[0]]] for key in members(counts)}
            for tables in sums
        ]
        return replace(self._total(prefixes, control, counts), sums=sums)

    def estimate(
        self,
        control: Array,
        rmse: Callable[[Estimate], float],
        budget: Budget | None = None,
        value_errors: Callable[[Estimate], Sequence[float]] | None = None,
        *,
        weighted: bool = False,
        choose_coarsest: Callable[[Estimate], int] = lambda estimate: 0,
    ) -> Estimate:
        """Add samples in passes until the standard errors are small enough, or the budget is spent.

        Args:
            rmse: Gives the target error of the gradient, for the estimate so far.
            value_errors: Gives the target errors of the cost and of each constraint, if they matter.
            weighted: Whether to fit a `Weighting`. Risk measures keep the plain sum in any case.
            choose_coarsest: Gives the coarsest level that is worth sampling. Coarser ones are dropped.
        """
        models, samples, budget = self.models, self.samples, budget or Budget()
        weighted = weighted and models.neutral
        controls, states = models.controls(models.top, control), models.simulator.has_states
        plan = SamplingPlan(samples.design, models, budget, weighted=weighted)
        solved, sums, forward = [0] * len(controls), self._no_sums(), self._no_sums()
        while True:
            counts = plan.counts
            forward = list(map(merge, forward, self._forward(controls, solved, counts, states)))
            self._fit_tails(forward, counts)
            fits = fit_risks(models, forward, counts, self.offsets, self._scales)
            if not models.neutral:  # New thresholds change what every sample contributes.
                solved, sums = [0] * len(counts), self._no_sums()
            statistics = [ObjectiveStatistic(samples, counts, fit, record=True) for fit in fits]
            if states and models.neutral:  # Otherwise the forward sweep has added up the states.
                statistics[0].shapes |= state_shapes(samples, counts)
            sums = list(map(merge, sums, samples.sweep(controls, solved, counts, statistics)))
            sums[0] = forward[0] | sums[0]
            estimate = self._estimate(sums, control, plan, fits[0])
            solved = counts
            if (coarsest := choose_coarsest(estimate)) > estimate.coarsest_level:
                min_counts = list(map(max, itertools.zip_longest(counts, budget.min_counts, fillvalue=0)))
                shortened = replace(budget, min_counts=min_counts, coarsest_level=coarsest)
                plan = SamplingPlan(samples.design, models, shortened, weighted=weighted)
                solved = [0] * coarsest + counts[coarsest:]
                sums = [from_level(coarsest, tables) for tables in sums]
                forward = [from_level(coarsest, tables) for tables in forward]
                continue
            targets = [rmse(estimate), *[np.inf] * len(estimate.values)]
            if value_errors is not None:
                targets[1:] = value_errors(estimate)
            if not plan.grow(targets):
                return estimate

    def _fit_tails(self, sums: list[ReplicateSums], counts: Sequence[int]) -> None:
        """Measure the offsets and the unit of smoothing in each thin tail. `value` then keeps them fixed."""
        shifts = self.samples.design.shifts
        for index, tail in self.models.simulator.thin_tails.items() if shifts else ():
            self.offsets[index] = level_offsets(sums[index], counts, "values", shifts)
            self._scales[index] = Distribution.of(sums[index], self.offsets[index]).tail_scale(tail)

    def _estimate(
        self, sums: list[ReplicateSums], control: Array, plan: SamplingPlan, fit: RiskWeights | None
    ) -> Estimate:
        models, counts, coarsest = self.models, plan.counts, coarsest_of(plan.counts)
        levels, weights = range(len(counts)), self._lagrangian_weights
        pairs = [telescoping.term(models.spaces, counts, level, sums, weights) for level in levels]
        terms, deviations = zip(*pairs, strict=True)
        random = [self._constraint_estimate(index, sums[index], counts) for index in range(1, len(sums))]
        constraints = models.all_constraint_estimates(control, random)
        inflation = tails.variance_inflation(sums[0], counts, self.samples.design.block_size)
        gradient_error, cost_error, *errors = plan.record(terms, constraints, inflation)

        # The gradient is exact only for values summed with its own control-variate factors. A constant then
        # shifts the cost to the sum with the cost's factors, and each constraint to the plain sum.
        self.weighting, cost_weighting = plan.weightings
        for index, tables in enumerate(sums):
            weighting = cost_weighting if index == 0 else Weighting.plain(len(counts))
            wanted = telescoping.value(tables, counts, weighting)
            self._constants[index] = wanted - telescoping.value(tables, counts, self.weighting)
        value = self._total(sums, control, counts)
        by_level = zip(deviations, models.spaces, levels, strict=True)
        weighted = [rows.weighted(space, self.weighting, level) for rows, space, level in by_level]
        lowest = float(sums[0]["values", coarsest, coarsest][:_SAMPLES_FOR_LOWEST, 0].min())
        constraints = [replace(constraints[index], error=error) for index, error in enumerate(errors)]
        return Estimate(
            *(value.level, control, value.cost, value.gradient, terms, cost_error, gradient_error),
            threshold=None if fit is None else fit.value_at_risk,
            coarsest_costs=CoarsestCosts(terms[coarsest].cost - self.offsets[0, coarsest], lowest),
            gradient_deviations=tuple(weighted[coarsest:]),
            coarsest_weight=cost_weighting.weights(len(counts))[coarsest],
            smoothing_bias=self._smoothing_bias(sums[0], counts),
            constraint_estimates=constraints,
            complete=self.samples.design.complete,
            constraints=value.constraints,
            sums=sums,
        )

    def _smoothing_bias(self, sums: ReplicateSums, counts: Sequence[int]) -> float:
        """The cost's risk measure with maxima and tails smoothed, less that without any smoothing."""
        models, risk = self.models, self.models.risks[0]
        if not (models.simulator.has_maxima or any(measure.automatic for measure in risk.cost_measures)):
            return 0.0
        smoothed = self._unsmoothed(0, sums, counts, "values").measure(risk, models.smoothing.tails)
        return smoothed.value - self._unsmoothed(0, sums, counts).measure(risk).value

    def _unsmoothed(
        self, quantity: int, sums: ReplicateSums, counts: Sequence[int], name: str = "unsmoothed"
    ) -> Unsmoothed:
        return Unsmoothed(sums, self.samples.design, counts, name, self._scales.get(quantity))

    def _constraint_estimate(
        self, quantity: int, sums: ReplicateSums, counts: Sequence[int]
    ) -> ConstraintEstimate:
        simulator, design = self.models.simulator, self.samples.design
        constraint = simulator.constraints[simulator.random_constraints[quantity - 1]]
        if constraint.probability is not None:
            return self._unsmoothed(quantity, sums, counts).chance(constraint)
        estimate = self._unsmoothed(quantity, sums, counts).measure(simulator.risks[quantity])
        inflation = tails.variance_inflation(sums, counts, design.block_size)
        return replace(estimate, variances=estimate.variances * inflation)

    def _total(self, sums: list[ReplicateSums], control: Array, counts: Sequence[int]) -> Value:
        quantities, spaces = [], self.models.spaces
        for tables, constant in zip(sums, self._constants, strict=True):
            value, gradient = telescoping.value_and_gradient(spaces, tables, counts, self.weighting)
            quantities.append((value + constant, gradient))
        return replace(self.models.value(len(counts) - 1, control, quantities), sums=sums)
