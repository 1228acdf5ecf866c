"""New samples at the current control. They judge the last cycle, and become the samples of the next."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.estimation import allocation
from fem_robust.estimation.estimate import Estimate, Term
from fem_robust.estimation.families.nested import Nested
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.estimation.sweeps.group_sums import base_of
from fem_robust.optimization import feasibility
from fem_robust.optimization.cost_scale import CostScale
from fem_robust.optimization.feasibility import Standing
from fem_robust.optimization.inner.lagrangian import Lagrangian
from fem_robust.optimization.inner.metric import Metric
from fem_robust.optimization.inner.multipliers import first_penalties
from fem_robust.optimization.inner.objective import Objective, Point
from fem_robust.optimization.settings import DEFAULT_GAP, Settings
from fem_robust.optimization.state import State, Step
from fem_robust.parallel.failures import Stopped

# The factor on the last cycle's sample counts that the next one starts from, and that after a doubt.
_FLOOR, _DOUBT = 0.5, 2.0
# A cycle that may have raised the cost by more than this share may also have left the optimum's basin.
_SMALL_RISE = 0.1


@dataclass(frozen=True)
class Assessment:
    """An estimate on new samples, and what follows from it.

    Attributes:
        estimator: That of the samples; `None` if nothing is random.
        state: That of the run.
        refuted: Whether they showed the last cycle's control to be worse than its start. This is the start.
    """

    median: Median
    estimator: Estimator | None
    estimate: Estimate
    scale: CostScale
    state: State
    refuted: bool = False

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        """The differences between the levels. Up to the base of the sum, the median problem's stand in."""
        terms, base = self.estimate.terms, self.estimate.base
        if self.estimator is None or not base:
            return terms
        with contextlib.suppress(SolveError, Stopped):
            return self.median.estimate(self.estimate.control).terms[: base + 1] + terms[base + 1 :]
        return terms[base:]

    @cached_property
    def differences(self) -> list[float]:
        """The norm of the mean difference in gradient between each two levels."""
        return allocation.mean_differences(self._terms, self.median.models.spaces[-len(self._terms) :])

    @property
    def fraction(self) -> float:
        """The share of its samples that a level of MG/OPT hands to the next coarser one."""
        return allocation.fraction(self.differences)

    @cached_property
    def standings(self) -> list[Standing]:
        """Those of the constraints."""
        return feasibility.standings(self.median.models, self.estimate)

    @property
    def exact(self) -> bool:
        """Whether the estimate has no error that could mislead a cycle."""
        return not self.estimate.gradient_error and not any(own.error for own in self.estimate.readings)

    @cached_property
    def lagrangian(self) -> Lagrangian | None:
        """That of the constraints, with limits that make up for their smoothing on these samples."""
        if not self.standings:
            return None
        lower, upper = np.transpose([own.smoothed_limits for own in self.standings])
        if self.state.multipliers is not None and self.state.penalties is not None:
            return Lagrangian(lower, upper, self.state.multipliers, self.state.penalties)
        plain, metric = Objective.finest(self.median), Metric(self.median, self.estimate.control)
        penalties = first_penalties(plain, plain.point(self.estimate), metric, lower, upper)
        return Lagrangian(lower, upper, np.zeros(len(lower)), penalties)

    def objective(self) -> Objective:
        """The problem on these samples. If no sample costs less than nothing, then neither may their sum."""
        if self.estimator is None:
            return Objective.finest(self.median, self.lagrangian)
        objective = Objective.finest(
            Nested(self.estimator, self.estimate.samples, self.fraction), self.lagrangian
        )
        if self.scale.positive(self.estimate) and self.estimate.gradient_error:
            objective.doubtful = self.estimate.cost < 0
            if self.lagrangian is None:
                objective.radius = (1 + 1e-9) * self.estimate.cost  # A cost of exactly zero may be reached.
                objective.scout = None if self.median.quadratic else self.median
        return objective

    @cached_property
    def _plain(self) -> Objective:
        return Objective.finest(self.median, self.lagrangian)

    @cached_property
    def point(self) -> Point:
        """The estimate, as an iterate."""
        return self._plain.point(self.estimate)

    @cached_property
    def norm(self) -> float:
        """The norm of the projected gradient: the Lagrangian's, once constraints have multipliers."""
        return self._plain.norm(
            self.point if self.state.multipliers is None else self._plain.ordinary(self.point)
        )

    @cached_property
    def slope(self) -> float:
        """That of the cost at the end of the last cycle's step, along the whole of it."""
        step, space = self.state.step, self.median.models.spaces[-1]
        return 0.0 if step is None else space.inner(self.point.gradient, self.estimate.control - step.start)

    @property
    def overshot(self) -> bool:
        """Whether that step was too long: steeper at its end than if it had followed nothing but noise."""
        return self.state.step is not None and self.slope > 2 * self.state.step.saving

    def free(self, vector: Array) -> Array:
        """A vector, zero wherever a bound holds the control."""
        return self._plain.free(self.point, vector)

    @property
    def bias(self) -> float | None:
        """The discretization error of the gradient."""
        return allocation.bias(self.differences)

    @cached_property
    def cost_bias(self) -> float | None:
        """That of the cost. With the penalty in it, restricting the control costs next to nothing."""
        models, terms = self.median.models, self._terms
        controls = models.controls(models.top, self.estimate.control)
        penalties = [models.penalty(level, control)[0] for level, control in enumerate(controls)]
        return allocation.bias(allocation.cost_differences(terms, penalties[-len(terms) :]))

    def noise(self, direction: Array, curvature: float) -> float:
        """The saving that these samples' error fakes along one direction: a lower bound on the whole."""
        if curvature <= 0:
            return 0.0
        spaces = self.median.models.spaces
        return self.estimate.slope_variance(self.free(direction), spaces) / (2 * curvature)


