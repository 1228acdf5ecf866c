"""The multilevel estimator of the objective and of its exact gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation import allocation
from fem_robust.estimation.estimate import Estimate, Term, Value
from fem_robust.estimation.median import Median
from fem_robust.estimation.risk import CVaR
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.tally import Centres, Tables, members, merge, sample_costs, tally, weighted_costs


class Estimator:
    """Estimates from one sample set. Every method is collective.

    Args:
        samples: The sample set.
        offsets: See `Centres`. They matter only to measures of the cost.
    """

    def __init__(self, samples: SampleSet, offsets: Array | None = None) -> None:
        self.samples, self.context = samples, samples.context
        self.offsets = np.zeros(self.context.top + 1) if offsets is None else offsets

    @classmethod
    def around(cls, control: Array, median: Median, sampling: str, key: tuple[int, ...]) -> Estimator:
        """An estimator on new samples, for use near `control`."""
        offsets = median.offsets(control) if median.context.risk.of_cost else None
        return cls(SampleSet(median.context, sampling, key), offsets)

    def value(self, control: Array, counts: Sequence[int]) -> Value:
        """The sampled objective on level `len(counts) - 1`."""
        controls = self.context.controls(len(counts) - 1, control)
        tables = tally(self.samples, controls, [0] * len(counts), counts, self._centres(controls, counts))
        return self.total(tables, control, counts)

    def total(self, tables: Tables, control: Array, counts: Sequence[int]) -> Value:
        """`value`, read from tables that hold just these samples on its levels."""
        return self._combine(control, tables, counts, lambda key: tables["groups", *key])

    def prefix(self, tables: Tables, control: Array, counts: Sequence[int]) -> Value:
        """`value`, read from the tables of a finer level. Each count is a power of two, or all samples."""
        octaves = [(count // self.samples.design.width - 1).bit_length() + 1 for count in counts]
        return self._combine(control, tables, counts, lambda key: tables["octaves", *key][: octaves[key[0]]])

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
        context, design = self.context, self.samples.design
        controls = context.controls(context.top, control)
        counts = allocation.warm_up(
            design, context.pair_work, boost * max(1, min(8, 0.2 / context.risk.tail))
        )
        if context.risk.tail < 1:
            counts[:2] = [max(count, design.round_up(32 / context.risk.tail)) for count in counts[:2]]
        done, tables, first = [0] * len(counts), {}, None
        while True:
            centres = self._centres(controls, counts)
            if centres is not None:  # New centres change what every sample contributes.
                done, tables = [0] * len(counts), {}
            tables = merge(
                tables, tally(self.samples, controls, done, counts, centres, states=context.states)
            )
            terms = [self._term(tables, level, count) for level, count in enumerate(counts)]
            first = first or terms
            estimate, variances = self._with_errors(control, tables, terms, first)
            error, target = estimate.cost_error if of_cost else estimate.gradient_error, rmse(estimate)
            if error <= target:
                return replace(estimate, moments=self._moments(tables, counts), threshold=_threshold(centres))
            # Aiming a little low saves a last round for a handful of samples.
            margin = 0.9 if context.risk.state_weight else 0.98
            wanted = allocation.optimal_counts(variances[of_cost], context.pair_work, counts, margin * target)
            announce(float(wanted @ context.pair_work))
            # All levels approach their goals in step, since the goals move as Sobol points lower the variances.
            wanted *= min(1.0, design.growth / np.max(wanted / counts))
            done, counts = (
                counts,
                [design.round_up(max(n, old)) for n, old in zip(wanted, counts, strict=True)],
            )

    def _centres(self, controls: list[Array], counts: Sequence[int]) -> Centres | None:
        risk = self.context.risk
        if risk.neutral:
            return None
        tables = sample_costs(self.samples, controls, counts, states=bool(risk.state_weight))
        costs, weights = weighted_costs(tables, self.offsets)
        thresholds = tuple(float(measure.threshold(costs, weights)) for measure in risk.of_cost)
        return Centres(risk, self.offsets, thresholds, tables)

    def _combine(
        self, control: Array, tables: Tables, counts: Sequence[int], rows: Callable[[tuple[int, int]], Array]
    ) -> Value:
        """The telescoping sum. Each level's derivatives are added up before their one Riesz map."""
        spaces, level = self.context.spaces, len(counts) - 1
        means = [np.zeros(space.size + 1) for space in spaces[: level + 1]]
        for term, member in members(level + 1):
            means[member] += rows((term, member)).sum(axis=0) * ((1 if member == term else -1) / counts[term])
        gradient = spaces[0].riesz(means[0][:-1])
        for space, mean in zip(spaces[1:], means[1:], strict=False):
            gradient = space.prolong(gradient) + space.riesz(mean[:-1])
        penalty, penalty_gradient = self.context.penalty(level, control)
        cost = float(sum(mean[-1] for mean in means)) + penalty
        return Value(level, control, cost, gradient + penalty_gradient, tables=tables)

    def _term(self, tables: Tables, level: int, count: int) -> Term:
        space, fine = self.context.spaces[level], tables["groups", level, level]
        costs, gradients = fine[:, -1], space.riesz(fine[:, :-1])
        if space.coarser is not None:
            coarse = tables["groups", level, level - 1]
            costs = costs - coarse[:, -1]
            gradients = gradients - space.prolong(space.coarser.riesz(coarse[:, :-1]))
        groups = len(costs)
        gradient = gradients.sum(axis=0) / count
        if ("pivots", 0, 0) in tables:
            gradients = gradients - self._threshold_shifts(tables, level)
        deviations = gradients - gradients.mean(axis=0)
        scale = groups / count / (groups - 1)
        variances = scale * groups * float(costs.var()), scale * space.inner(deviations, deviations)
        return Term(count, groups, float(costs.sum()) / count, gradient, *variances)

    def _threshold_shifts(self, tables: Tables, level: int) -> Array:
        """The part of each group's gradient that the thresholds take back as they adapt to the samples.

        To first order it is the group's surplus of slope times the mean gradient at the threshold.
        """
        pivots, spaces = tables["pivots", 0, 0], self.context.spaces
        gradients = spaces[0].riesz(pivots[:, :-1] / np.maximum(pivots[:, -1:], np.finfo(float).tiny))
        for space in spaces[1 : level + 1]:
            gradients = space.prolong(gradients)
        return (tables["slopes", level, level] - tables.get(("slopes", level, level - 1), 0)) @ gradients

    def _with_errors(
        self, control: Array, tables: Tables, terms: list[Term], first: list[Term]
    ) -> tuple[Estimate, list[Array]]:
        """The estimate, and the guarded variances of the gradient and of the cost."""
        counts = [term.samples for term in terms]
        trust = [allocation.trusted(term, self.context.risk.tail) for term in terms]
        variances = [
            allocation.guarded([getattr(t, name) for t in terms], [getattr(t, name) for t in first], trust)
            for name in ("gradient_variance", "cost_variance")
        ]
        gradient_error, cost_error = (float(np.sqrt(np.sum(variance / counts))) for variance in variances)
        value = self.total(tables, control, counts)
        fields = value.level, control, value.cost, value.gradient, tuple(terms), cost_error, gradient_error
        return Estimate(*fields, tables=tables), variances

    def _moments(self, tables: Tables, counts: Sequence[int]) -> tuple[Array, Array] | None:
        """The mean and the variance of the state, each as a telescoping sum."""
        if not self.context.states:
            return None

        def moments(term: int, member: int) -> Array:
            sums = tables["states", term, member]
            means = sums * (len(sums) / counts[term])
            mean = means.mean(axis=0)
            spread = tables["squares", term, member][0] / counts[term] - mean**2
            return np.column_stack([mean, spread + means.var(axis=0, ddof=1) / len(sums)])

        total = moments(0, 0)
        for level in range(1, len(counts)):
            prolongation = self.context.state_prolongation(level)
            total = prolongation @ (total - moments(level, level - 1)) + moments(level, level)
        return total[:, 0].copy(), np.maximum(total[:, 1], 0)


