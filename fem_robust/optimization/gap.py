"""Estimates of the optimality gap J(u) - J*.

A sample average is biased low at its own minimizer, by the *optimism* tr(H^-1 C) / 2, for the Hessian H and
the covariance C of the sampled gradient. The expected reduction of a descent on fresh samples is the true
gap plus that optimism (Mak, Morton and Wood, 1999), so it estimates the gap from above.
"""

import contextlib
import math

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.optimization import feasibility
from fem_robust.optimization.descent.mgopt import MgOpt
from fem_robust.optimization.descent.objective import Objective
from fem_robust.optimization.descent.preconditioner import Preconditioner
from fem_robust.optimization.descent.sqp import newton_step
from fem_robust.optimization.descent.status import Accuracy, Descent
from fem_robust.optimization.iterate import Iterate
from fem_robust.optimization.settings import Settings
from fem_robust.parallel.failures import Stopped

# The accuracy of the descent in `rough_gap`, relative to its reduction or to the gap tolerance.
_ROUGH_ACCURACY = 0.1


def gap(iterate: Iterate, descent: Descent) -> float:
    """L(start) - L(end) of a descent, plus its estimate of L(end) - L*, plus sum_i |lambda_i| slack_i."""
    complementarity = feasibility.complementarity(iterate.constraint_statuses, descent.weights[1:])
    return descent.reduction + descent.remaining + complementarity


def rough_gap(iterate: Iterate) -> float:
    """A cheap gap for a run that ends without a descent on its last samples.

    It is the gap of the next coarser median problem, corrected to the sampled gradient, or the predicted
    reduction of a quasi-Newton step on the finest level if that is larger. V-cycles minimize that problem,
    and may reduce it by at most the scale of `result.gap`. If a solve fails, the last step's actual reduction
    (`Step.saving`) serves instead.
    """
    estimate, median, step = iterate.estimate, iterate.median, iterate.state.step
    finest = Objective.finest(median, iterate.limits)
    with contextlib.suppress(SolveError, Stopped):
        preconditioner = Preconditioner(median, estimate.control, Settings(), iterate.state.secants)
        level = (preconditioner.next_problem(finest) or finest).level
        control = median.models.controls(finest.level, estimate.control)[level]
        coarse, start = finest.coarse_problem(estimate, median, median.evaluate(level, control))
        radius = iterate.scale.for_reporting(estimate)
        accuracy = Accuracy(_ROUGH_ACCURACY * iterate.gap_tolerance, _ROUGH_ACCURACY, radius=radius)
        descent = MgOpt(preconditioner, visits=1).minimize(coarse, start, accuracy)
        return max(gap(iterate, descent), newton_step(finest, estimate, preconditioner).decrement)
    return math.nan if step is None else step.saving


def optimism(iterate: Iterate, descent: Descent) -> float:
    """The largest of three estimates of the optimism, any of which can be too low.

    The first is reduction * e^2 / max(|g|^2, e^2 + e_last^2), for the standard errors of this round's
    gradient g and the last round's. The others are the optimism along this step and along the last.
    """
    estimate, state = iterate.estimate, iterate.state
    error, last_error = estimate.gradient_error, state.cycles[-1].rmse if state.step else 0.0
    if not error:
        return 0.0
    norm = descent.objective.gradient_norm(estimate.control, descent.weights @ estimate.gradients)
    noise_fraction = error**2 / max(norm**2, error**2 + last_error**2)
    along_step = _optimism_along(iterate, descent.point.control - descent.start.control, descent.reduction)
    return max(noise_fraction * descent.reduction, along_step, optimism_along_last_step(iterate))


def optimism_along_last_step(iterate: Iterate) -> float:
    step = iterate.state.step
    if step is None:
        return 0.0
    return _optimism_along(iterate, (iterate.state.control - step.start) / step.length, step.saving)


def _optimism_along(iterate: Iterate, step: Array, reduction: float) -> float:
    """Var[(g, s)] / (2 (s, H s)), where (s, H s) = 2 reduction for a step s to a minimum."""
    if reduction <= 0:
        return 0.0
    free_step = (iterate.projected_gradient != 0) * step
    return iterate.estimate.slope_variance(free_step, iterate.median.models.spaces) / (4 * reduction)
