"""Statistical tests of whether the constraints hold, and the standard errors that those tests need."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.estimate import ConstraintEstimate, Estimate
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.protocol.constraints import Constraint, Verdict, limits_of

# The standard errors by which a constraint may exceed its limit, and an active one stay short of it.
_VIOLATION_ERRORS, _SLACK_ERRORS = 2.0, 3.0
# The feasibility tolerance, relative to a constraint's scale: without smoothing, and with it.
_TOLERANCE, _SMOOTHED_TOLERANCE = 1e-7, 1e-4
# The standard error to reach, relative to a constraint's scale or to a chance constraint's failure rate.
_FINAL_ERROR, _FINAL_CHANCE_ERROR = 5e-3, 0.1
# An error of a tenth of a rare failure rate is worth about 1% of the cost. Importance sampling goes on to the
# first figure, as far as so many solves on the finest level reach.
_FINE_CHANCE_ERROR, _AFFORDABLE_SOLVES = 0.03, 2000
# Sampling a violated constraint to an error below violation / this would be wasted.
_VIOLATION_TEST = 8
# The rounding error of a sum of probabilities.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class ConstraintStatus:
    """One constraint, compared with its limits at an estimate.

    Attributes:
        smoothed: The smoothed counterpart of `estimate.limited_value`, which the optimizer sees.
        scale: min(|limit|, (|gradient|, |u|) + standard deviation), of those that are not zero. The second
            serves where the limit is zero or mostly an offset, as a temperature in kelvin is.
        tolerance: The violation that is accepted even without a sampling error.
        affordable_error: With importance sampling, the error that `_AFFORDABLE_SOLVES` would give.
    """

    constraint: Constraint
    estimate: ConstraintEstimate
    smoothed: float
    scale: float
    tolerance: float
    affordable_error: float = math.inf

    @property
    def limits(self) -> tuple[float, float]:
        """The limits on `estimate.limited_value`. A quantile keeps inside, as all samples may equal it."""
        if self.constraint.probability is None:
            return limits_of(self.constraint)
        return -math.inf, -self.tolerance

    @property
    def smoothed_limits(self) -> tuple[float, float]:
        """The limits on the smoothed value at which the unsmoothed one meets `limits`."""
        lower, upper = np.add(self.limits, self.smoothed - self.estimate.limited_value)
        return lower, upper

    @property
    def is_smoothed(self) -> bool:
        return self.tolerance > _TOLERANCE * self.scale

    @property
    def margin(self) -> float:
        """How far the value, or a chance constraint's probability, lies inside its limits; < 0 outside."""
        if self.constraint.probability is not None:
            return self.estimate.value - self.constraint.probability
        lower, upper = self.limits
        return min(self.estimate.value - lower, upper - self.estimate.value)

    @property
    def verdict(self) -> Verdict:
        """Within two standard errors of a limit the verdict is "undecided", unless the error is small."""
        margin = self.margin + (self.tolerance if self.constraint.probability is None else _ROUNDING)
        uncertainty = _VIOLATION_ERRORS * self.estimate.error
        if margin < -uncertainty:
            return "fails"
        return "holds" if margin >= uncertainty or self.is_precise else "undecided"

    @property
    def is_precise(self) -> bool:
        return self.estimate.error <= self.final_error

    @property
    def final_error(self) -> float:
        """The largest standard error with which a run may converge."""
        probability = self.constraint.probability
        if probability is None:
            return _FINAL_ERROR * self.scale
        return _FINAL_CHANCE_ERROR * min(probability, 1 - probability)

    @property
    def wanted_error(self) -> float:
        """The standard error to sample to in this round."""
        finest = self.final_error * _FINE_CHANCE_ERROR / _FINAL_CHANCE_ERROR
        error = min(self.final_error, max(finest, self.affordable_error))
        return max(error, -self.margin / _VIOLATION_TEST) or math.inf

    def breaks(self, smoothed: float) -> bool:
        """Whether another control, with this smoothed value on the same samples, clearly violates a limit."""
        lower, upper = self.smoothed_limits
        allowance = _VIOLATION_ERRORS * self.estimate.limited_error + self.tolerance
        return not lower - allowance <= smoothed <= upper + allowance

    def complementarity(self, multiplier: float) -> float:
        """|multiplier| * slack, where the slack is the distance to the active limit less three errors."""
        if not multiplier:
            return 0.0
        lower, upper = self.limits
        distance = abs((upper if multiplier > 0 else lower) - self.estimate.limited_value)
        slack = distance - _SLACK_ERRORS * self.estimate.limited_error - self.tolerance
        return abs(multiplier) * max(0.0, slack)

    def shadow_price(self, multiplier: float) -> float:
        """The fall of the cost for each unit by which the limit is relaxed, or an equality's is raised."""
        if self.constraint.probability is not None:
            return multiplier / -self.estimate.slope if self.estimate.slope else 0.0
        lower, upper = self.limits
        return multiplier if lower == upper else abs(multiplier)


