"""When a run gives up, and the diagnosis that its message offers."""

import contextlib
import itertools
import math
import sys

from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Value
from fem_robust.optimization.descent.status import Descent, Status
from fem_robust.optimization.iterate import Iterate
from fem_robust.optimization.state import CycleRecord, State
from fem_robust.parallel.failures import Stopped

# The rounds that may pass without progress: with samples, whose noise can hide it, and without.
_PATIENCE, _EXACT_PATIENCE = 8, 3
# Progress is a gradient norm that falls by this factor, or a cost that falls by this fraction of `CostScale`.
_GRADIENT_PROGRESS, _COST_PROGRESS = 0.9, 1e-6
# A sample average may be unbounded or infeasible by chance. The run ends once that happens in so many rounds
# in a row, each with twice the samples of the last.
_MAX_FAILURES = 3
# Above this width, the smoothing of a maximum may be what makes the constraints infeasible.
_NARROW_MAXIMA = 0.05
# The variance counts as infinite if so many times the work has not lowered the gradient's standard error.
# The first applies if `suspect_inputs` names an input that may leave the cost without a mean.
_FUTILE_GROWTH_SUSPECTED, _FUTILE_GROWTH = 16, 1000
# The gradient g jumps at u if |g(u + short d) - g(u)| > _KINK |g(u + long d) - g(u)|, where |d| = |u|.
_LONG_STEP, _SHORT_STEP, _KINK = 1e-2, 1e-5, 0.03
# A kink slows a run, so only one of at least so many solves spends three more to look for it.
_LONG_RUN = 100
# A gradient norm below this fraction of the run's first is dominated by the solvers' errors.
_SOLVER_NOISE = 1e-8
_NO_MINIMUM = (
    "the objective has no minimum: it falls without end as the control grows. "
    "Add a penalty or bounds, or check the signs in the cost."
)
_KINK_MESSAGE = (
    "The gradient jumps, so the objective has a kink, as from abs, max, min or a conditional. "
    "Round it off, for instance with sqrt(x**2 + small) in place of abs(x)."
)
_UNKNOWN_CAUSE = "The tolerance may be below the solvers' accuracy, or the problem may need a larger penalty."


def reason_to_give_up(state: State, iterate: Iterate, descent: Descent) -> str | None:
    """Why the run should end after the descent that has led from `iterate` to `state`, if it should."""
    assert state.step is not None
    models = iterate.median.models
    if state.step.failures >= (1 if iterate.estimator is None else _MAX_FAILURES):
        if descent.status is not Status.INFEASIBLE:
            return _NO_MINIMUM
        if not (models.simulator.has_maxima and iterate.state.smoothing.maxima > _NARROW_MAXIMA):
            return _infeasibility_message(descent)
    first, last = state.cycles[0], state.cycles[-1]
    # The cost has fallen below -|J_0| / eps, where J_0 is the first round's.
    if 0 < max(abs(first.cost_start), abs(first.cost)) < -last.cost * sys.float_info.epsilon:
        return _NO_MINIMUM
    records = [record for record in state.cycles if record.level == state.level]
    if _variance_seems_infinite(records[1:], iterate):
        causes = models.adapter.suspect_inputs() or ["Some realizations may be nearly singular."]
        return " ".join(["more samples do not lower the error, so the cost may have no mean.", *causes])
    patience = _EXACT_PATIENCE if iterate.is_exact else _PATIENCE
    old, new = iterate.state.smoothing, state.smoothing
    new_smoothing = new.tails != old.tails or (models.simulator.has_maxima and new.maxima != old.maxima)
    earlier, recent = records[:-patience], records[-patience:]
    if not earlier or new_smoothing or _progresses(earlier, recent, iterate):
        return None
    message = f"the run stalled. In {patience} cycles neither the cost nor the gradient fell."
    statuses = zip(models.simulator.constraints, iterate.constraint_statuses, strict=True)
    if violated := [repr(name) for name, status in statuses if status.verdict == "fails"]:
        message += f" These constraints do not hold: {', '.join(violated)}."
    return f"{message} {cause(state, iterate) or _UNKNOWN_CAUSE}"


