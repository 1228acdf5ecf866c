"""The control that is designed for the median inputs, and what the robust one gains over it."""

import contextlib

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.median import Median
from fem_robust.estimation.sweeps.group_sums import deviations, squared_error
from fem_robust.optimization.assessment import Assessment
from fem_robust.optimization.inner.descent import Accuracy, descend
from fem_robust.optimization.inner.line_search import Unbounded
from fem_robust.optimization.inner.metric import Metric
from fem_robust.optimization.inner.objective import Objective
from fem_robust.optimization.inner.quasi_newton import QuasiNewton
from fem_robust.optimization.settings import DEFAULT_GAP

# Each of these is a dozen cycles.
_DESCENTS = 4


def median_design(median: Median, start: Array, accuracy: Accuracy) -> Array:
    """Minimize the median problem."""
    objective, metric = Objective.finest(median), Metric(median, start)
    point, smoother = objective(start), QuasiNewton(metric)
    with contextlib.suppress(Unbounded):
        for _ in range(_DESCENTS):
            before = point
            point, left = descend(objective, point, smoother, metric, accuracy, visits=1)
            if point is before or left <= accuracy.negligible(point.saved):
                break
    return point.control


def gain_over_median_design(new: Assessment) -> dict[str, float]:
    """Compare an assessed control with the median design on its samples, so that most noise cancels."""
    estimator, ours = new.estimator, new.estimate
    assert estimator is not None
    design = median_design(new.median, ours.control, Accuracy(saving=DEFAULT_GAP * new.scale.aim(ours)))
    theirs = estimator.value(design, ours.samples, grouped=True)
    variance = 0.0
    for term in range(ours.base, ours.level + 1):
        spread = sum(
            (1 if member == term else -1) * sign * deviations(value.sums[0]["groups", term, member])[:, -1]
            for sign, value in ((1, theirs), (-1, ours))
            for member in range(max(ours.base, term - 1), term + 1)
        )
        variance += squared_error(np.sum(np.square(spread)), np.size(spread))
    return {
        "median_cost": theirs.cost,
        "gain": theirs.cost - ours.cost,
        "gain_error": float(np.sqrt(variance)),
    }
