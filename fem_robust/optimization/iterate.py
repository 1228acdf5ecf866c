"""The iterate of a round: a control, with an estimate on fresh samples and the quantities derived from it.

The fresh samples validate the previous round's step, and then define the problem that this round minimizes.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.estimation import allocation
from fem_robust.estimation.estimate import Estimate, Term
from fem_robust.estimation.median import MedianProblem
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.optimization import feasibility
from fem_robust.optimization.cost_scale import CostScale
from fem_robust.optimization.descent.objective import Limits, Objective
from fem_robust.optimization.settings import Settings
from fem_robust.optimization.state import State
from fem_robust.parallel.failures import Stopped

# The largest useful ratio of a gradient's standard error to its norm: r in Van Barel and Vandewalle.
ERROR_RATIO = 0.5
# A mesh is unresolved if its cost differs from the next mesh's by this fraction of the cost scale.
_UNRESOLVED = 0.5


@dataclass(frozen=True)
class Iterate:
    """A control u, with the projected gradient g of the Lagrangian and its standard error e.

    Attributes:
        estimator: The estimator on the fresh samples; `None` if nothing is random.
        rejected: Whether a sample could not be solved after the last step, so that u is that step's start.
    """

    median: MedianProblem
    estimator: Estimator | None
    estimate: Estimate
    scale: CostScale
    settings: Settings
    state: State
    rejected: bool = False

    @property
    def gap_tolerance(self) -> float:
        """The bound on J(u) - J* at which a run stops, in units of the cost: epsilon in docs/method.md."""
        return self.settings.wanted_gap * self.scale.for_stopping(self.estimate)

    @property
    def gradient_tolerance(self) -> float:
        return self.settings.tolerance(self.start_norm)

    @property
    def meets_gradient_tolerance(self) -> bool:
        """Whether e <= tol / 2 and |g|^2 + e^2 <= tol^2.

        In the paper's algorithm, |g| <= tol replaces the second test if the last round ended below tol / 2
        on all its samples. A small gradient of a surrogate is no such evidence.
        """
        error, tolerance, records = self.estimate.gradient_error, self.gradient_tolerance, self.state.cycles
        margin = ERROR_RATIO * tolerance
        on_all_samples = self.settings.uses_paper_algorithm and records and not self.rejected
        agreed = on_all_samples and records[-1].gradient_norm <= margin
        return error <= margin and math.hypot(self.gradient_norm, 0.0 if agreed else error) <= tolerance

    @property
    def needs_finer_level(self) -> bool:
        """Whether a finer level exists, and the discretization error is unknown or above both tolerances."""
        if self.state.level == self.median.models.adapter.levels - 1:
            return False
        if self.bias is None or self.cost_bias is None:
            return True
        gap = (self.settings.gap or 0.0) * self.scale.for_reporting(self.estimate)
        return self.bias > ERROR_RATIO * self.gradient_tolerance and self.cost_bias >= gap

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        """The level differences. The median problem supplies those that the sum has dropped."""
        terms, coarsest = self.estimate.terms, self.estimate.coarsest_level
        if self.estimator is None or not coarsest:
            return terms
        with contextlib.suppress(SolveError, Stopped):
            return self.median.estimate(self.estimate.control).terms[: coarsest + 1] + terms[coarsest + 1 :]
        return terms[coarsest:]

    @cached_property
    def gradient_differences(self) -> list[float]:
        """|E[g_l - g_(l-1)]| for consecutive levels."""
        return allocation.mean_differences(self._terms, self.median.models.spaces[-len(self._terms) :])

    @cached_property
    def constraint_statuses(self) -> list[feasibility.ConstraintStatus]:
        return feasibility.constraint_statuses(self.median.models, self.estimate)

    @property
    def is_exact(self) -> bool:
        """Whether neither the gradient nor any constraint has a sampling error."""
        constraints = self.estimate.constraint_estimates
        return not self.estimate.gradient_error and not any(constraint.error for constraint in constraints)

    @cached_property
    def limits(self) -> Limits:
        """The constraints' limits, shifted by the bias that smoothing has on these samples."""
        rows = [(*status.smoothed_limits, status.tolerance) for status in self.constraint_statuses]
        return Limits.between(*np.reshape(rows, (-1, 3)).T)

    @property
    def multipliers(self) -> Array:
        """The Lagrange multipliers from the last round, or zeros before the first."""
        multipliers = self.state.multipliers
        return np.zeros(len(self.constraint_statuses)) if multipliers is None else multipliers

    @cached_property
    def projected_gradient(self) -> Array:
        gradient = np.append(1.0, self.multipliers) @ self.estimate.gradients
        return Objective.finest(self.median, self.limits).free(self.estimate.control, gradient) * gradient

    @cached_property
    def gradient_norm(self) -> float:
        return self.median.models.spaces[-1].norm(self.projected_gradient)

    @property
    def bias(self) -> float | None:
        """The discretization error of the gradient, or `None` with a single level."""
        return allocation.bias(self.gradient_differences)

    @cached_property
    def cost_bias(self) -> float | None:
        """The discretization error of the Lagrangian, which to first order is that of the optimal cost.

        The median problem supplies the level differences of the constraints.
        """
        models, terms = self.median.models, self._terms
        controls = list(enumerate(models.controls(models.top, self.estimate.control)))[-len(terms) :]
        additions = np.array([models.penalty(level, control)[0] for level, control in controls])
        if self.multipliers.any():
            with contextlib.suppress(SolveError, Stopped):
                values = [self.median.evaluate(*pair).constraints.values for pair in controls]
                additions += np.array(values) @ self.multipliers
        return allocation.bias(allocation.cost_differences(terms, additions))

    @property
    def start_norm(self) -> float:
        """The norm that `rtol` multiplies: the run's first |g|, or if that is below 2 e, one sample's."""
        if self.state.start_norm is not None:
            return self.state.start_norm
        if self.gradient_norm > self.estimate.gradient_error / ERROR_RATIO:
            return self.gradient_norm
        unprojected = self.median.models.spaces[-1].norm(self.estimate.gradient)
        return max(unprojected, math.sqrt(sum(term.gradient_variance for term in self.estimate.terms)))


