"""What one cycle does with its samples, for each method and smoother."""

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple

from fem_robust.errors import SolveError
from fem_robust.estimation.blend import Blend
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.optimization.cycle import cycle
from fem_robust.optimization.mean_field import MeanField
from fem_robust.optimization.ncg import ConjugateGradients
from fem_robust.optimization.objective import Objective, Point
from fem_robust.optimization.quasi_newton import QuasiNewton
from fem_robust.optimization.state import Settings

# The paper's r: the largest useful ratio of a gradient's error to its norm.
ERROR_RATIO = 0.5
# The gradients that a cycle and its confirmation take at the final accuracy, roughly.
CYCLE_GRADIENTS = 4
_BASELINE_STEPS = 200
_RESCUE_STEPS = 12
_FALLBACK_STEPS = 60


@dataclass(frozen=True)
class Survey:
    """An estimate on new samples, and their objective. Without randomness there is no estimator."""

    estimator: Estimator | None
    estimate: Estimate
    objective: Objective
    point: Point
    norm: float
    bias: float | None


class CycleEnd(NamedTuple):
    """The end of a cycle, the smoothers that it used, and the gradient error that the next one needs."""

    point: Point
    smoother: str
    rmse: float


class Method:
    """One cycle on the samples of a survey.

    Attributes:
        objective: What is being minimized. Its `latest` point is the best one so far.
    """

    def __init__(self, settings: Settings, survey: Survey, tolerance: float) -> None:
        self.objective, self._survey, self._tolerance = survey.objective, survey, tolerance
        self._error = survey.estimate.gradient_error
        self._visits = 0 if settings.method == "finest" else {"V": 1, "W": 2}[settings.cycle]

    def conjugate_gradients(self, start: Point) -> CycleEnd:
        """The paper's cycle, or its baseline on the finest level alone."""
        objective, smoother = self.objective, ConjugateGradients()
        if not self._visits:
            # The baseline keeps its samples until the gradient drowns in their error, then quarters that.
            target = max(self._error / ERROR_RATIO, 0.7 * self._tolerance)
            end = smoother.smooth(objective, start, _BASELINE_STEPS, min(target, 0.9 * objective.norm(start)))
            return CycleEnd(end, "ncg", self._error / 4 if objective.norm(end) <= target else self._error)
        end = cycle(objective, start, smoother, self._tolerance / 20, self._visits)
        # Where the coarse problems are poor models, conjugate steps on the finest level must do the work.
        end = smoother.smooth(
            objective, end, _RESCUE_STEPS, max(objective.norm(start) / 2, 0.7 * self._tolerance)
        )
        norm = objective.norm(end)
        rate = min(0.5, norm / objective.norm(start)) if norm else 0.0
        return CycleEnd(end, "ncg", ERROR_RATIO * rate * norm)

    def mean_field(self, median: Median, blended: bool) -> CycleEnd:
        """Solve the sampled problem to within its error, with conjugate gradients as the safeguard.

        If `blended`, try the blend in its place first. Only the next survey can tell whether that worked.
        """
        survey, smoother = self._survey, MeanField(median, self._visits)
        if survey.estimator is None:
            return CycleEnd(
                smoother.solve(self.objective, survey.point, self._tolerance / 4), "mean-field", 0.0
            )
        target = max(self._error / 2, self._tolerance / 5)
        if not median.models.risk.neutral:  # Its steps are dearer, and its noise grows on the way.
            target = max(target, survey.norm / 100)
        enough = max(self._error, self._tolerance / 2, survey.norm / 4)

        def descend(start: Point) -> Point:
            end = smoother.smooth(self.objective, start, min(target, survey.norm / 2))
            # Far from convex, the model wanders off, and plain quasi-Newton steps do better.
            if not median.quadratic and self.objective.norm(end) > 2 * target:
                end = QuasiNewton().smooth(self.objective, end, _FALLBACK_STEPS, 2 * target)
            return end

        blend = Blend.of(survey.estimator, median, survey.estimate) if blended else None
        if blend is not None:
            with contextlib.suppress(SolveError):
                value, box = blend.at(survey.estimate), survey.objective.box
                self.objective, start = Objective.matching(blend, value, survey.point.gradient, box)
                end = descend(start)
                if self.objective.norm(end) <= enough:
                    return self._solved(replace(end, cost=survey.point.cost + end.cost - start.cost), "blend")
            self.objective = survey.objective
        end = descend(survey.point)
        if self.objective.norm(end) <= enough:
            return self._solved(end, "mean-field")
        return self.conjugate_gradients(end)._replace(smoother="mean-field, ncg")

    def _solved(self, end: Point, smoother: str) -> CycleEnd:
        # The true gradient is now about as large as the error. One more cycle can gain a factor of 16.
        return CycleEnd(end, smoother, max(self.objective.norm(end), self._error) / 16)
