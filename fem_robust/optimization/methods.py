"""What one cycle does with its samples, for each method and smoother."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.estimation.families.blend import Blend
from fem_robust.estimation.families.coarsened import Coarsened
from fem_robust.optimization import feasibility
from fem_robust.optimization.assessment import Assessment
from fem_robust.optimization.goals import ERROR_RATIO
from fem_robust.optimization.inner.cycle import Smoother, cycle
from fem_robust.optimization.inner.descent import Accuracy, Descent, below, descend
from fem_robust.optimization.inner.lagrangian import Lagrangian
from fem_robust.optimization.inner.line_search import Unbounded
from fem_robust.optimization.inner.mean_field import MeanField
from fem_robust.optimization.inner.metric import Metric
from fem_robust.optimization.inner.multipliers import (
    Infeasible,
    Minimize,
    lagrangian_saving,
    minimize_within,
    projected,
)
from fem_robust.optimization.inner.ncg import ConjugateGradients
from fem_robust.optimization.inner.objective import Family, Objective, Point
from fem_robust.optimization.inner.quasi_newton import QuasiNewton
from fem_robust.optimization.settings import Settings
from fem_robust.optimization.state import State

# The most steps on the finest level: of the baseline, and at the end of the paper's cycle.
_BASELINE_STEPS, _FINE_STEPS = 200, 12
# The model's first trust region, as a multiple of the last cycle's saving, or at first of the cost.
_RADIUS = 4.0
# A promise of the model that no sample has tested counts this many times.
_CAUTION = 1.5
# Without the model a cycle takes several times the steps, so its blend has this many times fewer samples.
# Not so after a step that was too long, which shows that so few had missed the curvature.
_THINNING = 3.0
# After the first cycle, a blend that saves this share of the cost has been fitted to its few samples.
_BLEND_SHARE = 0.25
# A gradient within this many standard errors may be all noise.
_NOISE_LEVELS = 3.0
# For a report, the model's promise is followed until this share of it is left, or this share of the cost.
_REPORTED_SHARE, _NEGLIGIBLE = 0.25, 1e-4
# Or until the square of the gradient has fallen to this share.
_REPORTED_REDUCTION = 1e-3


@dataclass(frozen=True)
class CycleEnd:
    """What a cycle has found.

    Attributes:
        point: Its last iterate.
        left: What could be saved beyond that; infinite if it cannot tell.
        direction: Its step, or if it took none, the one that the model proposed.
        curvature: The change in slope along that.
        ratio: Its saving over the model's first promise; `None` if the model was of no help.
        doubtful: Whether its samples called for more than can be true.
        endless: Whether they have no minimum, or no control that meets the constraints.
        cost, norm: The cost of `point` on those samples, and the norm of its projected gradient.
        lagrangian: That of the constraints, with its last multipliers.
        conflicts: The constraints that cannot all hold.
    """

    smoother: str
    point: Point
    left: float
    direction: Array
    curvature: float
    ratio: float | None
    doubtful: bool
    endless: bool
    cost: float
    norm: float
    lagrangian: Lagrangian | None
    conflicts: list[int]

    @property
    def potential(self) -> float:
        """All that a minimization on its samples could save."""
        return self.point.saved + self.left


class Method:
    """One cycle on the samples of an assessment."""

    def __init__(self, settings: Settings, state: State, new: Assessment) -> None:
        self._settings, self._state, self._new = settings, state, new
        self._objective, self._name = new.objective(), settings.smoother
        self._start = new.point
        self._ratio = 1.0 if state.step is None else state.step.ratio
        self._model: MeanField | None = None

    @cached_property
    def _metric(self) -> Metric:
        return Metric(self._new.median, self._new.estimate.control)

    @cached_property
    def _medians(self) -> list[Family]:
        """The models for the steps that have not failed yet, the cheapest first."""
        coarsened = Coarsened.around(self._new.median, self._new.estimate.control)
        return [self._new.median] if coarsened is None else [coarsened, self._new.median]

    def run(self, accuracy: Accuracy, confirming: float) -> CycleEnd:
        """Minimize. A model that has proved itself may instead tell that under `confirming` is left."""
        if self._settings.paper and not self._new.standings:
            return self._minimized(lambda: Descent(self._papers_cycle(accuracy.norm), math.inf))
        if self._settings.smoother == "ncg":
            cycles = self._cycles(ConjugateGradients(self._metric))
            return self._minimized(lambda: self._constrained(cycles, accuracy))
        return self._minimized(lambda: self._default(accuracy, confirming))

    def _minimized(self, minimize: Callable[[], Descent]) -> CycleEnd:
        try:
            return self._end(minimize())
        except Unbounded:
            return self._failed([])
        except Infeasible as error:
            return self._failed(error.args[0].tolist())

    def _failed(self, conflicts: list[int]) -> CycleEnd:
        self._objective, self._start = self._new.objective(), self._new.point
        end = self._end(Descent(self._start, math.inf))
        return replace(end, doubtful=True, endless=True, conflicts=conflicts)

    def so_far(self) -> CycleEnd | None:
        """The end of a cycle that was cut short, if it had taken a step."""
        latest = self._objective.latest
        if latest is not None and self._new.standings:
            latest = lagrangian_saving(self._objective, self._start, latest)
        return None if latest is None else self._end(Descent(latest, math.inf))

    def promise(self) -> float:
        """Roughly what a cycle could save. The median problem tells, unless it has been of no help."""
        new = self._new
        negligible = _NEGLIGIBLE * new.scale.aim(new.estimate)
        accuracy = Accuracy(saving=negligible, share=_REPORTED_SHARE, reduction=_REPORTED_REDUCTION)
        if self._ratio is not None and new.estimator is not None and not new.standings:
            proposal = self._mean_field_smoother(self._ratio).propose(new.objective(), new.point, accuracy)
            if proposal is not None and math.isfinite(proposal.left):
                return proposal.promise / min(1.0, self._ratio) * max(1.0, self._ratio)
            self._ratio = None
        end = self._minimized(lambda: self._default(replace(accuracy, reduction=0.0), -1.0))
        return math.inf if end.endless else end.point.saved

    def _constrained(self, minimize: Minimize, accuracy: Accuracy) -> Descent:
        """Apply a method for one objective, as often as the constraints need."""
        if not self._new.standings:
            return minimize(self._start, accuracy)
        tolerances = np.array([own.tolerance for own in self._new.standings])
        point, left = minimize_within(self._objective, self._start, minimize, accuracy, tolerances)
        return Descent(projected(self._objective, point, self._metric, tolerances), left)

    def _cycles(self, smoother: Smoother) -> Minimize:
        return lambda start, accuracy: descend(
            self._objective, start, smoother, self._metric, accuracy, self._settings.visits
        )

    def _papers_cycle(self, tolerance: float) -> Point:
        objective, start, smoother = self._objective, self._new.point, ConjugateGradients(self._metric)
        if not self._settings.visits:
            # The baseline keeps its samples until the gradient drowns in their error.
            target = max(self._new.estimate.gradient_error / ERROR_RATIO, 0.7 * tolerance)
            return smoother.smooth(
                objective, start, _BASELINE_STEPS, below(min(target, 0.9 * self._new.norm))
            )
        end = cycle(objective, start, smoother, below(tolerance / 20), self._settings.visits)
        # The rule for the samples takes a cycle to halve the gradient at least.
        return smoother.smooth(objective, end, _FINE_STEPS, below(max(self._new.norm / 2, 0.7 * tolerance)))

    def _mean_field_smoother(self, ratio: float) -> MeanField:
        step, new = self._state.step, self._new
        scale = abs(new.estimate.cost) if step is None else max(step.saving, new.scale.aim(new.estimate) / 10)
        radius = math.inf if new.standings else _RADIUS * scale or math.inf
        return MeanField(self._medians[0], self._metric, self._settings.visits, min(1.0, ratio), radius)

    def _default(self, accuracy: Accuracy, confirming: float) -> Descent:
        """Minimize a blend of the samples if that saves work and can be trusted, or else all of them."""
        new = self._new
        self._objective, self._start = whole = new.objective(), new.point
        if new.estimator is None:
            return self._constrained(self._cycles(QuasiNewton(self._metric)), accuracy)
        if not self._objective.doubtful and self._cycles_work():
            with contextlib.suppress(SolveError, Unbounded, Infeasible):
                thinning = _THINNING if self._ratio is None and not new.overshot else 1.0
                if blend := Blend.of(new.estimator, new.median, new.estimate, new.fraction, thinning):
                    radius, self._objective = self._objective.radius, Objective.finest(blend, new.lagrangian)
                    self._start = self._objective.match(
                        blend.at(new.estimate), new.point.gradient, new.point.constraints, radius
                    )
                    self._objective.scout = whole[0].scout
                    if self._state.cycles and not blend.quadratic:
                        self._objective.trusted = _BLEND_SHARE * radius
                    descent = self._mean_field("blend", accuracy, confirming)
                    if not self._objective.doubtful and not self._objective.spent(descent.point):
                        return descent
        self._objective, self._start = whole
        return self._mean_field("mean-field", accuracy, confirming)

    def _cycles_work(self) -> bool:
        """Whether new samples bore out one of the last two: it halved the gradient, or left only noise."""
        new, step, records = self._new, self._state.step, self._state.cycles[-2:]
        if new.refuted or (step is not None and step.doubtful):
            return False
        seen = [(own.gradient_norm_start, own.rmse) for own in records]
        seen.append((new.norm, new.estimate.gradient_error))
        return len(seen) < 3 or any(
            norm <= max(_NOISE_LEVELS * math.hypot(old_error, error), old_norm / 2)
            for (old_norm, old_error), (norm, error) in itertools.pairwise(seen)
        )

    def _mean_field(self, name: str, accuracy: Accuracy, confirming: float) -> Descent:
        """Take the model's steps for as long as they help, and then cycles without it."""
        step, ratio, cycles = self._state.step, self._ratio, self._cycles(QuasiNewton(self._metric))
        self._model = None if ratio is None else self._mean_field_smoother(ratio)
        proven = step is not None and (self._new.median.quadratic or step.sensitivity is not None)
        spare = (
            confirming / (_CAUTION * max(1.0, ratio or 0.0)) if proven and not self._new.standings else -1.0
        )

        def minimize(start: Point, accuracy: Accuracy) -> Descent:
            self._name = name
            while self._model is not None:
                if descent := self._model.smooth(self._objective, start, accuracy, spare, confirming):
                    return descent
                start, self._model = self._objective.latest or start, None
                if ratio is not None and len(self._medians) > 1:
                    del self._medians[0]
                    self._model = self._mean_field_smoother(ratio)
            self._name, self._ratio = f"{name}, l-bfgs", None
            return cycles(self._objective.latest or start, accuracy)

        return self._constrained(minimize, accuracy)

    def _end(self, descent: Descent) -> CycleEnd:
        objective, (point, left) = self._objective, descent
        first = None if self._model is None or self._new.standings else self._model.first
        before = objective.anew(self._start)
        start, end = objective.ordinary(before), objective.ordinary(point)
        direction, ratio = end.control - start.control, self._ratio
        # Along a step that is not convex, or ends on bounds, the saving tells more than the slopes.
        curvature = max(objective.space.inner(end.gradient - start.gradient, direction), point.saved)
        if objective.doubtful:
            pass  # A step that the trust region has cut tells nothing of the model.
        elif first is not None and point.saved and first.promise:
            ratio = point.saved / first.promise
        elif first is not None and ratio is not None:
            direction, curvature, left = first.step, 2 * first.promise / ratio, left * max(1.0, ratio)
        estimate, lagrangian = self._new.estimate, objective.lagrangian
        fall = point.saved if lagrangian is None else objective.own_cost(before) - objective.own_cost(point)
        return CycleEnd(
            smoother=self._name,
            point=point,
            left=left
            + (0.0 if lagrangian is None else feasibility.waste(self._new.standings, lagrangian.multipliers)),
            direction=direction,
            curvature=curvature,
            ratio=ratio,
            doubtful=objective.doubtful,
            endless=False,
            cost=estimate.cost - estimate.smoothing - fall,
            norm=objective.norm(end),
            lagrangian=lagrangian,
            conflicts=[],
        )
