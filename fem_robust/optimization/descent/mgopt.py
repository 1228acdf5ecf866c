"""The descent: MG/OPT (Nash, 2000), with SQP as its smoother.

The *chain* is the surrogate, followed by the median problem on ever coarser meshes. Each problem takes a
coarse correction from the next, and then quasi-Newton steps until it is solved. A poor coarse problem costs
steps, but cannot mislead, since its correction must pass the line search too.
"""

import math
from dataclasses import replace

from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Value
from fem_robust.optimization.descent.line_search import SearchPath, Trial, Unbounded, line_search
from fem_robust.optimization.descent.objective import Objective
from fem_robust.optimization.descent.preconditioner import Preconditioner
from fem_robust.optimization.descent.sqp import newton_step, outward_ray
from fem_robust.optimization.descent.status import Accuracy, Descent, Status

# The most steps of one descent. A coarse descent also ends at the work of so many steps on the finer problem.
_MAX_STEPS, _COARSE_WORK = 200, 8
# The window of recent steps holds at least so many, and this fraction of all steps.
_WINDOW, _WINDOW_FRACTION = 3, 0.2
# A descent creeps along the edge of what can be solved if so many steps in a row are cut short and gain less.
_CREEPING = 10
# A problem is infeasible if its cost and the recent reduction are below this fraction of the merit penalty.
_STAGNATION = 0.01


class MgOpt:
    """MG/OPT with `visits` coarse corrections to each problem: 1 for a V-cycle, and 2 for a W-cycle.

    Attributes:
        latest: The descent on the finest problem after its last step, for a run that is stopped meanwhile.
    """

    def __init__(self, preconditioner: Preconditioner, visits: int) -> None:
        self.preconditioner, self._visits = preconditioner, max(1, visits)
        self.latest: Descent | None = None

    def minimize(self, objective: Objective, start: Value, accuracy: Accuracy) -> Descent:
        """Descend on the finest problem. If it is unbounded, discard the steps and their secants."""
        self.latest = Descent.at(objective, start)
        secants = dict(self.preconditioner.secants)
        try:
            return self._recede(self._descend(self.latest, accuracy, _MAX_STEPS), accuracy)
        except Unbounded:
            self.latest, self.preconditioner.secants = None, secants
            return replace(Descent.at(objective, start), status=Status.UNBOUNDED)

    def _descend(self, descent: Descent, accuracy: Accuracy, max_steps: int) -> Descent:
        objective, reductions, cut_short = descent.objective, list[float](), 0
        coarse, is_retry = self.preconditioner.next_problem(objective), False
        while len(reductions) < max_steps:
            newton = newton_step(objective, descent.point, self.preconditioner)
            remaining = newton.decrement + _recent_reduction(reductions)
            descent = replace(descent, multipliers=newton.multipliers, remaining=remaining)
            if descent.meets(accuracy):
                return replace(descent, status=Status.SOLVED)

            trial = None
            if coarse and len(reductions) in range(0, 2 * self._visits, 2):
                trial = self._coarse_correction(objective, descent.point, coarse, accuracy)
            failures = objective.hierarchy.trials.failures
            trial = trial or self._step(objective, descent.point, newton)
            cut_short = cut_short + 1 if objective.hierarchy.trials.failures > failures else 0
            is_finest = self.latest is not None and objective is self.latest.objective
            if cut_short == _WINDOW and not is_finest:  # Its correction drives it out of what can be solved.
                raise Unbounded
            if trial is None:
                may_retry = not is_retry and newton.decrement > accuracy.absolute
                if may_retry and self.preconditioner.reset(objective, coarse):
                    is_retry = True
                    continue
                descent = replace(descent, remaining=newton.decrement)
                # The edge of what can be solved proves no infeasibility.
                return descent if cut_short else _end_without_step(descent, accuracy)

            reductions.append(trial.actual)
            descent, is_retry = replace(descent, point=trial.point), False
            if descent.reduction > accuracy.radius:
                raise Unbounded
            if _violation_stagnates(objective, trial, newton, reductions):
                return replace(descent, status=Status.INFEASIBLE)
            if is_finest:
                self.latest = descent
            if cut_short >= _CREEPING and reductions[-1] < reductions[-_CREEPING]:
                break
        return descent

    def _recede(self, descent: Descent, accuracy: Accuracy) -> Descent:
        """Search along the ray from 0 through u before a problem with a negative cost counts as solved.

        Iterates that diverge line up with a direction of recession, u / |u|. It has no curvature for a
        secant to keep, so the decrement misses it.
        """
        objective, solved = descent.objective, descent.status is Status.SOLVED
        while solved and descent.point.cost < 0:
            ray = outward_ray(objective, descent.point, descent.multipliers, self.preconditioner)
            trial = line_search(objective, descent.point, ray)
            if trial is None or replace(descent, remaining=trial.actual).meets(accuracy):
                break
            descent = replace(descent, point=trial.point, remaining=math.inf, status=Status.UNFINISHED)
            if descent.reduction > accuracy.radius:
                raise Unbounded
        return descent

    def _coarse_correction(
        self, objective: Objective, point: Value, coarse: Objective, accuracy: Accuracy
    ) -> Trial | None:
        """Minimize the `coarse` problem, corrected at `point`, and search along the prolonged change."""
        space, model, on_coarser_mesh = objective.space, coarse.model, coarse.level < objective.level
        control = space.restrict_control(point.control) if on_coarser_mesh else point.control
        work_ratio = objective.model.work(objective.level) / model.work(coarse.level)
        max_steps = min(_MAX_STEPS, int(_COARSE_WORK * work_ratio))
        try:
            corrected, start = objective.coarse_problem(point, model, model.evaluate(coarse.level, control))
            descent = self._descend(Descent.at(corrected, start), accuracy, max_steps)
        except (SolveError, Unbounded):
            self.preconditioner.reset(coarse)
            return None
        if descent.failed or descent.point is start:
            return None
        change = descent.point.control - control
        direction = space.prolong(change) if on_coarser_mesh else change
        path = SearchPath(direction, descent.multipliers, corrected.limits.excess(descent.point))
        return self._step(objective, point, path)

    def _step(self, objective: Objective, point: Value, path: SearchPath) -> Trial | None:
        """Search along a path, and keep the secant unless the multipliers come from an infeasible QP."""
        trial = line_search(objective, point, path)
        if trial is not None and path.decrement < math.inf:
            self.preconditioner.update(objective, point, trial, objective.limits.weights(path.multipliers))
        return trial


def _recent_reduction(reductions: list[float]) -> float:
    """The reduction of the last steps. It stands for the slow directions that the decrement misses."""
    window = max(_WINDOW, int(_WINDOW_FRACTION * len(reductions)))
    return sum(reductions[-window:]) if len(reductions) >= window else math.inf


def _violation_stagnates(
    objective: Objective, trial: Trial, path: SearchPath, reductions: list[float]
) -> bool:
    penalty = path.merit_penalty(objective.limits.excess(trial.point))
    stagnant = max(_recent_reduction(reductions), abs(trial.point.cost)) < _STAGNATION * penalty
    return stagnant and not trial.capped and bool(objective.violated(trial.point).any())


def _end_without_step(descent: Descent, accuracy: Accuracy) -> Descent:
    if descent.objective.violated(descent.point).any():
        return replace(descent, status=Status.INFEASIBLE)
    return replace(descent, status=Status.SOLVED) if descent.remaining <= accuracy.absolute else descent
