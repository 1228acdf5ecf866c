"""The line searches: a parabola through two gradients, and Armijo's backtracking behind it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.optimization.objective import Objective, Point

_ARMIJO = 1e-4
_BACKTRACK = 4.0
_TRIALS = 12


@dataclass(frozen=True)
class _Trial:
    """A point on the projected search path, and the parabola along the chord that leads to it."""

    start: Point
    point: Point
    step: float
    slope: float
    curvature: float
    clipped: bool

    @property
    def minimum(self) -> float:
        """Where the parabola has its minimum, in chords."""
        return -self.slope / self.curvature if self.curvature > 0 else math.inf

    @property
    def descends(self) -> bool:
        """Armijo's condition. Where the change in cost is lost in rounding, the slopes decide."""
        change = self.point.cost - self.start.cost
        if abs(change) <= 1e-11 * abs(self.start.cost):
            return self.minimum > 0.55
        return change <= _ARMIJO * self.slope


def search(
    objective: Objective, start: Point, direction: Array, step: float, *, trust: bool = False
) -> tuple[Point, float] | None:
    """Descend from `start` along `direction`, projected onto the bounds.

    Args:
        objective: What to minimize. It is marked as troubled if the search fails.
        start: The current iterate.
        direction: Where to go.
        step: The first step to try.
        trust: Whether `step` is expected to be about right, so that it is kept if it descends.

    Returns:
        The new iterate and the step that led to it, or `None` if there is no safe descent.
    """
    longest = objective.family.models.adapter.max_step(objective.level, start.control, direction)
    trial = _try(objective, start, direction, min(step, longest))
    if trial is None:
        found = None
    elif objective.family.quadratic:
        found = _exact(objective, trial, direction, longest)
    else:
        found = _inexact(objective, trial, direction, longest, trust)
    if found is None:
        objective.troubled = True
    else:
        objective.latest = found[0]
    return found


def _try(objective: Objective, start: Point, direction: Array, step: float) -> _Trial | None:
    """Evaluate at `step`, shortened until the chord points downhill and every sample can be solved."""
    inner = objective.space.inner
    for _ in range(_TRIALS):
        wanted = start.control + step * direction
        control = objective.project(wanted)
        chord = control - start.control
        slope = inner(start.gradient, chord)
        if slope < 0:
            try:
                point = objective(control)
            except SolveError:
                pass
            else:
                curvature = inner(point.gradient - start.gradient, chord)
                return _Trial(
                    start, point, step, slope, curvature, not objective.space.equal(control, wanted)
                )
        step /= _BACKTRACK
    return None


def _exact(
    objective: Objective, trial: _Trial, direction: Array, longest: float
) -> tuple[Point, float] | None:
    """On a quadratic objective the parabola is exact, and the gradient at its minimum comes free."""
    for retry in (True, True, False):
        start, chord = trial.start, trial.point.control - trial.start.control
        if trial.curvature <= 0:
            return None
        reach = longest / trial.step
        if objective.box is not None:
            reach = min(reach, max(1.0, objective.box.reach(start.control, chord)))
        # Extrapolating far would amplify the solver's error, and a bound in the way calls for a new path.
        far = trial.minimum > min(1e3, 2 * reach) and trial.step < longest
        again = retry and far and _try(objective, start, direction, min(longest, trial.step * trial.minimum))
        if not again or again.point.cost > trial.point.cost:
            break
        trial = again
    # Only a whole chord puts entries on their bounds, so it wins over a slightly better part of it.
    if trial.clipped and trial.minimum > 0.6:
        return trial.point, trial.step * min(trial.minimum, 2.0)
    s = min(trial.minimum, reach)
    cost = start.cost + s * trial.slope + s**2 / 2 * trial.curvature
    gradient = start.gradient + s * (trial.point.gradient - start.gradient)
    return Point(objective.project(start.control + s * chord), cost, gradient), s * trial.step


def _inexact(
    objective: Objective, first: _Trial, direction: Array, longest: float, trust: bool
) -> tuple[Point, float] | None:
    """Go to the parabola's minimum if that is better than the first trial, and backtrack if neither is."""
    low, high = (0.55, 4.0) if trust or first.clipped else (0.95, 1.05)
    trials = [first]
    if not (first.descends and low < first.minimum < high):
        factor = min(max(first.minimum, 1e-2), 10.0 if first.descends else 0.5)
        step = min(first.step * factor, longest)
        if step != first.step and (second := _try(objective, first.start, direction, step)):
            trials.append(second)
    for _ in range(_TRIALS):
        if descending := [trial for trial in trials if trial.descends]:
            best = min(descending, key=lambda trial: trial.point.cost)
            return best.point, best.step
        shorter = _try(objective, first.start, direction, min(trial.step for trial in trials) / _BACKTRACK)
        if shorter is None:
            break
        trials = [shorter]
    return None


def first_step(objective: Objective, point: Point) -> float:
    """A step along the negative gradient, in any units: the one that would take the cost to zero."""
    norm = objective.norm(point)
    cost = abs(point.value.cost if point.value else point.cost)
    return cost / norm**2 if cost > 0 else 1 / norm
