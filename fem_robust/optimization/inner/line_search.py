"""The line search. Every step of every smoother passes it, and so obeys one rule.

A step stands only if it saves a fair share of what its slope promised (Armijo's condition), and all steps
together save no more than the objective's radius. Neither depends on units. The share is that of
trust-region methods, far above the customary 1e-4, at which a step may leap over a valley onto a plateau.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.optimization.inner.objective import Objective, Point

# The exact minimum of a parabola saves half of what the slope promised.
_FAIR_SHARE = 0.1
# Costs that differ by less than this share may differ by rounding alone. Their slopes then decide.
_ROUNDING = 1e-12
# Each retry changes the step by a larger factor than the last, so these cover any choice of units.
_TRIALS = 10
# A control or a saving beyond this is on its way to infinity: no units come near, and squares soon overflow.
_ENDLESS = 1e100
# A step that would leave the trust region is cut to save this share of what that has left.
_INSIDE = 0.9
# Between these multiples of a trial the parabola's minimum is not worth another one, to a quasi-Newton
# method, and to conjugate gradients.
_ROUGH, _CLOSE = (0.55, 4.0), (0.95, 1.05)
# Extrapolating further than this from two gradients would amplify the solver's error too much.
_FAR = 1e3


class Unbounded(Exception):
    """The objective falls without end along a ray."""


class Found(NamedTuple):
    """A new iterate, the step that led to it, and the step that its curvature calls for."""

    point: Point
    step: float
    ideal: float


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
    def saving(self) -> float:
        """The fall in cost."""
        return saving_between(self.start.cost, self.point.cost, -self.slope - self.curvature / 2)

    @property
    def share(self) -> float:
        """The share of the slope's promise that it keeps."""
        return self.saving / -self.slope

    def found(self) -> Found:
        """The result of a search that ends here."""
        point = replace(self.point, saved=self.start.saved + self.saving)
        return Found(point, self.step, self.step * min(self.minimum, _ROUGH[1]))


def saving_between(before: float, after: float, by_slopes: float) -> float:
    """The fall between two costs: what their slopes give, as far as rounding leaves room for that."""
    fall, doubt = before - after, _ROUNDING * abs(before)
    return min(max(by_slopes, fall - doubt), fall + doubt)


def search(objective: Objective, start: Point, direction: Array, step: float, *, trust: bool) -> Found | None:
    """Descend from `start` along `direction`, projected onto the bounds. `None` if there is no safe descent.

    Args:
        objective: What to minimize.
        start: The current iterate.
        direction: Where to go.
        step: The first step to try.
        trust: Whether `step` is expected to be about right, so that it is kept if it descends.

    Raises:
        Unbounded: If the steps grow without end.
    """
    path = _Path(objective, start, direction)
    found = _exact(path, step) if objective.family.quadratic else _inexact(path, step, trust)
    if found is not None:
        objective.latest = found.point
    return found


class _Path:
    """The projection of a ray onto the bounds.

    Attributes:
        longest: The longest step that may still be worth a trial.
        room: What the trust region has left to save.
    """

    def __init__(self, objective: Objective, start: Point, direction: Array) -> None:
        self.objective, self.start, self._direction = objective, start, direction
        longest = objective.family.models.adapter.max_step(objective.level, start.control, direction)
        self.longest = objective.space.team.min(float(longest))
        self.room = objective.radius - start.saved

    def attempt(self, step: float, promise: float = math.inf) -> _Trial | None:
        """Evaluate at `step`, cut until the chord points downhill, within `promise`, and can be solved."""
        objective, start, space = self.objective, self.start, self.objective.space
        step, cut = min(step, self.longest), 1.0
        for _ in range(_TRIALS):
            wanted = space.aligned(start.control + step * self._direction)
            control = objective.project(wanted)
            chord = control - start.control
            if max(space.largest(control), start.saved) > _ENDLESS:
                raise Unbounded
            slope = space.inner(start.gradient, chord)
            if -slope > 1.01 * promise:
                step *= promise / -slope
                continue
            if slope < 0 and (point := self._evaluate(control)) is not None:
                curvature = space.inner(point.gradient - start.gradient, chord)
                return _Trial(start, point, step, slope, curvature, not space.equal(control, wanted))
            if space.equal(control, start.control):
                break
            cut *= 4
            self.longest, step = step / 2, step / cut
        return None

    def _evaluate(self, control: Array) -> Point | None:
        trials = self.objective.family.models.trials
        trials.count += 1
        try:
            return None if self.objective.hopeless(self.start, control) else self.objective(control)
        except SolveError as error:
            trials.failures, trials.last_failure = trials.failures + 1, str(error)
            if self.objective.trusted is not None:
                self.objective.trusted = 0.0  # A stand-in is not worth feeling along the edge of its domain.
            return None


