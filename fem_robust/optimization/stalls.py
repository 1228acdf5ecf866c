"""Telling that further cycles are useless, and why."""

import contextlib
import itertools
import math
import sys

from fem_robust.errors import SolveError
from fem_robust.optimization.assessment import Assessment
from fem_robust.optimization.descent.status import Descent, Status
from fem_robust.optimization.state import CycleRecord, State

# The cycles that may pass without progress: with samples, whose noise can hide it, and without.
_PATIENCE, _EXACT_PATIENCE = 8, 3
# A gradient norm that falls by less than this, or a cost by less than this share, has made no progress.
_FALL, _SAVING = 0.9, 1e-6
# So many cycles in a row, each on twice the samples, must find no minimum before the true problem has none.
_ENDLESS_CYCLES = 3
# Above this width, a conflict may come from the smoothing of a maximum.
_SHARP_MAXIMA = 0.05
# If so many times the samples give no smaller error, the gradient has no variance: with a suspect law, and
# with none.
_FUTILE_GROWTH, _FUTILE_GROWTH_UNSUSPECTED = 16, 1000
# Steps that tell a kink from a curve, as shares of the control, and the least ratio of their effects.
_LONG, _SHORT, _KINK = 1e-2, 1e-5, 0.03
# Gradients that have fallen by this factor are at the mercy of the solvers.
_SOLVER_NOISE = 1e-8
_NO_MINIMUM = (
    "the objective has no minimum: it falls without end as the control grows. "
    "Add a penalty or bounds, or check the signs in the cost."
)
_UNKNOWN_CAUSE = "The tolerance may be below the solvers' accuracy, or the problem may need a larger penalty."


def reason(state: State, new: Assessment, end: Descent) -> str | None:
    """Why the run should end with the cycle that has led from `new` to `state`, if it should."""
    assert state.step is not None
    conflicts = end.status is Status.INFEASIBLE
    blurred = new.median.models.simulator.has_maxima and new.state.smoothing.maxima > _SHARP_MAXIMA
    if state.step.failures >= (1 if new.estimator is None else _ENDLESS_CYCLES) and not (
        conflicts and blurred
    ):
        if conflicts:
            limits = end.objective.limits
            involved = (end.objective.violated(end.point) | (end.multipliers > 0)) @ abs(limits.sides)
            return _conflict(list(itertools.compress(new.median.models.simulator.constraints, involved)), new)
        return _NO_MINIMUM
    first, last = state.cycles[0], state.cycles[-1]
    if 0 < max(abs(first.cost_start), abs(first.cost)) < -last.cost * sys.float_info.epsilon:
        return _NO_MINIMUM
    records = [record for record in state.cycles if record.level == state.level]
    if _no_variance(records[1:], new):
        causes = new.median.models.adapter.suspect_inputs() or ["Some realizations may be nearly singular."]
        return " ".join(["more samples do not lower the error, so the cost may have no mean.", *causes])
    patience = _EXACT_PATIENCE if new.exact else _PATIENCE
    sharpening = state.smoothing != new.state.smoothing
    if (
        len(records) > patience
        and not sharpening
        and not _progress(records[:-patience], records[-patience:], new)
    ):
        stalled = f"the run stalled. In {patience} cycles neither the cost nor the gradient fell."
        names = new.median.models.simulator.constraints
        if broken := [
            name for name, standing in zip(names, new.standings, strict=True) if standing.verdict == "fails"
        ]:
            stalled += f" These constraints do not hold: {', '.join(map(repr, broken))}."
        return f"{stalled} {cause(state, new) or _UNKNOWN_CAUSE}"
    return None


def _conflict(names: list[str], new: Assessment) -> str:
    listed = ", ".join(map(repr, names))
    bounds = "" if new.median.models.spaces[-1].hull is None else " within the bounds"
    if len(names) == 1:
        return f"the constraint {listed} cannot hold{bounds}. Relax its limit."
    return f"the constraints {listed} cannot all hold{bounds}. Relax one of their limits."


def _progress(earlier: list[CycleRecord], recent: list[CycleRecord], new: Assessment) -> bool:
    def lowest(records: list[CycleRecord]) -> float:
        return min(record.gradient_norm_start for record in records)

    first, last = recent[0], recent[-1]
    noise = 2 * math.hypot(first.cost_error, last.cost_error) + _SAVING * new.scale.size(new.estimate)
    return lowest(recent) < _FALL * lowest(earlier) or last.cost_start < first.cost_start - noise


def _no_variance(records: list[CycleRecord], new: Assessment) -> bool:
    models, estimate = new.median.models, new.estimate
    growth = _FUTILE_GROWTH if models.adapter.suspect_inputs() else _FUTILE_GROWTH_UNSUSPECTED
    work = models.work(estimate.samples)
    smaller = [record for record in records if growth * models.work(record.samples) <= work]
    return any(0 < record.rmse <= estimate.gradient_error for record in smaller)


def cause(state: State, new: Assessment) -> str | None:
    """What keeps the cycles from converging, if it can be told."""
    if failures := new.median.models.trials.complaint():
        return failures
    if new.norm <= _SOLVER_NOISE * (state.start_norm or 0.0):
        return (
            f"The gradient norm is down to {new.norm:.2g}, so the tolerance is below the solvers' accuracy."
        )
    with contextlib.suppress(SolveError):
        return _roughness(new)
    return None


def _roughness(new: Assessment) -> str | None:
    """What two short steps along the gradient show of the median problem."""
    control, space = new.estimate.control, new.median.models.spaces[-1]
    if not new.norm or not (size := space.norm(control)):
        return None
    ray = -size / new.norm * new.gradient
    here, long, short = (
        new.median.evaluate(new.estimate.level, space.feasible(control + step * ray))
        for step in (0, _LONG, _SHORT)
    )
    if space.norm(short.gradient - here.gradient) > _KINK * space.norm(long.gradient - here.gradient):
        return (
            "The gradient jumps, so the objective has a kink, as from abs, max, min or a conditional. "
            "Round it off, for instance with sqrt(x**2 + small) in place of abs(x)."
        )
    promised = space.inner(here.gradient + short.gradient, short.control - control) / 2
    if abs(short.cost - here.cost - promised) > abs(promised) / 10 + 1e-12 * abs(here.cost):
        return "The gradient does not match the cost. Run `check`: an adjoint or a solver may be off."
    return None
