"""The mean-field smoother: the median problem as the coarse model of the sampled one.

It is one more coarse problem of MG/OPT, with the same mesh, one sample and the usual correction term, and
deterministic cycles solve it. Its corrections serve as the first Hessian of a BFGS iteration on the
samples, which makes up for what the model misses.
"""

import functools

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.estimation.median import Median
from fem_robust.optimization.cycle import cycle
from fem_robust.optimization.line_search import search
from fem_robust.optimization.objective import Objective, Point
from fem_robust.optimization.quasi_newton import QuasiNewton, Secants

_STEPS = 12
_MODEL_CYCLES = 12
# The model is wrong by some per cent, so a closer solution of it would be wasted.
_MODEL_REDUCTION = 0.02


class MeanField:
    """Minimizes a sampled objective on its own level.

    Args:
        median: The model.
        visits: 1 for V-cycles on the model, 2 for W-cycles, and 0 to stay on the one level.
    """

    def __init__(self, median: Median, visits: int) -> None:
        self._median, self._visits = median, visits
        self._smoother = QuasiNewton()

    def solve(self, model: Objective, point: Point, target: float) -> Point:
        """Minimize a median problem until the gradient norm reaches `target`, or a few cycles are spent."""
        norms = [model.norm(point)]
        while norms[-1] > target and len(norms) <= _MODEL_CYCLES:
            start = point
            if self._visits:
                point = cycle(model, point, self._smoother, target / 2, self._visits)
            else:
                point = self._smoother.smooth(model, point, 10, target)
            norms.append(model.norm(point))
            if point is start or (not self._visits and _stagnant(norms, 4)):
                break
            # A coarse mesh that does not resolve a nonlinear solution only leads astray.
            if self._visits and not model.family.quadratic and model.box is None and _stagnant(norms, 2):
                self._visits, norms = 0, norms[-1:]
        return point

    def smooth(self, objective: Objective, point: Point, target: float) -> Point:
        """Step until the gradient norm reaches `target`. Give up early where the model does not help."""
        secants, scale, norms = Secants(), 1.0, [objective.norm(point)]
        while norms[-1] > target and len(norms) <= _STEPS:
            if _stagnant(norms, 4 if objective.family.quadratic else 2):
                break
            accuracy = max(_MODEL_REDUCTION * norms[-1], target / 3)
            correction = functools.partial(self._correction, objective, point, scale, accuracy)
            try:
                direction = secants.direction(objective, point, correction)
            except SolveError:
                break
            found = search(objective, point, direction, 1.0, trust=True)
            if found is None:
                break
            secants.add(point, found[0])
            # A good model follows a nonlinear problem's curvature, which old secants would get wrong.
            if not objective.family.quadratic and objective.norm(found[0]) < norms[-1] / 3:
                secants.clear()
            # The sampled problem is stiffer than the model by a factor that the first step reveals.
            scale *= min(1.0, found[1])
            point = found[0]
            norms.append(objective.norm(point))
        return point

    def _correction(
        self, objective: Objective, point: Point, scale: float, accuracy: float, gradient: Array
    ) -> Array:
        value = self._median.evaluate(objective.level, point.control)
        model, start = Objective.matching(self._median, value, scale * gradient, objective.box)
        target = min(scale * accuracy, model.norm(start) / 2)
        return self.solve(model, start, target).control - point.control


def _stagnant(norms: list[float], steps: int) -> bool:
    """Whether the last steps have hardly lowered the norm."""
    return len(norms) > steps and min(norms[-steps:]) > 0.6 * min(norms[:-steps])
