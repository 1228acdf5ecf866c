"""The descent: MG/OPT (Nash, 2000), with SQP as its smoother.

Each problem of the chain takes a correction from the next, and then quasi-Newton steps until it is solved.
A poor coarse problem costs steps, but cannot mislead, since its correction must pass the line search too.
"""

import math
from dataclasses import replace

from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Value
from fem_robust.optimization.descent.line_search import Proposal, Trial, Unbounded, line_search
from fem_robust.optimization.descent.objective import Objective
from fem_robust.optimization.descent.preconditioner import Preconditioner
from fem_robust.optimization.descent.sqp import newton_step, ray
from fem_robust.optimization.descent.status import Accuracy, Descent, Status

# The most steps of one descent. A coarse one also ends with the work of so many steps on the problem above.
_STEPS, _COARSE_WORK = 200, 8
# What is left is judged from at least so many steps, and from this share of all.
_WINDOW, _WINDOW_SHARE = 3, 0.2
# The constraints conflict if the cost, and what the last steps saved, are below this share of their penalty.
_STAGNANT = 0.01
# A decrement below this share of the savings is rounding, and a step along it would give a secant of noise.
_ROUNDING = 1e-20


class MgOpt:
    """The descent, with `visits` corrections to each problem: 1 for a V-cycle, and 2 for a W-cycle.

    Attributes:
        latest: The descent on the finest problem, after its last step.
    """

    def __init__(self, preconditioner: Preconditioner, visits: int) -> None:
        self.preconditioner, self._visits = preconditioner, max(1, visits)
        self.latest: Descent | None = None

    def minimize(self, objective: Objective, start: Value, accuracy: Accuracy) -> Descent:
        """Descend on the finest problem. If that is unbounded, forget what it has shown."""
        self.latest, secants = Descent.at(objective, start), dict(self.preconditioner.secants)
        try:
            return self._recede(self._descend(self.latest, accuracy, _STEPS), accuracy)
        except Unbounded:
            self.latest, self.preconditioner.secants = None, secants
            return replace(Descent.at(objective, start), status=Status.UNBOUNDED)

    def _descend(self, descent: Descent, accuracy: Accuracy, steps: int) -> Descent:
        objective, savings = descent.objective, list[float]()
        below = self.preconditioner.below(objective)
        while len(savings) < steps:
            point, newton = descent.point, newton_step(objective, descent.point, self.preconditioner)
            descent = replace(descent, multipliers=newton.multipliers, left=_left(newton, savings))
            if descent.meets(accuracy):
                return replace(descent, status=Status.SOLVED)

            due = len(savings) in range(0, 2 * self._visits, 2)
            trial = self._correct(objective, point, below, accuracy) if below and due else None
            trial = trial or self._step(objective, point, newton)
            if trial is None:
                if newton.decrement > accuracy.saving and self.preconditioner.forget(objective, below):
                    continue
                return _stuck(replace(descent, left=newton.decrement), accuracy)

            savings.append(trial.actual)
            descent = replace(descent, point=trial.point)
            if descent.saved > accuracy.radius:
                raise Unbounded
            if _stagnates(objective, trial, newton, savings):
                return replace(descent, status=Status.INFEASIBLE)
            if self.latest is not None and objective is self.latest.objective:
                self.latest = descent
        return descent

    def _recede(self, end: Descent, accuracy: Accuracy) -> Descent:
        """Search along the ray from zero before a negative cost counts as solved.

        Iterates that diverge line up with a direction of recession, u / |u|. It has no curvature for a
        secant to keep, so the decrement misses it.
        """
        objective, solved = end.objective, end.status is Status.SOLVED
        while solved and end.point.cost < 0:
            outwards = ray(objective, end.point, end.multipliers, self.preconditioner)
            trial = line_search(objective, end.point, outwards)
            if trial is None or replace(end, left=trial.actual).meets(accuracy):
                break
            end = replace(end, point=trial.point, left=math.inf, status=Status.UNFINISHED)
            if end.saved > accuracy.radius:
                raise Unbounded
        return end

    def _correct(
        self, objective: Objective, point: Value, below: Objective, accuracy: Accuracy
    ) -> Trial | None:
        """Minimize the coarse problem at a point, and search along the change that this makes."""
        space, coarser = objective.space, below.level < objective.level
        control = space.restrict_control(point.control) if coarser else point.control
        ratio = objective.model.work(objective.level) / below.model.work(below.level)
        try:
            coarse, start = objective.coarser(point, below.model, below.model.evaluate(below.level, control))
            end = self._descend(Descent.at(coarse, start), accuracy, min(_STEPS, int(_COARSE_WORK * ratio)))
        except (SolveError, Unbounded):
            self.preconditioner.forget(below)
            return None
        if end.failed or end.point is start:
            return None
        change = space.prolong(end.point.control - control) if coarser else end.point.control - control
        return self._step(
            objective, point, Proposal(change, end.multipliers, coarse.limits.excess(end.point))
        )

    def _step(self, objective: Objective, point: Value, proposal: Proposal) -> Trial | None:
        """Search along a proposal, and keep the secant, unless the multipliers are those of a conflict."""
        trial = line_search(objective, point, proposal)
        if trial is not None and proposal.decrement < math.inf:
            self.preconditioner.learn(objective, point, trial, objective.limits.weights(proposal.multipliers))
        return trial


def _left(newton: Proposal, savings: list[float]) -> float:
    """The decrement, plus what the last steps have saved, which stands for the curvature yet unseen."""
    return newton.decrement + _recent(savings) if abs(newton.decrement) > _ROUNDING * sum(savings) else 0.0


def _stagnates(objective: Objective, trial: Trial, newton: Proposal, savings: list[float]) -> bool:
    """Whether a violation's penalty dwarfs the cost, and what the last steps have saved."""
    dwarfed = max(_recent(savings), abs(trial.point.cost)) < _STAGNANT * newton.penalty(
        objective.limits.excess(trial.point)
    )
    return dwarfed and not trial.capped and bool(objective.violated(trial.point).any())


def _stuck(descent: Descent, accuracy: Accuracy) -> Descent:
    """The end of a descent that can find no step."""
    if descent.objective.violated(descent.point).any():
        return replace(descent, status=Status.INFEASIBLE)
    return replace(descent, status=Status.SOLVED) if descent.left <= accuracy.saving else descent


def _recent(savings: list[float]) -> float:
    window = max(_WINDOW, int(_WINDOW_SHARE * len(savings)))
    return sum(savings[-window:]) if len(savings) >= window else math.inf
