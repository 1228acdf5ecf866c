"""The mean-field smoother: the median problem as the coarse model of the sampled one.

It is one more coarse problem of MG/OPT, with the same mesh, one sample and the usual correction term, and
deterministic cycles solve it. Its corrections serve as the first Hessian of a BFGS iteration on the
samples, which makes up for what the model misses.
"""

import math
from typing import NamedTuple

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.optimization.inner.descent import Accuracy, Descent, descend
from fem_robust.optimization.inner.line_search import Unbounded, search
from fem_robust.optimization.inner.metric import Metric
from fem_robust.optimization.inner.objective import Family, Objective, Point
from fem_robust.optimization.inner.quasi_newton import QuasiNewton, Secants

_STEPS = 16
# The model is wrong by some per cent, so a closer solution of it would be wasted: in gradient, and in cost.
_MODEL_REDUCTION, _MODEL_SHARE = 0.02, 0.05
# A step that must be cut below this share of its length shows that the model is not worth its solves. The
# first one also has to find out how much stiffer the samples are.
_USELESS, _USELESS_AT_FIRST = 0.2, 0.02


class Proposal(NamedTuple):
    """A step from the model, what it promises to save, and what the model could save beyond that."""

    step: Array
    promise: float
    left: float


class MeanField:
    """Minimizes a sampled objective on its own level.

    Args:
        median: The model.
        metric: For the model's smoother.
        visits: 1 for V-cycles on the model, 2 for W-cycles, and 0 to stay on the one level.
        ratio: By what factor the samples are expected to save more than the model promises.
        radius: The most that the model may promise. One that goes beyond it has wandered off.

    Attributes:
        first: The first proposal, at a ratio of 1.
    """

    def __init__(self, median: Family, metric: Metric, visits: int, ratio: float, radius: float) -> None:
        self._median, self._metric, self._visits = median, metric, visits
        self._smoother, self._secants = QuasiNewton(metric), Secants()
        self._ratio, self._radius = ratio, math.inf if median.quadratic else radius
        self.first: Proposal | None = None

    def propose(self, objective: Objective, point: Point, accuracy: Accuracy) -> Proposal | None:
        """The step that the model and the secants call for, or `None` if the model cannot be solved."""
        ratio, descents = self._ratio, []

        def correction(gradient: Array) -> Array:
            value = self._median.evaluate(objective.level, point.control)
            lagrangian = None if objective.lagrangian is None else objective.lagrangian.scaled(ratio)
            model = Objective(self._median, objective.level, objective.box, lagrangian)
            start = model.match(value, ratio * gradient, point.constraints, ratio * self._radius)
            model.trusted = math.inf if self._median.quadratic else objective.radius - point.saved
            norm = max(_MODEL_REDUCTION * objective.norm(point), accuracy.norm / 3) if accuracy.norm else 0.0
            wanted = Accuracy(
                min(ratio * norm, model.norm(start) / 2),
                ratio * accuracy.negligible(point.saved) / 2,
                max(_MODEL_SHARE, accuracy.share) if accuracy.share else 0.0,
                accuracy.reduction,
            )
            descents.append(descend(model, start, self._smoother, self._metric, wanted, self._visits))
            return descents[0].point.control - point.control

        try:
            step = self._secants.direction(objective, point, correction)
        except (SolveError, Unbounded):
            return None
        if (
            descents[0].left > max(descents[0].point.saved, ratio * accuracy.saving)
            and not self._median.quadratic
        ):
            return None
        slope = objective.space.inner(point.gradient, objective.project(point.control + step) - point.control)
        promise = max(-slope / 2, descents[0].point.saved / ratio)
        if self.first is None:
            self.first = Proposal(step / ratio, promise / ratio, descents[0].left / ratio**2)
        return Proposal(step, promise, descents[0].left / ratio)

    def smooth(
        self,
        objective: Objective,
        point: Point,
        accuracy: Accuracy,
        spare: float = 0.0,
        confirming: float = -1.0,
    ) -> Descent | None:
        """Step until the accuracy is reached; `None` if the model stops helping before that.

        A first proposal that promises no more than `spare` is believed, and not tried on the samples.
        Samples that were stiffer along one step need not be so elsewhere. So the ratio does not lower a
        promise that would end the run, as all savings up to `confirming` do.
        """
        for count in range(_STEPS):
            if objective.norm(point) <= accuracy.norm or objective.doubtful or objective.spent(point):
                return Descent(point, math.inf if objective.norm(point) else 0.0)
            proposal = self.propose(objective, point, accuracy)
            if proposal is None:
                return None
            left = proposal.promise + proposal.left
            negligible, unscaled = left <= accuracy.negligible(point.saved), left / min(1.0, self._ratio)
            if not count:
                if unscaled <= spare:
                    return Descent(point, unscaled)
            elif negligible:
                if point.saved + left > confirming:  # The run goes on either way.
                    return Descent(point, left)
                if point.saved + unscaled <= confirming:
                    return Descent(point, unscaled)
            found = search(objective, point, proposal.step, 1.0, trust=True)
            if found is None:
                return Descent(point, left) if negligible else None
            if found.ideal < (_USELESS if count else _USELESS_AT_FIRST):
                return None
            self._learn(objective, point, found.point, found.ideal)
            point = found.point
        return None

    def _learn(self, objective: Objective, old: Point, new: Point, ideal: float) -> None:
        # The first step shows how much stiffer the samples are than the model. Secants blur later ones.
        self._ratio *= min(1.0, ideal) if self._secants else ideal
        self._secants.add(old, new)
        # A good model follows a nonlinear problem's curvature, which old secants would get wrong.
        gained = self._metric.promise(objective, new) < self._metric.promise(objective, old) / 10
        if gained and not objective.family.quadratic:
            self._secants.clear()
