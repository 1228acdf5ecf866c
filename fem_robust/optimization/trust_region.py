"""Minimizing a round's sample average through its surrogate: first-order model management.

The surrogate is corrected to have the value and the gradient of all samples at the round's control
(Alexandrov et al., 1998). The trust region bounds the reduction, not the step: its radius is the cost scale.
"""

from fem_robust.errors import SolveError
from fem_robust.optimization.descent.mgopt import MgOpt
from fem_robust.optimization.descent.objective import Objective
from fem_robust.optimization.descent.sqp import newton_step
from fem_robust.optimization.descent.status import Accuracy, Descent, Status
from fem_robust.optimization.iterate import Iterate
from fem_robust.optimization.surrogate import Surrogate

# The work of all samples over that of the surrogate. A descent takes about so many steps.
_THINNING = 16
# The surrogate's fewest samples, and how many are enough to prefer a finer level; both in the risk's tail.
_MIN_SAMPLES, _ENOUGH_SAMPLES = 4, 32
# The remaining reduction at which a descent ends, as a fraction of the gap tolerance.
_GAP_ACCURACY = 0.1
# The alternative, as a fraction of the actual reduction, for each kind of problem that is minimized.
_CORRECTED_ACCURACY, _UNCORRECTED_ACCURACY, _DETERMINISTIC_ACCURACY = 0.02, 1e-4, 1e-6


def minimize(iterate: Iterate, mgopt: MgOpt) -> Descent:
    """Descend on the corrected surrogate, or on the uncorrected one if that leaves the trust region."""
    estimate, preconditioner = iterate.estimate, mgopt.preconditioner
    if iterate.estimator is None:
        objective = Objective.finest(iterate.median, iterate.limits)
        return mgopt.minimize(objective, estimate, _accuracy(iterate, _DETERMINISTIC_ACCURACY))
    try:
        model = surrogate(iterate)
        value = model.at(estimate)
    except SolveError:  # The median problem has no solution. Samples on the finest level do without it.
        model = surrogate(iterate, on_finest=True)
        value = model.at(estimate)
    objective = Objective.finest(model, iterate.limits)
    corrected, start = objective.corrected(value, estimate.values, estimate.gradients)
    radius, accuracy = _radius(iterate), _accuracy(iterate, _CORRECTED_ACCURACY)
    if preconditioner.secants or newton_step(objective, estimate, preconditioner).decrement <= radius:
        descent = mgopt.minimize(corrected, start, accuracy._replace(radius=radius))
        if descent.status is not Status.UNBOUNDED:
            return descent
    descent = mgopt.minimize(objective, value, _accuracy(iterate, _UNCORRECTED_ACCURACY))
    # A few samples alone cannot prove the constraints infeasible.
    return mgopt.minimize(corrected, start, accuracy) if descent.status is Status.INFEASIBLE else descent


def surrogate(iterate: Iterate, on_finest: bool = False) -> Surrogate:
    """The surrogate on the finest level where its work buys enough samples, or once enlarged, the finest."""
    assert iterate.estimator is not None
    estimate, models, min_count = iterate.estimate, iterate.median.models, iterate.state.surrogate_samples
    coarsest_count = estimate.samples[estimate.coarsest_level]
    affordable = [models.work(estimate.samples) / _THINNING / work for work in models.solve_work]
    enough = min(coarsest_count / 2, _ENOUGH_SAMPLES / models.tail_probability)
    level = models.top
    while not (min_count or on_finest) and level > estimate.coarsest_level and affordable[level] < enough:
        level -= 1
    count = max(affordable[level], min_count, _MIN_SAMPLES / models.tail_probability)
    if level < models.top:
        count = min(count, coarsest_count)
    nearest_power_of_two = iterate.estimator.samples.design.prefix(count / 2**0.5)
    return Surrogate(iterate.estimator, iterate.median, level, nearest_power_of_two, convex=not min_count)


def larger_count(iterate: Iterate) -> int:
    """Samples on the finest level for a poor surrogate: twice its work, or four times its last count."""
    models, state = iterate.median.models, iterate.state
    counts = state.cycles[-1].samples if iterate.rejected else iterate.estimate.samples
    affordable = models.work(counts) / _THINNING / models.solve_work[-1]
    return int(max(2 * affordable, 4 * state.surrogate_samples, _MIN_SAMPLES / models.tail_probability))


def _radius(iterate: Iterate) -> float:
    return iterate.scale.for_stopping(iterate.estimate)


def _accuracy(iterate: Iterate, relative: float) -> Accuracy:
    if iterate.settings.gap is not None:
        return Accuracy(_GAP_ACCURACY * iterate.gap_tolerance, relative)
    # Going far below the sampling error or the tolerance is wasted, but every round should halve |g|.
    useful = max(iterate.estimate.gradient_error / 2, iterate.gradient_tolerance / 5)
    return Accuracy(norm=min(useful, iterate.gradient_norm / 2))
