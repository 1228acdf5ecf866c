"""Tests of an adapter's mathematics: its gradient, its transfers and its coupling of the levels."""

import contextlib
import itertools
import math

import numpy as np

from fem_robust.arrays import Array
from fem_robust.controls.control_space import ControlSpace
from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sweeps.replicate_sums import deviations, mean, squared_error

# The relative errors of rounding in a cost, and of the solvers in a mean.
_ROUNDING, _SOLVER_ERROR = 1e-10, 1e-8
# The steps h of the Taylor test, and how often a direction that cannot be solved is shortened by the first.
_STEPS, _MAX_SHORTENINGS = 4.0 ** -np.arange(2, 8), 8


def taylor_order(estimator: Estimator, control: Array, step_to_optimum: Array) -> float:
    """The lowest order in h of Q(u + h d) - Q(u) - h (Q', d), over the objective and the constraints Q.

    The samples are few and fixed, and the direction `d` is `step_to_optimum` plus noise.
    """
    models = estimator.models
    space, design = models.spaces[-1], estimator.samples.design
    counts = [design.round_up(16 if level == 0 else 2) for level in range(models.top + 1)]
    size = space.max_norm(step_to_optimum) or space.max_norm(control) or 1.0
    direction = step_to_optimum + 0.2 * space.noise() * size
    if space.bounds is not None:
        direction = space.bounds.project(control + direction) - control
    start = estimator.value(control, counts)
    for _ in range(_MAX_SHORTENINGS):  # The noise may be far too large for a part of the control.
        with contextlib.suppress(SolveError):
            estimator.value(control + _STEPS[2] * direction, counts)
            break
        direction = _STEPS[0] * direction
    slopes = np.array([space.inner(gradient, direction) for gradient in start.gradients])
    remainders = []
    for step in _STEPS:
        with contextlib.suppress(SolveError):
            values = estimator.value(control + step * direction, counts).values
            remainders.append(np.abs(values - start.values - step * slopes))
    by_quantity = np.reshape(remainders, (-1, len(slopes))).T
    return float(np.min(list(map(_order, by_quantity, _ROUNDING * (np.abs(start.values) + np.abs(slopes))))))


def _order(remainders: Array, rounding: float) -> float:
    """The order from the last two remainders above `rounding`; infinite if linear, NaN if solves failed."""
    significant = list(itertools.takewhile(lambda remainder: remainder > rounding, remainders))
    if len(significant) > 1:
        return math.log(significant[-2] / significant[-1], 4)
    return math.inf if len(significant) < len(remainders) else math.nan


def transfer_defects(spaces: list[ControlSpace]) -> tuple[float, float]:
    """The worst |(Pu, v) - (u, Rv)| / (|u| |v|), and the worst factor by which P scales a constant's norm."""
    defect, stretch = 0.0, 1.0
    for coarse, fine in itertools.pairwise(spaces):
        u, v, ones = coarse.noise(), fine.noise(1), np.ones(coarse.size)
        difference = fine.inner(fine.prolong(u), v) - coarse.inner(u, fine.restrict(v))
        defect = max(defect, abs(difference) / (coarse.norm(u) * fine.norm(v)))
        ratio = fine.norm(fine.prolong(ones)) / coarse.norm(ones)
        stretch = max(stretch, ratio, 1 / ratio if ratio else math.inf)
    return defect, stretch


def mismatch(models: ModelHierarchy, estimate: Estimate, level: int) -> float:
    """By how many standard errors a level's coarse member differs from the fine member of the level below.

    Both estimate the same mean. The result is the larger of the figures for the cost and for the gradient.
    """
    space, costs, gradients, variances = models.spaces[level - 1], [], [], np.zeros(2)
    for term in (level - 1, level):
        # The cost's sums over this term's solves on level - 1. A mean holds the derivatives, then the cost.
        table = estimate.sums[0]["replicates", term, level - 1]
        average, rows = mean(table), deviations(table)
        costs.append(average[-1])
        gradients.append(space.riesz(average[:-1]))
        of_cost, of_gradient = rows[:, -1], space.riesz(rows[:, :-1])
        squares = np.array([of_cost @ of_cost, space.inner(of_gradient, of_gradient)])
        variances += squared_error(squares, len(table))
    differences = np.array([abs(costs[0] - costs[1]), space.norm(gradients[0] - gradients[1])])
    floor = _SOLVER_ERROR * np.array([abs(costs[0]), space.norm(gradients[0])]) + np.finfo(float).tiny
    return float(np.max(differences / (np.sqrt(variances) + floor)))
