"""The multilevel estimator of the objective and of its exact gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation import allocation
from fem_robust.estimation.estimate import Estimate, Term, Value
from fem_robust.estimation.median import Median
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.tables import Tables, deviations, mean, members, merge, squared_error
from fem_robust.estimation.tally import octave_count, tally
from fem_robust.estimation.weighing import Weighing


class Estimator:
    """Estimates from one sample set. Every method is collective.

    Args:
        samples: The sample set.
        offsets: See `Weighing`. They matter only to measures of the cost.
    """

    def __init__(self, samples: SampleSet, offsets: Array | None = None) -> None:
        self.samples, self.context = samples, samples.context
        self.offsets = np.zeros(self.context.top + 1) if offsets is None else offsets

    @classmethod
    def around(cls, control: Array, median: Median, sampling: str, key: tuple[int, ...]) -> Estimator:
        """An estimator on new samples, for use near `control`."""
        offsets = median.offsets(control) if median.context.risk.of_cost else None
        return cls(SampleSet(median.context, sampling, key), offsets)

    def value(self, control: Array, counts: Sequence[int], *, grouped: bool = False) -> Value:
        """The sampled objective on level `len(counts) - 1`. Its tables keep the groups apart if asked."""
        controls = self.context.controls(len(counts) - 1, control)
        weighing = self._weighing(controls, counts)
        tables = tally(self.samples, controls, [0] * len(counts), counts, weighing, grouped=grouped)
        return self.total(tables, control, len(counts) - 1)

    def total(self, tables: Tables, control: Array, level: int) -> Value:
        """The objective of `level` from the terms up to it, read from the tables of this or a finer level."""
        return self._combine(control, tables, level, lambda key: tables["groups", *key])

    def prefix(self, tables: Tables, control: Array, counts: Sequence[int]) -> Value:
        """`value`, read from the tables of a finer level. Each count is a power of two, or all samples."""
        rows = [octave_count(self.samples, count) for count in counts]
        return self._combine(
            control, tables, len(counts) - 1, lambda key: tables["octaves", *key][: rows[key[0]]]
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
        context, design = self.context, self.samples.design
        controls = context.controls(context.top, control)
        counts = allocation.warm_up(
            design, context.pair_work, boost * max(1, min(8, 0.2 / context.risk.tail))
        )
        if context.risk.tail < 1:
            counts[:2] = [max(count, design.round_up(32 / context.risk.tail)) for count in counts[:2]]
        done, tables, rounds, plans = [0] * len(counts), Tables(), [], []
        while True:
            weighing = self._weighing(controls, counts)
            if weighing is not None:  # New thresholds change what every sample contributes.
                done, tables = [0] * len(counts), {}
            tables = merge(
                tables, tally(self.samples, controls, done, counts, weighing, states=context.states)
            )
            rounds.append(tuple(self._term(tables, level, count) for level, count in enumerate(counts)))
            variances = allocation.variances(rounds, design, context.risk.tail)
            errors = np.sqrt((variances / counts).sum(axis=1)).tolist()
            value = self.total(tables, control, context.top)
            estimate = Estimate(
                value.level, control, value.cost, value.gradient, rounds[-1], *errors, tables=tables
            )
            aim, target = 0 if of_cost else 1, rmse(estimate)
            if errors[aim] <= target:
                threshold = None if weighing is None else weighing.value_at_risk
                return replace(estimate, moments=self._moments(tables), threshold=threshold)
            # Aiming a little low saves a last round for a handful of samples.
            margin = 0.9 if context.risk.state_weight else 0.98
            wanted = allocation.optimal_counts(variances[aim], context.pair_work, counts, margin * target)
            plans.append((float(counts @ context.pair_work), float(wanted @ context.pair_work)))
            announce(allocation.expected_work(plans, design))
            # The levels approach their goals in step, since those move as Sobol points lower the variances.
            wanted *= min(1.0, design.growth / np.max(wanted / counts))
            done, counts = (
                counts,
                [design.round_up(max(n, old)) for n, old in zip(wanted, counts, strict=True)],
            )

    def _weighing(self, controls: list[Array], counts: Sequence[int]) -> Weighing | None:
        return None if self.context.risk.neutral else Weighing(self.samples, controls, counts, self.offsets)

    def _combine(
        self, control: Array, tables: Tables, level: int, rows: Callable[[tuple[int, int]], Array]
    ) -> Value:
        """The telescoping sum. Each level's derivatives are added up before their one Riesz map."""
        spaces = self.context.spaces
        means = [np.zeros(space.size + 1) for space in spaces[: level + 1]]
        for term, member in members(level + 1):
            means[member] += (1 if member == term else -1) * mean(rows((term, member)))
        gradient = spaces[0].riesz(means[0][:-1])
        for space, own in zip(spaces[1:], means[1:], strict=False):
            gradient = space.prolong(gradient) + space.riesz(own[:-1])
        penalty, penalty_gradient = self.context.penalty(level, control)
        cost = float(sum(own[-1] for own in means)) + penalty
        return Value(level, control, cost, gradient + penalty_gradient, tables=tables)

    def _term(self, tables: Tables, level: int, count: int) -> Term:
        space = self.context.spaces[level]

        def member(index: int) -> tuple[Array, Array]:
            """The mean, followed by each group's deviation from it: of the cost, and of the gradient."""
            table = tables["groups", level, index]
            rows = np.vstack([mean(table), deviations(table)])
            return rows[:, -1], self.context.spaces[index].riesz(rows[:, :-1])

        costs, gradients = member(level)
        if level:
            coarse = member(level - 1)
            costs, gradients = costs - coarse[0], gradients - space.prolong(coarse[1])
        spread, groups = gradients[1:] - self._threshold_shifts(tables, level), len(costs) - 1
        variances = (
            count * squared_error(square, groups)
            for square in (costs[1:] @ costs[1:], space.inner(spread, spread))
        )
        return Term(count, groups, float(costs[0]), gradients[0].copy(), *variances)

    def _threshold_shifts(self, tables: Tables, level: int) -> Array | float:
        """The part of each group's gradient that the thresholds take back as they adapt to the samples.

        To first order it is the group's surplus of slope times the mean gradient at the threshold.
        """
        if ("pivots", 0, 0) not in tables:
            return 0.0
        pivots, spaces = tables["pivots", 0, 0], self.context.spaces
        gradients = spaces[0].riesz(pivots[:, :-1] / np.maximum(pivots[:, -1:], np.finfo(float).tiny))
        for space in spaces[1 : level + 1]:
            gradients = space.prolong(gradients)
        coarse = deviations(tables["slopes", level, level - 1]) if level else 0.0
        return (deviations(tables["slopes", level, level]) - coarse) @ gradients

    def _moments(self, tables: Tables) -> tuple[Array, Array] | None:
        """The mean and the variance of the state, each as a telescoping sum."""
        if not self.context.states:
            return None

        def moments(term: int, member: int) -> Array:
            table = tables["states", term, member]
            centre, noise = mean(table), squared_error((deviations(table) ** 2).sum(axis=0), len(table))
            return np.column_stack([centre, mean(tables["squares", term, member]) - centre**2 + noise])

        total = moments(0, 0)
        for level in range(1, self.context.top + 1):
            prolongation = self.context.state_prolongation(level)
            total = prolongation @ (total - moments(level, level - 1)) + moments(level, level)
        return total[:, 0].copy(), np.maximum(total[:, 1], 0)
