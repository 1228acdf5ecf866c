"""Nonlinear conjugate gradients with the Dai-Yuan formula, projected where there are bounds."""

import math

from fem_robust.adapter import Array
from fem_robust.optimization.inner.cycle import Enough
from fem_robust.optimization.inner.line_search import search
from fem_robust.optimization.inner.metric import Metric
from fem_robust.optimization.inner.objective import Objective, Point


class ConjugateGradients:
    """The paper's smoother. It remembers each level's last step, as the next one to try."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self._steps: dict[int, float] = {}

    def coarsest(self, objective: Objective) -> int:
        """The paper's cycle takes all levels."""
        return 0

    def schedule(self, level: int, top: int) -> tuple[int, int]:
        """One step after the finest correction; below it two on either side, doubling with each level."""
        steps = min(2 ** (top - level), 16)
        if level == 0:
            return 16, 16
        return (0, 1) if level == top else (steps, steps)

    def smooth(self, objective: Objective, point: Point, steps: int, enough: Enough) -> Point:
        """Take `steps` steps, or fewer if that is enough."""
        if not steps:
            return point
        inner, level = objective.space.inner, objective.level
        inverse = self._metric.inverse(objective, point, 1.0)
        last: tuple[Array, Array] | None = None
        for _ in range(steps):
            if enough(objective, point):
                break
            gradient = objective.free(point, point.gradient)
            direction = -objective.free(point, inverse(gradient))
            if last is not None and (curvature := inner(last[0], point.gradient - last[1])) > 0:
                conjugate = direction - inner(gradient, direction) / curvature * objective.free(
                    point, last[0]
                )
                direction = conjugate if inner(conjugate, gradient) < 0 else direction
            step = self._steps.get(level, self._steps.get(level - 1, 1.0))
            found = search(objective, point, direction, step, trust=False)
            if found is None:
                break
            last = direction, point.gradient
            point, self._steps[level] = found.point, found.step
        return point

    def trust(self, objective: Objective, point: Point) -> float:
        """The paper sets no limit."""
        return math.inf

    def correct(self, objective: Objective, point: Point, correction: Array, promised: float) -> Point:
        """Search along a coarse correction, starting from the whole of it."""
        found = search(objective, point, correction, 1.0, trust=True)
        return point if found is None else found.point
