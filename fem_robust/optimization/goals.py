"""When a run has converged, and how many samples that takes: by the gap, or by the gradient's norm."""

from __future__ import annotations

import math
from typing import Protocol

from fem_robust.optimization import feasibility, sharpening
from fem_robust.optimization.assessment import Assessment
from fem_robust.optimization.inner.descent import CYCLES, Accuracy
from fem_robust.optimization.settings import DEFAULT_GAP, Settings
from fem_robust.optimization.state import State

# The paper's r: the largest useful ratio of a gradient's error to its norm.
ERROR_RATIO = 0.5
# Samples whose error is further below their gradient than this would be wasted (the norm test of Byrd, Chin,
# Nocedal and Wu, 2012). The paper's rule may go as far as any cycle can lower the gradient.
_NORM_TEST, _LARGEST_GAIN = 8, 24
# A start whose gradient is lost in the noise is sampled to this share of one sample's gradient.
_LOST = 1 / 30
# After samples of the final accuracy have failed twice by chance, their error falls by this factor.
_TIGHTENING = 0.8

# Shares of the permitted saving. A cycle and its confirmation each fake one `_NOISE` on average, and the
# minimization leaves `_LEFT`, so most confirmations pass. None counts if it fakes over `_MOST_NOISE`.
_NOISE, _MOST_NOISE, _LEFT = 1 / 3, 2 / 3, 1 / 10
# A cycle may also end once it has made all but a share of its saving. That share is small in the first
# cycle, whose samples are cheap, and where nothing is random, since starting anew loses what the smoother has
# learnt. Otherwise it need only be less than what the next samples will fake.
_FIRST_SHARE, _EXACT_SHARE, _LATER_SHARE = 2e-3, 1e-5, 0.03
# A minimization that leaves this share of its saving has been cut short. The next takes at least so many
# cycles: on samples, and on an exact objective, which no later samples will judge.
_SLOW, _PATIENCE = 0.1, (4, CYCLES)


class Goal(Protocol):
    """A stopping rule, for one state of a run."""

    def error(self, new: Assessment) -> float:
        """The standard error of the gradient that the new samples should reach."""

    def accuracy(self, new: Assessment) -> Accuracy:
        """How closely a cycle should minimize on them."""

    def too_coarse(self, new: Assessment) -> bool:
        """Whether the discretization error calls for a finer level."""


class GapGoal:
    """A better control could save at most a share of the cost.

    What a minimization on new samples saves is, in the mean, more than the true cost can fall (Mak, Morton
    and Wood, 1999). The excess is the saving that their own error fakes.
    """

    def __init__(self, gap: float, state: State, can_refine: bool) -> None:
        self._gap, self._state, self._can_refine = gap, state, can_refine

    def permitted(self, new: Assessment) -> float:
        """The saving that may be left."""
        return self._gap * new.scale.aim(new.estimate)

    def error(self, new: Assessment) -> float:
        """See `Goal`."""
        noise, step = self._noise(new), self._state.step
        if step is None or not noise:
            return math.inf
        # Samples need be no better than the mesh that is about to be left.
        wanted = self.permitted(new)
        if self.too_coarse(new):
            wanted = max(wanted, new.cost_bias or 0.0)
        return new.estimate.gradient_error * math.sqrt(_NOISE * wanted / noise)

    def accuracy(self, new: Assessment) -> Accuracy:
        """See `Goal`."""
        share = (
            _EXACT_SHARE if new.estimator is None else _LATER_SHARE if self._state.cycles else _FIRST_SHARE
        )
        saving, step = max(_LEFT * self.permitted(new), self._noise(new) / 4), self._state.step
        # Where savings are known to trickle, a few meagre cycles say nothing of what is left.
        slow = step is not None and step.left > self.permitted(new) / 2 and step.left > _SLOW * step.saving
        return Accuracy(saving=saving, share=share, patience=_PATIENCE[new.exact] if slow else 1)

    def too_coarse(self, new: Assessment) -> bool:
        """See `Goal`."""
        if not self._can_refine:
            return False
        return new.cost_bias is None or new.cost_bias > self._gap * new.scale.size(new.estimate)

    def confirming_saving(self, new: Assessment) -> float:
        """A cycle on these samples that can save no more than this ends the run. It is -1 if none does."""
        fit = self._along_last_step(new) <= _MOST_NOISE * self.permitted(new) and not self.too_coarse(new)
        return self.permitted(new) if fit and _settled(new, self._gap) else -1.0

    def confirmed(self, new: Assessment, potential: float, noise: float) -> bool:
        """Whether a cycle's `potential` saving confirms the gap, given the `noise` along its own step."""
        return max(potential, noise / _MOST_NOISE) <= self.confirming_saving(new)

    def _noise(self, new: Assessment) -> float:
        """The saving that the samples fake. Earlier cycles show it, unless one direction holds most of it."""
        step = self._state.step
        sensitivity = 0.0 if step is None or step.sensitivity is None else step.sensitivity
        return max(sensitivity * new.estimate.gradient_error**2, self._along_last_step(new))

    def _along_last_step(self, new: Assessment) -> float:
        step = self._state.step
        return 0.0 if step is None else new.noise(self._state.control - step.start, step.curvature)


