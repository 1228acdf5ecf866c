"""The default method: retrospective approximation (Pasupathy, 2010), which stops by the gap.

Each round draws new samples and minimizes them. What that saves either confirms the gap of the control that
the round began with, or gives the next control.
"""

from dataclasses import replace

from fem_robust.optimization import feasibility, gap, sample_size, sharpening, trust_region
from fem_robust.optimization.assessment import Assessment
from fem_robust.optimization.descent.mgopt import MgOpt
from fem_robust.optimization.descent.preconditioner import Preconditioner
from fem_robust.optimization.descent.status import Descent, Status
from fem_robust.optimization.driver import Driver
from fem_robust.optimization.outcome import Outcome
from fem_robust.parallel.failures import Stopped

# A surrogate should lower the gap by this factor, or else to within so many times the optimism.
_CONTRACTION = 4.0


class Rounds(Driver):
    """Rounds of growing sample sets, each minimized through its surrogate."""

    def _round(self) -> Outcome | None:
        budget = sample_size.budget(self.state, self.median.models, final=self._at_limit)
        new = self._assess(sample_size.wanted_error, sample_size.final_error, budget)
        if _confirms_tolerance(new):
            return Outcome.of(new, True, "Converged: new samples confirm the tolerance.", gap.rough(new))
        if self._at_limit and self.settings.gap is None:
            return self._ended_at_limit(new, gap.rough(new))
        if new.rejected:
            self.state = replace(self.state, surrogate_samples=trust_region.enlarged(new), secants={})
            new = replace(new, state=self.state)

        descent = MgOpt(
            Preconditioner(self.median, new.estimate.control, self.settings, self.state.secants),
            self.settings.visits,
        )
        self._observer.minimizing(len(self.state.cycles) + 1)
        try:
            end = trust_region.minimize(new, descent)
        except Stopped:
            if descent.latest is not None and descent.latest.point is not descent.latest.start:
                self.state = self._following(new, descent.latest)
            raise
        if _confirms_gap(new, end):
            return Outcome.of(
                new, True, "Converged: new samples confirm the gap.", gap.gap(new, end), end.weights[1:]
            )
        if self._at_limit:
            return self._ended_at_limit(new, gap.gap(new, end))

        following = self._following(new, end, gap.optimism(new, end))
        if not end.failed:
            following = replace(following, secants=descent.preconditioner.secants)
        if _is_setback(new, end):
            following = replace(following, surrogate_samples=trust_region.enlarged(new))
        return self._advance(following, new, end)


def _confirms_gap(new: Assessment, end: Descent) -> bool:
    """Whether a descent that had the gradient of all samples has found a small gap, with little optimism."""
    valid = end.status is Status.SOLVED and (new.estimator is None or end.objective.correction is not None)
    small = max(gap.gap(new, end), gap.optimism(new, end) / (2 * sample_size.OPTIMISM)) <= new.permitted
    return new.settings.gap is not None and valid and small and _is_settled(new)


def _confirms_tolerance(new: Assessment) -> bool:
    """Whether the gradient is small, and no constraint that has a multiplier is slack."""
    tight = feasibility.waste(new.standings, new.multipliers) <= new.permitted
    return new.settings.on_gradient and new.meets_tolerance and tight and _is_settled(new)


def _is_settled(new: Assessment) -> bool:
    """Whether the constraints are confirmed, and neither the smoothing nor the mesh is too coarse."""
    # The first round knows what smoothing changes only far from the optimum, which would leave a bias.
    early = len(new.state.cycles) == 1 and any(
        each.reading.error and each.is_smoothed for each in new.standings
    )
    return feasibility.confirmed(new.standings) and sharpening.is_sharp(new) and not (early or new.too_coarse)


def _is_setback(new: Assessment, end: Descent) -> bool:
    """Whether the surrogate has failed or gone uncorrected, or the last one has left much of its gap."""
    step = new.state.step
    if new.estimator is None:
        return False
    if end.failed:
        return True
    if step is None or not step.solved or new.rejected:
        return False
    chance = new.permitted + _CONTRACTION * (gap.optimism(new, end) + (step.optimism or 0.0))
    return end.objective.correction is None or end.saved > max(chance, step.saving / _CONTRACTION)