def _exact(path: _Path, step: float) -> Found | None:
    """On a quadratic objective the parabola is exact, and the gradient at its minimum comes free."""
    objective, start = path.objective, path.start
    trial = path.attempt(step) if path.room > 0 else None
    if trial is None:
        return None
    for retry in range(_TRIALS + 1):
        chord = trial.point.control - start.control
        reach = path.longest / trial.step
        if objective.box is not None:
            reach = min(reach, max(1.0, objective.space.team.min(objective.box.reach(start.control, chord))))
        # A bound in the way calls for a new path.
        far = trial.minimum > min(_FAR, 2 * reach) and trial.step < path.longest
        if retry == _TRIALS or not far or trial.saving >= path.room:
            break
        again = path.attempt(trial.step * min(trial.minimum, 10.0 ** (retry + 1)))
        if again is None or again.saving <= trial.saving:
            break
        trial = again
    objective.doubtful |= trial.curvature < 0
    # Only a whole chord puts entries on their bounds, so it wins over a slightly better part of it.
    whole = trial.clipped and trial.minimum > _ROUGH[0]
    s = 1.0 if whole or trial.curvature <= 0 else min(trial.minimum, reach)
    if -s * (trial.slope + s / 2 * trial.curvature) > path.room:
        wanted, objective.doubtful = _INSIDE * path.room, True
        s = 2 * wanted / (math.sqrt(trial.slope**2 - 2 * trial.curvature * wanted) - trial.slope)
    saving = -s * (trial.slope + s / 2 * trial.curvature)
    if s == 1:
        point = replace(trial.point, saved=start.saved + saving)
    else:
        gradient = start.gradient + s * (trial.point.gradient - start.gradient)
        control = objective.project(start.control + s * chord)
        point = Point(control, start.cost - saving, gradient, None, start.saved + saving)
    return Found(point, s * trial.step, trial.step * min(trial.minimum, max(s, _ROUGH[1])))


def _inexact(path: _Path, step: float, trust: bool) -> Found | None:
    """Move to the parabola's minimum while that pays, and backtrack until a trial keeps its promise."""
    best = None
    for retry in range(_TRIALS if path.room > 0 else 0):
        trial = path.attempt(step, 2 * path.room)
        if trial is None:
            break
        if trial.saving > path.room:
            path.objective.doubtful = True
            path.longest = step = trial.step * _INSIDE * path.room / trial.saving
        elif trial.share >= _FAIR_SHARE and (best is None or trial.saving > best.saving):
            best = trial
            low, high = _ROUGH if trust or retry or trial.clipped else _CLOSE
            overshot = retry > 0 and trial.minimum < high
            if low < trial.minimum < high or overshot or -trial.slope >= path.room:
                break
            step = min(trial.step * min(max(trial.minimum, 0.1), 10.0 ** (retry + 1)), path.longest)
            if (
                trial.minimum == math.inf and path.longest < math.inf
            ):  # Halve the bracket's orders of magnitude.
                step = max(step, math.sqrt(trial.step * path.longest))
            if step <= 2 * trial.step and step == path.longest:
                break
        elif best is not None:
            break
        else:
            path.longest, step = trial.step / 2, trial.step * _shortening(trial, retry)
    return None if best is None else best.found()


def _shortening(trial: _Trial, retry: int) -> float:
    """The factor on a step that broke its promise."""
    guess = 1 / (2 - 2 * trial.share)  # The minimum of the parabola through the two costs.
    if trial.share > 0 and trial.minimum > 1.5 * guess:
        # It has not climbed back, so it lies on a plateau. The slope promises its saving much earlier.
        guess = 2 * trial.share
    return min(max(guess, 10.0 ** -(retry + 2)), 0.5)
