"""The default algorithm: retrospective approximation (Pasupathy, 2010), stopped by the optimality gap.

Each round draws fresh samples at the control u and minimizes their average through a surrogate. A small
reduction confirms that u is near the optimum; otherwise u moves towards the minimizer. See docs/method.md.
"""

from dataclasses import replace

from fem_robust.optimization import feasibility, gap, sample_size, smoothing_schedule, trust_region
from fem_robust.optimization.descent.mgopt import MgOpt
from fem_robust.optimization.descent.preconditioner import Preconditioner
from fem_robust.optimization.descent.status import Descent, Status
from fem_robust.optimization.driver import Driver
from fem_robust.optimization.iterate import Iterate
from fem_robust.optimization.outcome import Outcome
from fem_robust.parallel.failures import Stopped

# An adequate surrogate divides the gap by this factor in a round, or leaves only so many times the optimism.
_CONTRACTION = 4.0
# The new samples count at least as much as all earlier ones, whose optimism is only inferred.
_MIN_LENGTH = 0.5


class Rounds(Driver):
    """Rounds of growing sample sets, each minimized through its surrogate."""

    def _round(self) -> Outcome | None:
        budget = sample_size.budget(self.state, self.median.models, is_last=self._at_max_cycles)
        iterate = self._sample(sample_size.target_error, sample_size.final_error, budget)
        if _confirms_tolerance(iterate):
            message = "Converged: new samples confirm the tolerance."
            return Outcome.at(iterate, True, message, gap.rough_gap(iterate))
        if self._at_max_cycles and self.settings.gap is None:
            return self._outcome_at_max_cycles(iterate, gap.rough_gap(iterate))
        if iterate.rejected:
            self.state = replace(self.state, surrogate_samples=trust_region.larger_count(iterate), secants={})
            iterate = replace(iterate, state=self.state)

        control = iterate.estimate.control
        preconditioner = Preconditioner(self.median, control, self.settings, self.state.secants)
        mgopt = MgOpt(preconditioner, self.settings.visits)
        self._observer.minimizing(len(self.state.cycles) + 1)
        try:
            descent = trust_region.minimize(iterate, mgopt)
        except Stopped:
            if mgopt.latest is not None and mgopt.latest.point is not mgopt.latest.start:
                self.state = self._next_state(iterate, mgopt.latest)
            raise
        absolute_gap, optimism = gap.gap(iterate, descent), gap.optimism(iterate, descent)
        measured = _measures_gap(iterate, descent)
        if measured and _confirms_gap(iterate, absolute_gap, optimism):
            message = "Converged: new samples confirm the gap."
            return Outcome.at(iterate, True, message, absolute_gap, descent.weights[1:])
        if self._at_max_cycles:
            return self._outcome_at_max_cycles(iterate, absolute_gap)

        length = _step_length(descent, absolute_gap, optimism) if measured else 1.0
        state = self._next_state(iterate, descent, optimism, length)
        if not descent.failed:
            state = replace(state, secants=preconditioner.secants)
        if _surrogate_is_poor(iterate, descent, optimism):
            state = replace(state, surrogate_samples=trust_region.larger_count(iterate))
        return self._advance(state, iterate, descent)


def _measures_gap(iterate: Iterate, descent: Descent) -> bool:
    """Whether a run to a gap has solved a descent with the gradient of all samples, from an acceptable u."""
    has_full_gradient = iterate.estimator is None or descent.objective.correction is not None
    solved = descent.status is Status.SOLVED and has_full_gradient
    return iterate.settings.gap is not None and solved and _is_acceptable(iterate)


def _confirms_gap(iterate: Iterate, absolute_gap: float, optimism: float) -> bool:
    return max(absolute_gap, optimism / (2 * sample_size.OPTIMISM_FRACTION)) <= iterate.gap_tolerance


def _step_length(descent: Descent, absolute_gap: float, optimism: float) -> float:
    """The t for which u + t (v - u) has the least expected gap, (1 - t)^2 (gap - optimism) + t^2 optimism.

    The errors of u and v are independent, and the true gap of v is the optimism. But only the whole step
    puts entries on their bounds, such as the zeros of an L1 term.
    """
    if min(absolute_gap, optimism) <= 0 or descent.reaches_bounds:
        return 1.0
    return max(_MIN_LENGTH, 1 - optimism / absolute_gap)


def _confirms_tolerance(iterate: Iterate) -> bool:
    """Whether the gradient meets `tol` or `rtol`, and complementarity holds within the gap tolerance."""
    if not (iterate.settings.on_gradient and iterate.meets_gradient_tolerance):
        return False
    complementarity = feasibility.complementarity(iterate.constraint_statuses, iterate.multipliers)
    return complementarity <= iterate.gap_tolerance and _is_acceptable(iterate)


def _is_acceptable(iterate: Iterate) -> bool:
    """Whether all constraints hold with small errors, the smoothing is narrow, and the mesh fine enough."""
    statuses, after_first_round = iterate.constraint_statuses, len(iterate.state.cycles) == 1
    # The first round has corrected its limits for the smoothing far from the optimum, which leaves a bias.
    if after_first_round and any(status.estimate.error and status.is_smoothed for status in statuses):
        return False
    feasible = all(status.verdict == "holds" and status.is_precise for status in statuses)
    return feasible and smoothing_schedule.is_narrow(iterate) and not iterate.needs_finer_level


def _surrogate_is_poor(iterate: Iterate, descent: Descent, optimism: float) -> bool:
    """Whether the descent failed or needed the uncorrected surrogate, or the gap contracts too slowly."""
    step = iterate.state.step
    if iterate.estimator is None:
        return False
    if descent.failed:
        return True
    if step is None or not step.solved or iterate.rejected:
        return False
    noise = iterate.gap_tolerance + _CONTRACTION * (optimism + (step.optimism or 0.0))
    return descent.objective.correction is None or descent.reduction > max(noise, step.saving / _CONTRACTION)
