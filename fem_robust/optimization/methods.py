"""What one cycle does with its samples, for each method and smoother."""

from typing import NamedTuple

from fem_robust.estimation.median import Median
from fem_robust.optimization.cycle import cycle
from fem_robust.optimization.mean_field import MeanField
from fem_robust.optimization.ncg import ConjugateGradients
from fem_robust.optimization.objective import Objective, Point
from fem_robust.optimization.state import Settings

# The paper's r: the largest useful ratio of a gradient's error to its norm.
ERROR_RATIO = 0.5
_BASELINE_STEPS = 200
# After this many cycles in a row in which it needed help, the mean-field smoother is dropped.
MAX_FALLBACKS = 3


class Progress(NamedTuple):
    """The end of a cycle, the smoothers that it used, and the gradient error that the next one needs."""

    point: Point
    smoother: str
    rmse: float


class Method:
    """One cycle on an objective whose gradient has the standard error `error`. Collective."""

    def __init__(self, settings: Settings, objective: Objective, error: float, tolerance: float) -> None:
        self._objective, self._error, self._tolerance = objective, error, tolerance
        self._visits = 0 if settings.method == "finest" else {"V": 1, "W": 2}[settings.cycle]

    def conjugate_gradients(self, start: Point) -> Progress:
        """The paper's cycle, or its baseline on the finest level alone."""
        objective, smoother = self._objective, ConjugateGradients()
        if not self._visits:
            # The baseline keeps its samples until the gradient drowns in their error, then quarters that.
            target = max(self._error / ERROR_RATIO, 0.7 * self._tolerance)
            end = smoother.smooth(objective, start, _BASELINE_STEPS, min(target, 0.9 * objective.norm(start)))
            return Progress(end, "ncg", self._error / 4 if objective.norm(end) <= target else self._error)
        end = cycle(objective, start, smoother, self._tolerance / 20, self._visits)
        norm = objective.norm(end)
        rate = min(0.5, norm / objective.norm(start)) if norm else 0.0
        return Progress(end, "ncg", ERROR_RATIO * rate * norm)

    def mean_field(self, start: Point, median: Median) -> Progress:
        """Solve the sampled problem to within its error, with conjugate gradients as the safeguard."""
        objective, smoother = self._objective, MeanField(median, self._visits)
        if objective.family is median:
            return Progress(smoother.solve(objective, start, self._tolerance / 4), "mean-field", 0.0)
        target = max(self._error, 0.4 * self._tolerance)
        end = smoother.smooth(objective, start, min(target, objective.norm(start) / 2))
        if objective.norm(end) > max(target, objective.norm(start) / 4):
            return self.conjugate_gradients(end)._replace(smoother="mean-field, ncg")
        # The true gradient is now about as large as the error. One more cycle can gain a factor of 16.
        return Progress(end, "mean-field", max(objective.norm(end), self._error) / 16)