class IterateSampler:
    """Draws the fresh samples of one round.

    Attributes:
        latest: The iterate from the samples so far, for a run that is stopped while it samples.
    """

    def __init__(self, median: MedianProblem, settings: Settings, state: State) -> None:
        self._median, self._settings, self._state = median, settings, state
        self.latest: Iterate | None = None

    def sample(self, target_error: Callable[[Iterate], float], budget: Budget) -> Iterate:
        """Sample at the state's control. If a sample cannot be solved there, reject the last step."""
        try:
            return self._sample_at(self._state.control, target_error, budget, rejected=False)
        except SolveError:
            if self._state.step is None or not self._median.models.random:
                raise
            self.latest = None
            return self._sample_at(self._state.step.start, target_error, budget, rejected=True)

    def _sample_at(
        self, control: Array, target_error: Callable[[Iterate], float], budget: Budget, rejected: bool
    ) -> Iterate:
        median, state, settings = self._median, self._state, self._settings
        median.models.smooth(state.smoothing)
        median.calibrate_maxima(control)
        median.calibrate_two_sided(control)
        scale = CostScale(median, control, state)
        if not median.models.random:
            self.latest = Iterate(median, None, median.estimate(control), scale, settings, state)
            return self.latest
        key = settings.seed, 0, state.draws
        estimator = Estimator.around(control, median, settings.sampling, key, state.multipliers)
        hurried = budget.boost < 1  # As for the last estimate of a stopped run.

        def iterate_of(estimate: Estimate) -> Iterate:
            if self.latest is None or self.latest.estimate is not estimate:
                self.latest = Iterate(median, estimator, estimate, scale, settings, state, rejected)
            return self.latest

        def coarsest_level(estimate: Estimate) -> int:
            iterate = iterate_of(estimate)
            return 0 if hurried or settings.uses_paper_algorithm else best_coarsest_level(iterate)

        def value_errors(estimate: Estimate) -> list[float]:
            statuses = iterate_of(estimate).constraint_statuses
            needed = state.cycles and not hurried
            return [math.inf, *(status.wanted_error if needed else math.inf for status in statuses)]

        estimate = estimator.estimate(
            control,
            lambda estimate: target_error(iterate_of(estimate)),
            budget,
            value_errors,
            weighted=bool(state.cycles) and not settings.uses_paper_algorithm,
            choose_coarsest=coarsest_level,
        )
        return iterate_of(estimate)


def best_coarsest_level(iterate: Iterate) -> int:
    """The level on which the telescoping sum should start, by Giles' criterion.

    It applies to the gradient, and to each chance constraint that needs more samples.
    The gap also depends on modes of low curvature, which hardly show in the gradient's variance. So a run
    to a gap drops an unresolved mesh in any case.
    """
    estimate, models = iterate.estimate, iterate.median.models
    level, work, tail = estimate.coarsest_level, models.solve_work, models.tail_probability
    cheapest = allocation.cheapest_start(estimate.terms, work, level, tail)
    for status in iterate.constraint_statuses if iterate.state.cycles else ():
        if status.constraint.probability and status.estimate.error > status.wanted_error:
            variances = np.asarray(status.estimate.variances)
            start = allocation.cheapest_start_for_probability(variances, estimate.samples, work, level, tail)
            cheapest = max(cheapest, start)
    if not (iterate.settings.gap and iterate.state.cycles and level < models.top):
        return cheapest
    unresolved = abs(estimate.terms[level + 1].cost) > _UNRESOLVED * iterate.scale.for_stopping(estimate)
    return max(level + 1, cheapest) if unresolved else cheapest
