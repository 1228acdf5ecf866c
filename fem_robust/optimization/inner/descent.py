"""Cycles on one objective until it is solved, and how to tell that it is."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from fem_robust.optimization.inner.cycle import Enough, Smoother, cycle
from fem_robust.optimization.inner.metric import Metric
from fem_robust.optimization.inner.objective import Objective, Point

CYCLES = 12
_STEPS_WITHOUT_LEVELS = 10
# Savings can dry up at a kink, or before a flat valley. So the gradient must fall too: its square, by this.
_REDUCTION = 1e-2
# A quadratic has no kink, so a gradient that does not fall there lies in directions this much flatter.
_PLATEAU = 1e4
# No cycle lowers that square by more than this, so its coarse problems need not either.
_CYCLE_REDUCTION = 1e-4
# What a cycle leaves may lie in directions that are this much flatter than those that it has dealt with.
_FLATTENING = 100


@dataclass(frozen=True)
class Accuracy:
    """When a minimization may end. Any one of these is enough.

    Attributes:
        norm: The L2 norm of the gradient.
        saving: What is left to save.
        share: The same, as a share of what has been saved.
        reduction: The square of the gradient, as a share of that at the start.
        patience: The fewest cycles from which `saving` and `share` may be judged.
    """

    norm: float = 0.0
    saving: float = 0.0
    share: float = 0.0
    reduction: float = 0.0
    patience: int = 1

    def negligible(self, saved: float) -> float:
        """What may be left, once `saved` is saved."""
        return max(self.saving, self.share * saved)


class Descent(NamedTuple):
    """Where a minimization ended.

    Attributes:
        left: An estimate of what it could still save; infinite if it cannot tell.
    """

    point: Point
    left: float

    @property
    def potential(self) -> float:
        """All that could be saved from its start."""
        return self.point.saved + self.left


def descend(
    objective: Objective, start: Point, smoother: Smoother, metric: Metric, accuracy: Accuracy, visits: int
) -> Descent:
    """Minimize by V-cycles if `visits` is 1, by W-cycles if it is 2, and on the one level if it is 0."""
    point, saved, promises = start, [start.saved], [metric.promise(objective, start)]
    left = math.inf if promises[0] else 0.0
    while len(saved) <= CYCLES and objective.norm(point) > accuracy.norm and not objective.doubtful:
        wanted = max(_CYCLE_REDUCTION * promises[-1], accuracy.reduction * promises[0])
        before, enough = point, _enough(metric, accuracy.norm / 2, wanted)
        if visits:
            point = cycle(objective, point, smoother, enough, visits)
        else:
            point = smoother.smooth(objective, point, _STEPS_WITHOUT_LEVELS, enough)
        saved.append(point.saved)
        promises.append(metric.promise(objective, point))
        left = _left(saved, promises, hasty=accuracy.share * point.saved > accuracy.saving > 0)
        if promises[-1] > _REDUCTION * promises[0]:
            left = max(left, (_PLATEAU if objective.family.quadratic else 1) * promises[-1])
        if objective.spent(point):
            left = max(left, point.saved)
            break
        reduced = promises[-1] < accuracy.reduction * promises[0]
        settled = len(saved) > accuracy.patience and left <= accuracy.negligible(point.saved)
        if point is before or reduced or settled:
            break
    return Descent(point, math.inf if objective.doubtful else left)


def _left(saved: list[float], promises: list[float], hasty: bool) -> float:
    """What is left to save, from what was saved and what the gradient promised after each cycle.

    It is taken as what the last third of the cycles saved, which is on the safe side if they converge at
    least as a second power. Where they end abruptly, the gradient tells of that sooner. That is
    believed from the third cycle on, or if so much is saved that nothing will be confirmed (`hasty`).
    """
    cycles = len(saved) - 1
    left = saved[-1] - saved[-2 - (cycles - 1) // 3]
    if (hasty or cycles > 2) and promises[-2] > 0:
        left = min(left, _FLATTENING * (saved[-1] - saved[-2]) * promises[-1] / promises[-2])
    return left


def below(norm: float) -> Enough:
    """The test for a gradient norm."""
    return lambda objective, point: objective.norm(point) <= norm


def _enough(metric: Metric, norm: float, promise: float) -> Enough:
    return lambda objective, point: (
        objective.norm(point) <= norm or metric.promise(objective, point) <= promise
    )
