"""The control that is designed for the median inputs, and what the robust one gains over it."""

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.group_sums import deviations, squared_error
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.optimization.mean_field import MeanField
from fem_robust.optimization.objective import Objective


def median_design(median: Median, start: Array, tolerance: float = 0.0, reduction: float = 0.0) -> Array:
    """Minimize the median problem to a gradient norm, or by a `reduction` of it."""
    models = median.models
    objective = Objective(median, models.top, models.spaces[-1].hull)
    point, solver = objective(start), MeanField(median, visits=1)
    target = max(tolerance, reduction * objective.norm(point))
    for _ in range(4):
        point = solver.solve(objective, point, target)
    return point.control


def gain(estimator: Estimator, ours: Estimate, design: Array) -> dict[str, float]:
    """Compare a design with an estimate's control on its samples, so that most noise cancels."""
    theirs = estimator.value(design, ours.samples, grouped=True)
    variance = 0.0
    for term in range(ours.level + 1):
        spread = sum(
            (1 if member == term else -1) * sign * deviations(value.sums["groups", term, member])[:, -1]
            for sign, value in ((1, theirs), (-1, ours))
            for member in range(max(0, term - 1), term + 1)
        )
        variance += squared_error(np.sum(np.square(spread)), np.size(spread))
    return {
        "median_cost": theirs.cost,
        "gain": theirs.cost - ours.cost,
        "gain_error": float(np.sqrt(variance)),
    }