class GradientGoal:
    """The norm of the gradient is within a tolerance: the rule of Van Barel and Vandewalle's Algorithm 2."""

    def __init__(self, settings: Settings, state: State, can_refine: bool) -> None:
        self._settings, self._state, self._can_refine = settings, state, can_refine

    def tolerance(self, new: Assessment) -> float:
        """The norm to reach."""
        known = self._state.start_norm
        return self._settings.tolerance(start_norm(new) if known is None else known)

    def error(self, new: Assessment) -> float:
        """See `Goal`."""
        records, final = self._state.cycles, ERROR_RATIO * self.tolerance(new)
        if not records:
            # Where the gradient is lost in the noise, it may well be zero, and never emerge from it.
            lost = new.norm <= new.estimate.gradient_error / ERROR_RATIO
            return max(ERROR_RATIO * (_LOST * start_norm(new) if lost else new.norm), final)
        if len(records) > 1 and max(record.rmse for record in records[-2:]) <= final:
            final = min(final, _TIGHTENING * max(record.rmse for record in records[-2:]))
        wanted = max(final, self._papers_error()) if self._settings.paper else final
        # There is no use in sampling a level that is about to be left more finely than its bias.
        return max(wanted, new.bias or 0.0) if self.too_coarse(new) else wanted

    def _papers_error(self) -> float:
        """The error follows the gradient down at the last cycle's rate. The baseline quarters it."""
        last = self._state.cycles[-1]
        if self._settings.method == "finest":
            return last.rmse / 4 if last.gradient_norm <= last.rmse / ERROR_RATIO else last.rmse
        rate = min(0.5, last.gradient_norm / last.gradient_norm_start) if last.gradient_norm else 0.0
        return ERROR_RATIO * rate * last.gradient_norm

    def accuracy(self, new: Assessment) -> Accuracy:
        """See `Goal`."""
        error, tolerance = new.estimate.gradient_error, self.tolerance(new)
        if self._settings.paper:
            return Accuracy(norm=tolerance)
        norm = max(error / 2, tolerance / 5)
        if error and not new.median.models.neutral:  # Its steps are dearer, and its noise grows on the way.
            norm = max(norm, new.norm / 100)
        return Accuracy(norm=min(norm, new.norm / 2))

    def too_coarse(self, new: Assessment) -> bool:
        """See `Goal`."""
        return self._can_refine and (new.bias is None or new.bias > ERROR_RATIO * self.tolerance(new))

    def confirmed(self, new: Assessment) -> bool:
        """Whether the gradient is within the tolerance, by an estimate whose error is well below it.

        Unless the last cycle's own samples agree by a wide margin, the error must fit in as well.
        """
        error, tolerance, records = new.estimate.gradient_error, self.tolerance(new), self._state.cycles
        margin = 0.0 if records and records[-1].gradient_norm <= ERROR_RATIO * tolerance else error
        within = error <= ERROR_RATIO * tolerance and math.hypot(new.norm, margin) <= tolerance
        wasted = (
            0.0
            if self._state.multipliers is None
            else feasibility.waste(new.standings, self._state.multipliers)
        )
        held = _settled(new, DEFAULT_GAP) and wasted <= DEFAULT_GAP * new.scale.aim(new.estimate)
        return within and held and not self.too_coarse(new)


class Goals:
    """Those of a run. The first that is met ends it, so the least demanding one sets the pace.

    Attributes:
        gap, gradient: Each is `None` if it is not asked for.
    """

    def __init__(self, settings: Settings, state: State, levels: int) -> None:
        can_refine = state.level < levels - 1
        self.gap = None if settings.gap is None else GapGoal(settings.gap, state, can_refine)
        self.gradient = GradientGoal(settings, state, can_refine) if settings.on_gradient else None
        self._gain = _LARGEST_GAIN if settings.paper else _NORM_TEST
        self._all: list[Goal] = [goal for goal in (self.gap, self.gradient) if goal is not None]

    def error(self, new: Assessment) -> float:
        """See `Goal`."""
        return max(new.norm / self._gain, *(goal.error(new) for goal in self._all))

    def final_error(self, new: Assessment) -> float:
        """The error that the last cycle will need, as far as can be told."""
        by_gradient = 0.0 if self.gradient is None else ERROR_RATIO * self.gradient.tolerance(new)
        return max(by_gradient, 0.0 if self.gap is None else self.gap.error(new))

    def accuracy(self, new: Assessment) -> Accuracy:
        """See `Goal`. The gap needs a closer minimization for its confirmation than a gradient would."""
        return self._all[0].accuracy(new)

    def too_coarse(self, new: Assessment) -> bool:
        """See `Goal`."""
        return all(goal.too_coarse(new) for goal in self._all)


def _settled(new: Assessment, gap: float) -> bool:
    """Whether the constraints are confirmed, and whatever is smoothed is sharp enough.

    The first cycle knows what smoothing changes only far from the optimum, which would leave a bias.
    """
    if len(new.state.cycles) == 1 and any(own.reading.error and own.is_smoothed for own in new.standings):
        return False
    return feasibility.confirmed(new.standings) and sharpening.is_sharp(new, gap)


def start_norm(new: Assessment) -> float:
    """What `rtol` refers to. If the gradient cannot be told from zero, that of a single sample."""
    estimate = new.estimate
    if new.norm > estimate.gradient_error / ERROR_RATIO:
        return new.norm
    whole = new.median.models.spaces[-1].norm(estimate.gradient)
    return max(whole, math.sqrt(sum(term.gradient_variance for term in estimate.terms)))
