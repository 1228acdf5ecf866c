"""What each sample contributes to a risk measure, given a first sweep over all of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sweeps.batches import Member
from fem_robust.estimation.sweeps.group_sums import GroupSums, SumKey, deviations, mean, members, rows_of
from fem_robust.estimation.sweeps.simulator import COST, Simulator
from fem_robust.parallel.sums import Sums
from fem_robust.risk import CVaR


class ForwardStatistic:
    """What needs no adjoint. As asked: each sample's cost and weight as "costs", and "states" by group."""

    def __init__(self, samples: SampleSet, counts: Sequence[int], *, costs: bool, states: bool) -> None:
        self._costs, self._states = costs, states
        self.shapes: dict[SumKey, tuple[int, int]] = {}
        for term, member in members(counts):
            if costs:
                self.shapes["costs", term, member] = (counts[term], 2)
            if states:
                width = samples.models.simulator.state_size(member) + 1
                self.shapes["states", term, member] = (samples.design.group_count(counts[term]), width)

    def add(self, sums: Sums[SumKey], member: Member, simulator: Simulator) -> None:
        """See `Statistic`."""
        response = member.response
        if self._costs:
            sums.add(
                member.key("costs"), member.batch.start, np.column_stack([response.costs, member.weights])
            )
        if self._states:
            assert response.states is not None
            sums.add(member.key("states"), *rows_of(member.groups, member.weights, response.states))


def weighted_costs(sums: GroupSums, offsets: Array) -> tuple[Array, Array]:
    """The costs of a forward sweep in one array, and the signed weight of each in the multilevel sum."""
    costs, weights = [], []
    for (name, term, member), table in sums.items():
        if name == "costs":
            costs.append(table[:, 0] + offsets[member])
            weights.append(table[:, 1] * ((1 if member == term else -1) / table[:, 1].sum()))
    return np.concatenate(costs), np.concatenate(weights)


class Contributions(NamedTuple):
    """Those of a batch, one row for each sample.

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


class RiskWeights:
    """The thresholds and the mean states of some samples at a control. Making one takes a sweep.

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
        self._risk, self._offsets = samples.models.risk, offsets
        measures = self._risk.of_cost
        statistic = ForwardStatistic(
            samples, counts, costs=bool(measures), states=bool(self._risk.state_weight)
        )
        sums = samples.sweep(controls, [0] * len(counts), counts, statistic)
        self.thresholds = [float(measure.threshold(*weighted_costs(sums, offsets))) for measure in measures]
        self._centres = {key: _state_centres(table) for key, table in sums.items() if key[0] == "states"}

    @property
    def value_at_risk(self) -> float | None:
        """The threshold of the CVaR, if that is among the measures."""
        pairs = zip(self._risk.of_cost, self.thresholds, strict=True)
        return next((threshold for measure, threshold in pairs if isinstance(measure, CVaR)), None)

    def apply(self, member: Member, simulator: Simulator) -> Contributions:
        """Weigh the samples of a member."""
        risk, response = self._risk, member.response
        costs = response.costs + self._offsets[member.level]
        values = costs.copy()
        slopes, curvatures = np.empty((2, len(costs), len(risk.of_cost)))
        for index, (measure, threshold) in enumerate(zip(risk.of_cost, self.thresholds, strict=True)):
            regret, slope, curvatures[:, index] = measure.regret(costs - threshold)
            values += threshold + regret - costs
            slopes[:, index] = slope - 1
        sources = None
        if risk.state_weight:
            assert response.states is not None
            centre, others = self._centres[member.key("states")]
            sources = risk.state_weight * simulator.weigh_states(
                member.level, response.states - others[member.groups]
            )
            values += np.einsum("ij,ij->i", response.states - centre, sources) / 2
        derivatives = response.derivatives(COST, sources)
        if not risk.of_cost:
            return Contributions(values, derivatives, slopes, curvatures, None)
        plain = derivatives if sources is None else response.derivatives(COST, None)
        return Contributions(
            values, derivatives + slopes.sum(axis=1)[:, None] * plain, slopes, curvatures, plain
        )


def _state_centres(table: Array) -> tuple[Array, Array]:
    """The mean state, and for each group the mean of the other groups.

    The mean of `(y - first, y - second)` is an unbiased estimate of the variance however the samples
    within a group depend on each other, and twice `y - second` is its exact derivative.
    """
    centre, excess = mean(table), deviations(table)
    excess -= np.average(excess, axis=0, weights=table[:, -1])
    return centre, centre - excess / max(1, len(table) - 1)