def _infeasibility_message(descent: Descent) -> str:
    objective, models = descent.objective, descent.objective.hierarchy
    violated_or_active = objective.violated(descent.point) | (descent.multipliers > 0)
    involved = violated_or_active @ abs(objective.limits.signs)
    names = [repr(name) for name in itertools.compress(models.simulator.constraints, involved)]
    within = "" if models.spaces[-1].bounds is None else " within the bounds"
    if len(names) == 1:
        return f"the constraint {names[0]} cannot hold{within}. Relax its limit."
    return f"the constraints {', '.join(names)} cannot all hold{within}. Relax one of their limits."


def _progresses(earlier: list[CycleRecord], recent: list[CycleRecord], iterate: Iterate) -> bool:
    earlier_norm = min(record.gradient_norm_start for record in earlier)
    recent_norm = min(record.gradient_norm_start for record in recent)
    first, last = recent[0], recent[-1]
    noise = 2 * math.hypot(first.cost_error, last.cost_error)
    noise += _COST_PROGRESS * iterate.scale.for_reporting(iterate.estimate)
    return recent_norm < _GRADIENT_PROGRESS * earlier_norm or last.cost_start < first.cost_start - noise


def _variance_seems_infinite(records: list[CycleRecord], iterate: Iterate) -> bool:
    models, estimate = iterate.median.models, iterate.estimate
    suspected = estimate.cost_error and models.adapter.suspect_inputs()
    growth = _FUTILE_GROWTH_SUSPECTED if suspected else _FUTILE_GROWTH
    work = models.work(estimate.samples)
    far_cheaper = [record for record in records if growth * models.work(record.samples) <= work]
    return any(0 < record.rmse <= estimate.gradient_error for record in far_cheaper)


def cause(state: State, iterate: Iterate) -> str | None:
    """A sentence on what keeps the run from converging, if that can be diagnosed."""
    if failures := iterate.median.models.trials.failure_note():
        return failures
    norm = iterate.gradient_norm
    if norm <= _SOLVER_NOISE * (state.start_norm or 0.0):
        return f"The gradient norm is down to {norm:.2g}, so the tolerance is below the solvers' accuracy."
    with contextlib.suppress(SolveError):
        return _kink_or_wrong_gradient(iterate)
    return None


def _kink_or_wrong_gradient(iterate: Iterate) -> str | None:
    if not (points := _short_and_long_step(iterate)):
        return None
    if _gradient_jumps(iterate, *points):
        return _KINK_MESSAGE
    # The trapezoidal rule should predict the change in cost to a tenth, up to rounding.
    (start, short, _), space = points, iterate.median.models.spaces[-1]
    predicted = space.inner(start.gradient + short.gradient, short.control - start.control) / 2
    if abs(short.cost - start.cost - predicted) > abs(predicted) / 10 + 1e-12 * abs(start.cost):
        return "The gradient does not match the cost. Run `check`: an adjoint or a solver may be off."
    return None


def kink_note(iterate: Iterate) -> str | None:
    """A warning for a converged run that ends on a kink, which L-BFGS takes for a large curvature."""
    if sum(record.fine_solves for record in iterate.state.cycles) >= _LONG_RUN:
        with contextlib.suppress(SolveError, Stopped):
            if (points := _short_and_long_step(iterate)) and _gradient_jumps(iterate, *points):
                return f"The true gap may be larger than the reported one. {_KINK_MESSAGE}"
    return None


def _short_and_long_step(iterate: Iterate) -> list[Value]:
    """The median problem at u, and after two steps of steepest descent. It is empty if u or g is zero."""
    control, space = iterate.estimate.control, iterate.median.models.spaces[-1]
    control_norm = space.norm(control)
    if not iterate.gradient_norm or not control_norm:
        return []
    direction = -control_norm / iterate.gradient_norm * iterate.projected_gradient
    return [
        iterate.median.evaluate(iterate.estimate.level, space.feasible(control + step * direction))
        for step in (0, _SHORT_STEP, _LONG_STEP)
    ]


def _gradient_jumps(iterate: Iterate, start: Value, short: Value, long: Value) -> bool:
    """Whether g changes abruptly, by enough to be worth the gap tolerance over the length of u."""
    norm = iterate.median.models.spaces[-1].norm
    jump = norm(short.gradient - start.gradient)
    matters = jump * norm(start.control) > iterate.gap_tolerance
    return matters and jump > _KINK * norm(long.gradient - start.gradient)