def _threshold(centres: Centres | None) -> float | None:
    pairs = zip(centres.risk.of_cost, centres.thresholds, strict=True) if centres else ()
    return next((threshold for measure, threshold in pairs if isinstance(measure, CVaR)), None)


class Nested:
    """The sampled problems of MG/OPT: each coarser one drops a level and keeps a share of the samples.

    Attributes:
        quadratic: Whether they are quadratic in the control.
        counts: For each of their levels, the samples by term. The shares are rounded up to powers of two.
    """

    def __init__(self, estimator: Estimator, counts: Sequence[int], fraction: float) -> None:
        self.estimator, self.context = estimator, estimator.context
        self.quadratic = self.context.adapter.quadratic and not self.context.risk.of_cost
        # With hardly any samples a coarse problem misleads the finer one, and these few cost next to nothing.
        design, top = estimator.samples.design, len(counts) - 1
        fewest = allocation.warm_up(design, self.context.pair_work, 1 / self.context.risk.tail)

        def share(term: int, level: int) -> int:
            wanted = max(design.width, fewest[term] / 4, counts[term] * fraction ** (top - level))
            return min(counts[term], 1 << int(np.ceil(np.log2(wanted))))

        self.counts = [[share(term, level) for term in range(level + 1)] for level in range(top + 1)]

    def evaluate(self, level: int, control: Array) -> Value:
        """The objective of MG/OPT's `level`."""
        return self.estimator.value(control, self.counts[level])

    def restricted(self, value: Value) -> Value | None:
        """The coarser problem's value at the restricted control, if `value` already holds its samples."""
        if ("octaves", 0, 0) not in value.tables:
            return None
        control = self.context.spaces[value.level].restrict_control(value.control)
        return self.estimator.prefix(value.tables, control, self.counts[value.level - 1])