def constraint_statuses(models: ModelHierarchy, estimate: Estimate) -> list[ConstraintStatus]:
    """The status of every constraint, in the order of declaration."""
    statuses, constraints = [], models.simulator.constraints.items()
    rows = zip(constraints, estimate.constraint_estimates, *estimate.constraints, strict=True)
    for (name, constraint), unsmoothed, smoothed, gradient in rows:
        variation = models.spaces[-1].inner(np.abs(gradient), np.abs(estimate.control)) + unsmoothed.deviation
        largest_limit = max(abs(limit) for limit in limits_of(constraint) if math.isfinite(limit))
        scale = min(filter(None, [largest_limit, abs(variation)]), default=0.0)
        is_exact = math.isclose(smoothed, unsmoothed.limited_value, abs_tol=_TOLERANCE * scale)
        tolerance = (_TOLERANCE if is_exact else _SMOOTHED_TOLERANCE) * scale
        affordable = math.inf
        if constraint.probability and name in models.simulator.rare_constraints:
            solves = models.work(estimate.samples) / models.solve_work[-1]
            affordable = unsmoothed.error * math.sqrt(solves / _AFFORDABLE_SOLVES)
        statuses.append(
            ConstraintStatus(constraint, unsmoothed, float(smoothed), scale, tolerance, affordable)
        )
    return statuses


def complementarity(statuses: list[ConstraintStatus], multipliers: Array) -> float:
    """sum_i |lambda_i| slack_i: to first order, the reduction from moving onto all active limits."""
    return sum(map(ConstraintStatus.complementarity, statuses, multipliers.tolist()))


def multiplier_ranges(statuses: list[ConstraintStatus]) -> tuple[Array, Array]:
    """Lower and upper bounds on the multipliers: 0 for a limit that is inactive, and otherwise infinite."""
    lowest, highest = np.zeros((2, len(statuses)))
    for index, status in enumerate(statuses):
        estimate, (lower, upper) = status.estimate, status.limits
        # The control may come from a run that sampled only to `final_error`, and left slack accordingly.
        run_error = 0.0
        if estimate.error:
            run_error = estimate.limited_error * max(1.0, status.final_error / estimate.error)
        distance = _SLACK_ERRORS * run_error + _VIOLATION_ERRORS * estimate.limited_error
        distance += max(status.tolerance, _SMOOTHED_TOLERANCE * status.scale)
        lowest[index] = -np.inf if estimate.limited_value <= lower + distance else 0.0
        highest[index] = np.inf if estimate.limited_value >= upper - distance else 0.0
    return lowest, highest


def figures(models: ModelHierarchy, statuses: list[ConstraintStatus], multipliers: Array) -> dict[str, Any]:
    """The dictionary `result.constraints`."""
    rows = zip(models.simulator.constraints, statuses, multipliers.tolist(), strict=True)
    return {
        name: _entry(status.constraint, status.estimate, status.shadow_price(multiplier), status.verdict)
        for name, status, multiplier in rows
    }


def unknown_figures(models: ModelHierarchy) -> dict[str, Any]:
    """The dictionary `result.constraints` for a control that there was no time to sample."""
    unknown = ConstraintEstimate(math.nan, math.nan, error=math.nan)
    constraints = models.simulator.constraints
    return {name: _entry(constraints[name], unknown, math.nan, "undecided") for name in constraints}


def _entry(
    constraint: Constraint, estimate: ConstraintEstimate, price: float, verdict: str
) -> dict[str, Any]:
    entry: dict[str, Any] = {"value": estimate.value, "error": estimate.error, "multiplier": price}
    entry |= {"verdict": verdict, "satisfied": verdict == "holds"}
    entry |= {name: getattr(constraint, name) for name in ("lower", "upper", "probability")}
    return entry | {"risk": None if constraint.risk is None else repr(constraint.risk)}
