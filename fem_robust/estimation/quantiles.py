"""The distribution of the cost, from the multilevel sum of its samples' distribution functions."""

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.risk_weights import weighted_costs
from fem_robust.estimation.sweeps.group_sums import GroupSums


def quantiles(sums: GroupSums, levels: int, probabilities: Array) -> Array:
    """Invert the distribution function of the "costs", after rearranging it, since it need not increase."""

    def mean_cost(term: int, member: int) -> float:
        costs, weights = sums["costs", term, member].T
        return float(np.average(costs, weights=weights))

    # Shifting each level to the finest one's mean lets the two members of a pair nearly cancel.
    rises = [mean_cost(level, level) - mean_cost(level, level - 1) for level in range(1, levels)]
    costs, weights = weighted_costs(sums, np.cumsum([0.0, *rises[::-1]])[::-1])
    order = np.argsort(costs)
    below, gaps = np.cumsum(weights[order])[:-1], np.diff(costs[order])
    return np.array([costs.min() + gaps[below < probability].sum() for probability in probabilities])
