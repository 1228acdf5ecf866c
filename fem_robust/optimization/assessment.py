"""New samples at the current control. They judge the last cycle, and become the samples of the next."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.estimation import allocation
from fem_robust.estimation.estimate import Estimate, Term
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.nested import Nested
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.estimation.sweeps.group_sums import base_of
from fem_robust.optimization.cost_scale import CostScale
from fem_robust.optimization.inner.objective import Objective, Point
from fem_robust.optimization.settings import DEFAULT_GAP, Settings
from fem_robust.optimization.state import State, Step

# The factor on the last cycle's sample counts that the next one starts from, and that after a doubt.
_FLOOR, _DOUBT = 0.5, 2.0


@dataclass(frozen=True)
class Assessment:
    """An estimate on new samples, and what follows from it.

    Attributes:
        estimator: That of the samples; `None` if nothing is random.
        refuted: Whether they showed the last cycle's control to be worse than its start. This is the start.
    """

    median: Median
    estimator: Estimator | None
    estimate: Estimate
    scale: CostScale
    refuted: bool = False

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        """The differences between the levels. Up to the base of the sum, the median problem's stand in."""
        terms, base = self.estimate.terms, self.estimate.base
        if self.estimator is None or not base:
            return terms
        with contextlib.suppress(SolveError):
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
    def objective(self) -> Objective:
        """The problem on these samples. If no sample costs less than nothing, then neither may their sum."""
        if self.estimator is None:
            return Objective.finest(self.median)
        family = Nested(self.estimator, self.estimate.samples, self.fraction)
        objective = Objective.finest(family)
        if self.scale.positive(self.estimate) and self.estimate.gradient_error:
            objective.radius = (1 + 1e-9) * self.estimate.cost  # A cost of exactly zero may be reached.
            objective.doubtful = self.estimate.cost < 0
        return objective

    @cached_property
    def point(self) -> Point:
        """The estimate, as an iterate."""
        return self.objective.point(self.estimate)

    @cached_property
    def norm(self) -> float:
        """The norm of the projected gradient."""
        return self.objective.norm(self.point)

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
        return self.estimate.slope_variance(self.objective.free(self.point, direction), spaces) / (
            2 * curvature
        )


class Assessor:
    """Draws the samples for one state.

    Attributes:
        latest: The assessment from the samples so far, for a run that is stopped among them.
    """

    def __init__(self, median: Median, settings: Settings, state: State) -> None:
        self._median, self._settings, self._state = median, settings, state
        self.latest: Assessment | None = None

    def assess(self, wanted_error: Callable[[Assessment], float], budget: Budget) -> Assessment:
        """Assess the control, or the last cycle's start if the same samples find that better."""
        step = self._state.step
        try:
            return self.judged(self.draw(self._state.control, wanted_error, budget))
        except SolveError:
            if step is None or not self._median.models.random:
                raise
            return self.draw(step.start, wanted_error, budget, refuted=True)

    def judged(self, ours: Assessment) -> Assessment:
        """An assessment, or one of the last cycle's start if that is better on the same samples."""
        step, samples = self._state.step, ours.estimate.samples
        if step is None or ours.estimator is None or ours.refuted or not self._suspicious(step, ours):
            return ours
        try:
            if ours.estimator.value(step.start, samples).cost >= ours.estimate.cost:
                return ours
        except SolveError:
            return ours
        return self.draw(
            step.start, lambda new: math.inf, Budget(0, samples, base=base_of(samples)), refuted=True
        )

    def budget(self, most_work: float) -> Budget:
        """The samples start from a share of the last cycle's, or after a doubt from more."""
        step, last = self._state.step, self._state.cycles[-1].samples if self._state.cycles else []
        if step is None:
            return Budget(most_work=most_work)
        least = [int((_DOUBT if step.doubtful else _FLOOR) * count) for count in last]
        return Budget(1.0, least, most_work, base_of(last))

    def _suspicious(self, step: Step, ours: Assessment) -> bool:
        """Whether the last cycle may have raised the true cost, by the slope along it or by the cost."""
        estimate, last = ours.estimate, self._state.cycles[-1]
        harmless = (self._settings.gap or DEFAULT_GAP) * ours.scale.aim(estimate)
        slope = ours.objective.space.inner(estimate.gradient, estimate.control - step.start)
        noise = 2 * math.sqrt(2) * min(estimate.cost_error, last.cost_error)
        return max(slope - step.saving, estimate.cost - last.cost_start - noise) > harmless

    def draw(
        self,
        control: Array,
        wanted_error: Callable[[Assessment], float],
        budget: Budget,
        refuted: bool = False,
    ) -> Assessment:
        """Sample at a control until the error or the budget is reached."""
        median, state = self._median, self._state
        scale = CostScale(median, control, state.cycles[0].cost_start if state.cycles else 0.0)
        if not median.models.random:
            self.latest = Assessment(median, None, median.estimate(control), scale)
            return self.latest
        key = (self._settings.seed, 0, state.draws)
        estimator = Estimator.around(control, median, self._settings.sampling, key)

        # Variances at the start say little of those near the optimum. The paper's sums start on level 0.
        may_rebase, base = bool(state.cycles) and budget.boost >= 1 and not self._settings.paper, budget.base

        def judge(estimate: Estimate) -> float:
            nonlocal base
            self.latest = Assessment(median, estimator, estimate, scale, refuted)
            if may_rebase:
                base = allocation.best_base(estimate.terms, median.models.solve_work, base)
            return math.inf if base > budget.base else wanted_error(self.latest)

        estimator.estimate(control, judge, budget)
        assert self.latest is not None
        if base > budget.base:
            return self.draw(control, wanted_error, replace(budget, base=base), refuted)
        return self.latest
