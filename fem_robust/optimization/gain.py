"""The control that is designed for the median inputs, and what the robust one gains over it."""

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.optimization.mean_field import MeanField
from fem_robust.optimization.objective import Objective


def median_design(median: Median, start: Array, tolerance: float = 0.0, reduction: float = 0.0) -> Array:
    """Minimize the median problem to a gradient norm, or by a `reduction` of it. Collective."""
    context = median.context
    objective = Objective(median, context.top, context.spaces[-1].hull)
    point, solver = objective(start), MeanField(median, visits=1)
    target = max(tolerance, reduction * objective.norm(point))
    for _ in range(4):
        point = solver.solve(objective, point, target)
    return point.control


def gain(estimator: Estimator, counts: list[int], robust: Array, design: Array) -> dict[str, float]:
    """Compare two controls on the same samples, so that most of the noise cancels. Collective."""
    ours, theirs = (estimator.value(control, counts) for control in (robust, design))
    variance = 0.0
    for level, count in enumerate(counts):
        sums = [
            theirs.tables[key][:, -1] - ours.tables[key][:, -1] if key in ours.tables else 0.0
            for key in (("groups", level, level), ("groups", level, level - 1))
        ]
        differences = np.subtract(*sums)
        variance += len(differences) * differences.var(ddof=1) / count**2
    return {
        "median_cost": theirs.cost,
        "gain": theirs.cost - ours.cost,
        "gain_error": float(np.sqrt(variance)),
    }
