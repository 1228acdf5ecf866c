"""A multilevel L-BFGS preconditioner: an inverse Hessian for each problem in the chain of MG/OPT.

The chain is the surrogate, followed by the median problem on ever coarser meshes. Each problem's L-BFGS
matrix starts from that of the next, so a few steps on the samples refine what many cheap steps have found.
"""

import math
from dataclasses import replace

from fem_robust.arrays import Array
from fem_robust.estimation.estimate import Value
from fem_robust.estimation.median import MedianProblem
from fem_robust.optimization.descent.lbfgs import InverseHessian, Secants, two_level
from fem_robust.optimization.descent.line_search import Trial
from fem_robust.optimization.descent.metric import Metric
from fem_robust.optimization.descent.objective import Objective
from fem_robust.optimization.settings import Settings

# The most secant pairs of one problem, and the most floating-point numbers in them.
_MAX_SECANTS, _MAX_NUMBERS = 100, 1e8
# A problem of the chain is at least this much cheaper than the one before, as a coarser mesh is in 1D.
_MIN_SPEEDUP = 2


class Preconditioner:
    """The inverse Hessians of the chain's problems near a control.

    Attributes:
        secants: The secant pairs of each problem, by name. They are handed on from round to round.
    """

    def __init__(
        self, median: MedianProblem, control: Array, settings: Settings, secants: dict[str, Secants]
    ) -> None:
        self.secants, self._median, self._settings = dict(secants), median, settings
        self._metric = Metric(median, control)

    def next_problem(self, objective: Objective) -> Objective | None:
        """The model and the level that follow in the chain, if any. See `Objective.coarse_problem`."""
        median, level = self._median, objective.level
        if median.models.simulator.rare_constraints:  # A rare failure may lie far from the median's peak.
            return None
        if objective.model.work(level) >= _MIN_SPEEDUP * median.work(level):
            return replace(objective, model=median)
        has_coarser = self._settings.visits and level > median.bottom
        return replace(objective, model=median, level=level - 1) if has_coarser else None

    def update(self, objective: Objective, start: Value, trial: Trial, weights: Array) -> None:
        """Add the secant pair of a step, for the Lagrangian with these `weights`."""
        if _needs_restart(trial):
            self.reset(objective)
        memory = min(_MAX_SECANTS, math.ceil(_MAX_NUMBERS / 2 / objective.space.index_map.size_global))
        if self._settings.smoother == "ncg":
            memory = 1  # BFGS with one secant is the method of conjugate gradients (Shanno, 1978).
        level, steps, changes = self._secants(objective)
        steps = [*steps, trial.point.control - start.control]
        changes = [*changes, weights @ (trial.point.gradients - start.gradients)]
        self.secants[self._name(objective)] = Secants(level, steps[-memory:], changes[-memory:])

    def reset(self, *problems: Objective | None) -> bool:
        """Drop the secants of these problems. Returns whether they had any."""
        return any([self.secants.pop(self._name(problem), None) for problem in problems if problem])

    def diagonal(self, objective: Objective) -> Array:
        """A diagonal Hessian: the metric D, times sqrt((y, D^-1 y) / (s, D s)) for the newest secant."""
        diagonal, inner = self._metric.diagonal(objective.level), objective.space.inner
        _, steps, changes = self._secants(objective)
        if not steps:
            return diagonal
        s, y = steps[-1], changes[-1] * (steps[-1] != 0)
        y_squared = inner(y, y / diagonal)
        return diagonal * math.sqrt(y_squared / inner(s, diagonal * s)) if y_squared else diagonal

    def inverse(self, objective: Objective, control: Array, free: Array) -> InverseHessian:
        """L-BFGS on the `free` entries. It starts from the next problem's matrix, or else from the metric."""
        space, secants, problem = objective.space, self._secants(objective), self.next_problem(objective)
        if problem is None or not self._secants(problem).steps:
            initial = self._metric.inverse(objective.level, control, free)
            return InverseHessian(space, secants, free, initial, 1.0)
        if problem.level == objective.level:
            coarse = self.inverse(problem, control, free)
            return InverseHessian(space, secants, free, coarse, coarse.scale)
        coarse_free = space.restrict(free).clip(0, 1).round()
        coarse = self.inverse(problem, space.restrict_control(control), coarse_free)
        initial = two_level(space, coarse, self._metric.inverse(objective.level, control, free), free)
        return InverseHessian(space, secants, free, initial, coarse.scale)

    def _secants(self, objective: Objective) -> Secants:
        return self.secants.get(self._name(objective), Secants(objective.level, [], []))

    def _name(self, objective: Objective) -> str:
        return f"median {objective.level}" if objective.model is self._median else "surrogate"


def _needs_restart(trial: Trial) -> bool:
    """Whether a step has no positive curvature, or was both clipped by the bounds and shortened."""
    return trial.curvature <= 0 or (trial.clipped and trial.length < 1)
