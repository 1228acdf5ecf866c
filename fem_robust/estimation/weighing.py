"""What each sample contributes to a risk measure, given a first pass over all of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_robust.adapter import Array, Solution
from fem_robust.estimation.samples import Batch, SampleSet
from fem_robust.estimation.tables import Tables, deviations, mean, members, rows_of
from fem_robust.parallel.sums import Sums
from fem_robust.risk import CVaR


def first_pass(
    samples: SampleSet, controls: list[Array], counts: Sequence[int], *, costs: bool, states: bool
) -> Tables:
    """As asked: each sample's cost and weight as "costs", and the "states" by group. Collective."""
    shapes = {}
    for term, member in members(len(counts)):
        if costs:
            shapes["costs", term, member] = (counts[term], 2)
        if states:
            groups = samples.design.group_count(counts[term])
            shapes["states", term, member] = (groups, samples.context.state_size(member) + 1)
    sums = Sums(shapes)

    def visit(batch: Batch, member: int, solution: Solution) -> None:
        weights = samples.weights(batch)
        if costs:
            sums.add(("costs", batch.level, member), batch.start, np.column_stack([solution.costs, weights]))
        if states:
            assert solution.states is not None
            sums.add(
                ("states", batch.level, member), *rows_of(samples.groups(batch), weights, solution.states)
            )

    samples.run(samples.batches([0] * len(counts), counts), controls, visit)
    return sums.totals(samples.context.team)


def weighted_costs(tables: Tables, offsets: Array) -> tuple[Array, Array]:
    """The costs of a first pass in one array, and the signed weight of each in the multilevel sum."""
    costs, weights = [], []
    for (name, term, member), table in tables.items():
        if name == "costs":
            costs.append(table[:, 0] + offsets[member])
            weights.append(table[:, 1] * ((1 if member == term else -1) / table[:, 1].sum()))
    return np.concatenate(costs), np.concatenate(weights)


class Weighed(NamedTuple):
    """The contributions of a batch, one row for each sample.

    Attributes:
        values: To the measure.
        derivatives: To its derivatives.
        slopes: For each measure of the cost, the first derivative of its regret, less one.
        curvatures: The second derivatives.
        plain: The derivatives of the costs themselves, if a measure needed them.
    """

    values: Array
    derivatives: Array
    slopes: Array
    curvatures: Array
    plain: Array | None


class Weighing:
    """The thresholds and the mean states of some samples at a control. Collective.

    Args:
        samples: The sample set.
        controls: The control on each level.
        counts: The samples of each level.
        offsets: Added to the costs of each level. Any fixed numbers telescope; these line the levels up,
            so that both members of a pair fall on the same side of a threshold.

    Attributes:
        thresholds: One for each measure of the cost.
    """

    def __init__(
        self, samples: SampleSet, controls: list[Array], counts: Sequence[int], offsets: Array
    ) -> None:
        self._context, self._risk, self._offsets = samples.context, samples.context.risk, offsets
        measures = self._risk.of_cost
        self._tables = first_pass(
            samples, controls, counts, costs=bool(measures), states=bool(self._risk.state_weight)
        )
        self.thresholds = [
            float(measure.threshold(*weighted_costs(self._tables, offsets))) for measure in measures
        ]
        self._centres: dict[tuple[int, int], tuple[Array, Array]] = {}

    @property
    def value_at_risk(self) -> float | None:
        """The threshold of the CVaR, if that is among the measures."""
        pairs = zip(self._risk.of_cost, self.thresholds, strict=True)
        return next((threshold for measure, threshold in pairs if isinstance(measure, CVaR)), None)

    def __call__(self, key: tuple[int, int], groups: Any, solution: Solution) -> Weighed:
        """Weigh a batch of the `(term, member)` in `key`, whose samples belong to `groups`."""
        risk, costs = self._risk, solution.costs + self._offsets[key[1]]
        values = costs.copy()
        slopes, curvatures = np.empty((2, len(costs), len(risk.of_cost)))
        for index, (measure, threshold) in enumerate(zip(risk.of_cost, self.thresholds, strict=True)):
            regret, slope, curvatures[:, index] = measure.regret(costs - threshold)
            values += threshold + regret - costs
            slopes[:, index] = slope - 1
        sources = None
        if risk.state_weight:
            assert solution.states is not None
            centre, others = self._state_centres(key)
            sources = (
                risk.state_weight
                * (self._context.state_mass(key[1]) @ (solution.states - others[groups]).T).T
            )
            values += np.einsum("ij,ij->i", solution.states - centre, sources) / 2
        derivatives = solution.derivatives(sources)
        if not risk.of_cost:
            return Weighed(values, derivatives, slopes, curvatures, None)
        plain = derivatives if sources is None else solution.derivatives(None)
        return Weighed(values, derivatives + slopes.sum(axis=1)[:, None] * plain, slopes, curvatures, plain)

    def _state_centres(self, key: tuple[int, int]) -> tuple[Array, Array]:
        """The mean state, and for each group the mean of the other groups.

        The mean of `(y - first, y - second)` is an unbiased estimate of the variance however the samples
        within a group depend on each other, and twice `y - second` is its exact derivative.
        """
        if key not in self._centres:
            table = self._tables["states", *key]
            centre, excess = mean(table), deviations(table)
            excess -= np.average(excess, axis=0, weights=table[:, -1])
            self._centres[key] = centre, centre - excess / max(1, len(table) - 1)
        return self._centres[key]
