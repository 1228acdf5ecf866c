"""What each sample contributes to a risk measure, given a forward sweep over all samples.

A measure of a quantity Q is min_t t + E[v(Q - t)]. The forward sweep fixes the threshold t, and for
`StateVariance` the mean state, so that the measure becomes a plain mean.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.fitting import Distribution, FittedMeasure
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.moments import add_states, state_shapes
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.sweeps import replicate_sums
from fem_robust.estimation.sweeps.batches import SolvedMember
from fem_robust.estimation.sweeps.caches import SparseDerivatives
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, SumKey, coarsest_of, members
from fem_robust.estimation.sweeps.simulator import Simulator
from fem_robust.parallel.sums import Sums
from fem_robust.protocol.risk_measures import CVaR, Risk


class ForwardStatistic:
    """Sums that need no adjoint: each sample's value in the table `name`, and if asked the states.

    `name` is "values" for values with smoothed maxima, "unsmoothed" for those with true ones, or `None`.
    """

    def __init__(
        self, samples: SampleSet, counts: Sequence[int], name: str | None, states: bool = False
    ) -> None:
        self._name = name
        self.shapes = {(name, term, member): (counts[term], 2) for term, member in members(counts) if name}
        if states:
            self.shapes |= state_shapes(samples, counts)

    def add(self, sums: Sums[SumKey], member: SolvedMember, simulator: Simulator) -> None:
        solution = member.solution
        if self._name is not None:
            values = solution.costs if self._name == "values" else np.asarray(solution.unsmoothed)
            sums.add(member.key(self._name), member.batch.start, np.column_stack([values, member.weights]))
        if member.key("states") in self.shapes:
            add_states(sums, member)


class Contributions(NamedTuple):
    """The contributions of a batch to a risk measure, one row for each sample.

    Attributes:
        slopes, curvatures: v'(Q - t) - 1 and v''(Q - t), with a column for each measure of the quantity.
        plain: The derivatives of Q itself, if a measure needed them.
    """

    values: Array
    derivatives: Array
    slopes: Array
    curvatures: Array
    plain: Array | None


class RiskWeights:
    """The thresholds and the mean states of one quantity at a control, from a `ForwardStatistic`'s `sums`.

    Args:
        offsets: About Q_finest - Q_l, added to the values of level l. They cancel in the telescoping sum, and
            make the fine and the coarse member fall on the same side of a threshold.
        width: The smoothing of tails, in standard deviations, or in units of `scale` if that is not 0.
    """

    def __init__(
        self, risk: Risk, sums: ReplicateSums, offsets: Array, width: float, coarsest: int, scale: float
    ) -> None:
        self._risk, self._offsets, self._coarsest = risk, offsets, coarsest
        self.fitted = [
            FittedMeasure.to(Distribution.of(sums, offsets, scale=scale), m, width)
            for m in risk.cost_measures
        ]
        tables = sums.items() if risk.state_weight else ()
        self._means = {key: _state_means(table) for key, table in tables if key[0] == "states"}

    @property
    def value_at_risk(self) -> float | None:
        """The threshold of the CVaR, if that is among the measures."""
        pairs = zip(self._risk.cost_measures, self.fitted, strict=True)
        return next((fitted.threshold for measure, fitted in pairs if isinstance(measure, CVaR)), None)

    def apply(self, member: SolvedMember, simulator: Simulator) -> Contributions:
        risk, solution = self._risk, member.solution
        costs = solution.costs + self._offsets[member.level]
        values = costs.copy()
        on_coarsest = member.batch.level == self._coarsest
        slopes, curvatures = np.empty((2, len(costs), len(self.fitted)))
        for index, fitted in enumerate(self.fitted):
            added, slopes[:, index], curvatures[:, index] = fitted.contributions(costs, on_coarsest)
            values += added
        sources = None  # The derivative of the `StateVariance` term by each state: an adjoint source.
        if risk.state_weight:
            assert solution.states is not None
            mean, other_means = self._means[member.key("states")]
            deviations = solution.states - other_means[member.replicates]
            sources = risk.state_weight * (simulator.state_matrix(member.level, "mass") @ deviations.T).T
            products = np.einsum("ij,ij->i", solution.states - mean, sources)
            values += simulator.state_index_map(member.level).group.sum(products) / 2
        if isinstance(solution.derivatives, SparseDerivatives):
            derivatives = solution.derivatives.where(slopes.sum(axis=1) != -1)
        else:
            derivatives = solution.derivatives(sources)
        if not risk.cost_measures:
            return Contributions(values, derivatives, slopes, curvatures, None)
        plain = derivatives if sources is None else solution.derivatives(None)
        derivatives = derivatives + slopes.sum(axis=1)[:, None] * plain
        return Contributions(values, derivatives, slopes, curvatures, plain)


def forward_statistics(samples: SampleSet, counts: Sequence[int], states: bool) -> list[ForwardStatistic]:
    """The statistic of each quantity's forward sweep. The cost's also sums the `states` if asked."""
    statistics = []
    for index, risk in enumerate(samples.models.risks):
        with_states = bool(risk.state_weight) or (states and index == 0)
        table_name = "values" if risk.cost_measures else None
        statistics.append(ForwardStatistic(samples, counts, table_name, states=with_states))
    return statistics


def fit_risks(
    models: ModelHierarchy,
    sums: list[ReplicateSums],
    counts: Sequence[int],
    offsets: Array,
    scales: Mapping[int, float],
    risks: Sequence[Risk] = (),
) -> list[RiskWeights | None]:
    """The `RiskWeights` of each quantity from the sums of its forward sweep, or `None` for a plain mean."""
    width, coarsest = models.smoothing.tails, coarsest_of(counts)
    return [
        None
        if risk.neutral
        else RiskWeights(risk, tables, offsets[index], width, coarsest, scales.get(index, 0.0))
        for index, (risk, tables) in enumerate(zip(risks or models.risks, sums, strict=True))
    ]


def _state_means(table: Array) -> tuple[Array, Array]:
    """The mean state m, and for each replicate the mean m' of the other replicates.

    The mean of (y - m, y - m') is an unbiased estimate of the variance however the samples within a
    replicate depend on each other, and 2 (y - m') is its exact derivative.
    """
    mean, deviations = replicate_sums.mean(table), replicate_sums.deviations(table)
    deviations -= np.average(deviations, axis=0, weights=table[:, -1])
    return mean, mean - deviations / max(1, len(table) - 1)
