"""The line search, which is the one place where a step is accepted.

The merit function is L + lambda . |h| / 2, for the Lagrangian L = J + lambda . h of the inequalities h <= 0.
It is an exact penalty function. With the usual 1 in place of 1/2, it would reject good steps along a curved
constraint. A *chord* is the straight step s from the start to a trial point on the projected path.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Value
from fem_robust.optimization.descent.objective import Objective

# The least ratio of actual to predicted reduction. Armijo's customary 1e-4 lets a step leap onto a plateau.
_SUFFICIENT_DECREASE = 0.1
# A step is extended if the parabola's minimum lies this many times as far: Wolfe's condition, with c2 = 3/4.
_TOO_SHORT = 4.0
# Conjugate gradients need that minimum to this relative accuracy.
_EXACT_SEARCH = 0.05
# Trial k changes the length by a factor of up to 10^k, so that this many cover any choice of units.
_MAX_TRIALS = 12
# Extrapolating over more chords than this from two gradients would amplify the solver's error too much.
_MAX_EXTRAPOLATION = 1e3
# The relative rounding error of a value. Below it, the gradients decide on a reduction.
_ROUNDING = 1e-12
# A control or a negative cost beyond this diverges: no units come near, and squares soon overflow.
_DIVERGED = 1e100


class Unbounded(Exception):
    """The objective falls without end, or by more than the trust radius, which bounds the reduction of L."""


@dataclass(frozen=True)
class SearchPath:
    """A path to search along, on which the step length 1 is expected to be right.

    Attributes:
        excess: The values of h that are expected at the length 1.
        control_at: Maps a length to a control. By default it is the ray along `direction`.
        decrement: The reduction of the merit function that a quadratic model predicts, if there is one.
    """

    direction: Array
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    excess: Array = field(default_factory=lambda: np.empty(0))
    control_at: Callable[[float], Array] | None = None
    decrement: float = 0.0

    def merit_penalty(self, excess: Array) -> float:
        """lambda . |h| / 2, for h = `excess`."""
        return float(self.multipliers @ np.abs(excess)) / 2


@dataclass(frozen=True)
class Trial:
    """A trial point u + s.

    Attributes:
        slope: (grad L(u), s).
        curvature: (grad L(u + s) - grad L(u), s).
        predicted, actual: The reductions of the merit function: to first order, and in fact.
        clipped: Whether the projection onto the bounds has changed the step.
        capped: Whether the step is as long as the adapter's `max_step`.
    """

    point: Value
    length: float
    slope: float
    curvature: float
    predicted: float
    actual: float
    clipped: bool
    capped: bool = False

    @property
    def minimizer(self) -> float:
        """The t that minimizes slope * t + curvature * t^2 / 2."""
        return -self.slope / self.curvature if self.curvature > 0 else math.inf

    @property
    def sufficient(self) -> bool:
        return self.actual >= _SUFFICIENT_DECREASE * self.predicted


def line_search(
    objective: Objective, start: Value, path: SearchPath, length: float = 1.0, *, exact: bool = False
) -> Trial | None:
    """The best trial with sufficient decrease, if there is one. `exact` asks for the minimum on the path.

    Raises:
        Unbounded: If the steps grow without end.
    """
    max_step = objective.hierarchy.adapter.max_step(objective.level, start.control, path.direction)
    longest = max_step = objective.space.group.min(float(max_step))
    if np.any(path.multipliers) and (path.control_at is None or objective.violated(start).any()):
        longest = min(longest, 1.0)  # A longer step would overshoot the constraints.
    best = None
    for retry in range(_MAX_TRIALS):
        length = min(length, longest)
        max_factor = 10.0 ** (retry + 1)
        trial = _trial(objective, start, path, length, longest)
        if trial is not None and trial.sufficient and (best is None or trial.actual > best.actual):
            best = replace(trial, capped=trial.length >= max_step)
            # The merit function does not see a violated constraint whose multiplier is zero.
            unseen = objective.violated(trial.point) & (path.multipliers == 0)
            can_grow = 2 * length <= longest and not unseen.any()
            if _is_near_minimum(trial, exact and not retry, can_grow):
                break
            length = trial.length * min(trial.minimizer, max_factor)
        elif best is not None:
            break
        else:
            longest = length / 2
            length *= _backtracking_factor(trial, max_factor)
    return best


def _is_near_minimum(trial: Trial, exact: bool, can_grow: bool) -> bool:
    if trial.slope >= 0:  # A step towards feasibility, along which L has no minimum to look for.
        return True
    low, high = (1 - _EXACT_SEARCH, 1 + _EXACT_SEARCH) if exact else (0.0, _TOO_SHORT)
    return trial.minimizer > low and (trial.minimizer < high or not can_grow)


def _backtracking_factor(trial: Trial | None, max_factor: float) -> float:
    """Safeguarded quadratic interpolation, or a fixed factor if the trial has no value."""
    if trial is None:
        return 1 / math.sqrt(max_factor)
    return max(0.5 / (1 - trial.actual / trial.predicted), 0.1 / max_factor)


def _trial(
    objective: Objective, start: Value, path: SearchPath, length: float, longest: float
) -> Trial | None:
    """Evaluate at a step length. Returns `None` if the solve fails, or the merit function is no guide."""
    space, limits, log = objective.space, objective.limits, objective.hierarchy.trials
    on_ray = space.consistent(start.control + length * path.direction)
    on_path = on_ray if path.control_at is None else space.consistent(path.control_at(length))
    control = objective.project(on_path)
    if max(space.max_norm(control), -start.cost) > _DIVERGED:
        raise Unbounded
    weights, chord = limits.weights(path.multipliers), control - start.control
    slope = space.inner(weights @ start.gradients, chord)
    penalty = path.merit_penalty(limits.excess(start))
    predicted = min(length, 1.0) * (penalty - path.merit_penalty(path.excess)) - slope
    if predicted <= 0 or space.equal(control, start.control):
        return None
    log.count += 1
    try:
        point = objective(control)
    except SolveError as error:
        log.failures += 1
        log.last_failure = str(error)
        return None
    # A violated constraint without a multiplier falls at first, and the merit function would miss a rise.
    has_risen = objective.violated(start) & (limits.excess(point) > limits.excess(start))
    if has_risen[path.multipliers == 0].any():
        return None
    curvature = space.inner(weights @ (point.gradients - start.gradients), chord)
    reduction = lagrangian_reduction(objective, start, point, weights)
    actual = reduction + penalty - path.merit_penalty(limits.excess(point))
    clipped = not space.equal(objective.project(on_ray), on_ray)
    trial = Trial(point, length, slope, curvature, predicted, actual, clipped)
    # Only the whole chord puts entries on their bounds, so it wins over a slightly better part of it.
    if not objective.model.quadratic or curvature <= 0 or (clipped and trial.sufficient):
        return trial
    return _interpolated(objective, start, trial, longest)


def _interpolated(objective: Objective, start: Value, trial: Trial, longest: float) -> Trial:
    """The minimum of a quadratic objective on the line through a trial's chord, without another solve."""
    chord = trial.point.control - start.control
    t = min(trial.minimizer, _MAX_EXTRAPOLATION, longest / trial.length)
    if objective.box is not None:
        t = min(t, max(1.0, objective.space.group.min(objective.box.max_step(start.control, chord))))
    slope, curvature = t * trial.slope, t**2 * trial.curvature
    actual = -slope - curvature / 2
    gradient = start.gradient + t * (trial.point.gradient - start.gradient)
    point = Value(start.level, objective.project(start.control + t * chord), start.cost - actual, gradient)
    return Trial(point, t * trial.length, slope, curvature, -slope, actual, trial.clipped)


def lagrangian_reduction(objective: Objective, start: Value, end: Value, weights: Array) -> float:
    """L(start) - L(end), for L = weights . values. Within rounding error, the trapezoidal rule decides."""
    difference = weights @ (start.values - end.values)
    rounding = _ROUNDING * np.abs(weights) @ np.abs(start.values)
    slopes = objective.space.inner(weights @ (start.gradients + end.gradients), start.control - end.control)
    return float(np.clip(slopes / 2, difference - rounding, difference + rounding))
