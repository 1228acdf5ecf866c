"""The telescoping sum E[Q_L] = E[Q_0] + sum_l E[Q_l - Q_(l-1)], read from the tables of a sweep."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fem_robust.arrays import Array
from fem_robust.controls.control_space import ControlSpace
from fem_robust.estimation.estimate import DeviationProducts, Term
from fem_robust.estimation.sweeps import replicate_sums
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, deviations, mean, squared_error
from fem_robust.estimation.weighting import Weighting


def value_and_gradient(
    spaces: Sequence[ControlSpace], sums: ReplicateSums, counts: Sequence[int], weighting: Weighting
) -> tuple[float, Array]:
    """The sum for one quantity. Derivatives are added up by level first, so each takes one Riesz map."""
    means = [np.zeros(space.size + 1) for space in spaces[: len(counts)]]
    for term, member in replicate_sums.members(counts):
        means[member] += weighting.coefficient(len(counts), term, member) * mean(
            sums["replicates", term, member]
        )
    gradient = spaces[0].riesz(means[0][:-1])
    for space, row in zip(spaces[1:], means[1:], strict=False):
        gradient = space.prolong(gradient) + space.riesz(row[:-1])
    return float(sum(row[-1] for row in means)), gradient


def value(sums: ReplicateSums, counts: Sequence[int], weighting: Weighting) -> float:
    """The sum for one quantity without its gradient. A table ends with the columns of values and weights."""
    return sum(
        weighting.coefficient(len(counts), *key) * float(mean(sums["replicates", *key][:, -2:])[0])
        for key in replicate_sums.members(counts)
    )


class Deviations(NamedTuple):
    """Each replicate's gradient less their mean: for a level difference, and for its coarse member."""

    difference: Array
    coarse: Array | None = None

    def weighted(self, space: ControlSpace, weighting: Weighting, level: int) -> Array:
        """The deviations of this term's part in the weighted sum."""
        weight, factor = weighting.weights(len(weighting.factors))[level], weighting.factors[level]
        if factor == 1 or self.coarse is None:
            return self.difference if weight == 1 else weight * self.difference
        return weight * (self.difference - (factor - 1) * space.prolong(self.coarse))


def term(
    spaces: Sequence[ControlSpace],
    counts: Sequence[int],
    level: int,
    sums: list[ReplicateSums],
    weights: Array,
) -> tuple[Term, Deviations]:
    """One term of the sum, with the gradient of the Lagrangian that has these `weights` on the quantities."""
    space, count, coarsest = spaces[level], counts[level], replicate_sums.coarsest_of(counts)
    if level < coarsest:
        return Term(0, 0, 0.0, np.zeros(space.size)), Deviations(np.empty((0, space.size)))

    def read(member: int) -> tuple[Array, Array]:
        """The costs and the gradients. Row 0 has their mean, and the others each replicate's deviation."""
        tables = [quantity["replicates", level, member] for quantity in sums]
        rows = [np.vstack([mean(table), deviations(table)]) for table in tables]
        return rows[0][:, -1], spaces[member].riesz(np.tensordot(weights, rows, 1)[:, :-1])

    def variance(inner: Callable[[Array, Array], float], rows: Array) -> float:
        return count * squared_error(float(inner(rows, rows)), len(rows))

    def products(
        inner: Callable[[Array, Array], float], difference: Array, coarse: Array
    ) -> DeviationProducts:
        pairs = (difference, difference), (coarse, coarse), (difference, coarse)
        return DeviationProducts(*(np.array(list(map(inner, *pair))) for pair in pairs))

    costs, gradients = read(level)
    fine_variance = variance(space.inner, gradients[1:])
    cost_products = gradient_products = coarse_deviations = None
    if level > coarsest:
        coarse_costs, coarse_gradients = read(level - 1)
        coarse_deviations, prolonged = coarse_gradients[1:], space.prolong(coarse_gradients)
        costs, gradients = costs - coarse_costs, gradients - prolonged
        cost_products = products(np.dot, costs[1:], coarse_costs[1:])
        gradient_products = products(space.inner, gradients[1:], prolonged[1:])
    shifts = [w * _threshold_shifts(spaces, sums[i], level, coarsest) for i, w in enumerate(weights)]
    net_deviations = gradients[1:] - sum(shifts)
    variances = variance(np.matmul, costs[1:]), variance(space.inner, net_deviations), fine_variance
    means = float(costs[0]), gradients[0].copy()
    result = Term(count, len(costs) - 1, *means, *variances, cost_products, gradient_products)
    return result, Deviations(net_deviations, coarse_deviations)


def _threshold_shifts(
    spaces: Sequence[ControlSpace], sums: ReplicateSums, level: int, coarsest: int
) -> Array | float:
    """The part of each replicate's gradient that cancels as the risk measures' thresholds adapt to it.

    To first order it is the deviation of the replicate's v'(Q - t), times E[v'' grad Q] / E[v''].
    """
    if ("at threshold", coarsest, coarsest) not in sums:
        return 0.0
    table = sums["at threshold", coarsest, coarsest]
    gradients = spaces[coarsest].riesz(table[:, :-1] / np.maximum(table[:, -1:], np.finfo(float).tiny))
    for space in spaces[coarsest + 1 : level + 1]:
        gradients = space.prolong(gradients)
    coarse = deviations(sums["slopes", level, level - 1]) if level > coarsest else 0.0
    return (deviations(sums["slopes", level, level]) - coarse) @ gradients