class Assessor:
    """Draws the samples for one state.

    Attributes:
        latest: The assessment from the samples so far, for a run that is stopped among them.
    """

    def __init__(self, median: Median, settings: Settings, state: State) -> None:
        self._median, self._settings, self._state = median, settings, state
        self.latest: Assessment | None = None

    def assess(self, wanted_error: Callable[[Assessment], float], budget: Budget, final: bool) -> Assessment:
        """Assess the control, or the last cycle's start if the same samples find that better."""
        step = self._state.step
        try:
            return self.judged(self.draw(self._state.control, wanted_error, budget), final)
        except SolveError:
            if step is None or not self._median.models.random:
                raise
            return self.draw(step.start, wanted_error, budget, refuted=True)

    def judged(self, ours: Assessment, final: bool) -> Assessment:
        """An assessment, or one of the last cycle's start if that is better on the same samples.

        Unless it is `final`, a cycle follows. That undoes a small suspected rise with less work than a
        comparison, and mends a constraint that the last cycle has misjudged, which going back would repeat.
        """
        step, samples = self._state.step, ours.estimate.samples
        if step is None or ours.estimator is None or ours.refuted or not self._suspicious(step, ours, final):
            return ours
        try:
            same = Budget(0, samples, base=base_of(samples))
            earlier = self.draw(step.start, lambda new: math.inf, same, refuted=True)
            if ours.objective().point(ours.estimator.reread(earlier.estimate)).cost < ours.point.cost:
                ours = earlier
        except SolveError:
            pass
        finally:
            self.latest = ours
        return ours

    def budget(self, most_work: float) -> Budget:
        """The samples start from a share of the last cycle's, or after a doubt from more."""
        step, last = self._state.step, self._state.cycles[-1].samples if self._state.cycles else []
        if step is None:
            return Budget(most_work=most_work)
        least = [int((_DOUBT if step.doubtful else _FLOOR) * count) for count in last]
        return Budget(1.0, least, most_work, base_of(last))

    def _suspicious(self, step: Step, ours: Assessment, final: bool) -> bool:
        """Whether the last cycle may have raised the true cost, by the slope along it or by the cost."""
        estimate, last, gap = ours.estimate, self._state.cycles[-1], self._settings.gap or DEFAULT_GAP
        if ours.standings and not final:
            return False
        noise = 2 * math.sqrt(2) * min(estimate.cost_error, last.cost_error)
        rise = -math.inf if ours.standings else estimate.cost - estimate.smoothing - last.cost_start - noise
        aim = ours.scale.aim(estimate)
        return rise > gap * aim or ours.slope - step.saving > (gap if final else _SMALL_RISE) * aim

    def _base_misleads(self, estimate: Estimate) -> bool:
        """Whether a nonlinear problem has been hard, and the next mesh changes its cost by more than all.

        The sampled cost is then a difference of unlike functions, and has minima that the true one lacks.
        """
        step, above = self._state.step, estimate.terms[estimate.base + 1 :]
        hard = step is not None and (step.ratio is None or step.doubtful)
        if not (hard and above) or self._median.models.adapter.quadratic:
            return False
        return abs(above[0].cost) > max(abs(estimate.cost), abs(estimate.terms[estimate.base].cost) / 2)

    def draw(
        self,
        control: Array,
        wanted_error: Callable[[Assessment], float],
        budget: Budget,
        refuted: bool = False,
    ) -> Assessment:
        """Sample at a control until the error or the budget is reached."""
        median, state = self._median, self._state
        median.models.smooth(state.smoothing)
        median.align_bands(control)
        scale = CostScale(median, control, state)
        if not median.models.random:
            self.latest = Assessment(median, None, median.estimate(control), scale, state)
            return self.latest
        key = (self._settings.seed, 0, state.draws)
        estimator = Estimator.around(control, median, self._settings.sampling, key, state.multipliers)

        if self._settings.smoother == "mean-field" and (self._settings.gap or not state.cycles):
            median.evaluate_meanwhile(median.models.top, control)  # A cycle is sure to follow.

        # Variances at the start say little of those near the optimum. The paper's sums start on level 0.
        may_grow, base = bool(state.cycles) and budget.boost >= 1, budget.base

        def judge(estimate: Estimate) -> float:
            nonlocal base
            self.latest = Assessment(median, estimator, estimate, scale, state, refuted)
            if may_grow and not self._settings.paper:
                work, tail = median.models.solve_work, median.models.tail
                base = allocation.best_base(estimate.terms, work, base, tail)
                base = max(base, budget.base + self._base_misleads(estimate))
            return math.inf if base > budget.base else wanted_error(self.latest)

        def value_errors(estimate: Estimate) -> list[float]:
            assert self.latest is not None
            wanted = may_grow and base == budget.base
            return [math.inf, *(own.wanted_error if wanted else math.inf for own in self.latest.standings)]

        weighted = bool(state.cycles) and not self._settings.paper
        estimator.estimate(control, judge, budget, value_errors, weighted=weighted)
        assert self.latest is not None
        if base > budget.base:
            return self.draw(control, wanted_error, replace(budget, base=base), refuted)
        return self.latest
