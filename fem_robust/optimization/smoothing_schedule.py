"""Continuation in the widths by which tails (quantiles and CVaR) and maxima are smoothed.

A width is in standard deviations of the smoothed values. `gap` is the relative gap that the run asks for.
"""

import numpy as np

from fem_robust.estimation.model_hierarchy import Smoothing
from fem_robust.optimization.iterate import Iterate

# A round divides the width of maxima by this, which leaves its control a good start for the next.
_MAXIMA_DIVISOR = 10**0.5
# With a smooth density, a width w moves the optimum by O(w^2), which costs O(w^4). So tails may keep a width
# of 1.5 gap^(1/4), and change the objective's value by 20 gap tolerances.
_TAIL_WIDTH, _TAIL_BIAS = 1.5, 20.0
# The width at which sampled maxima stay, unless sqrt(gap) is smaller.
_SAMPLED_MAXIMA = 0.03


def is_narrow(iterate: Iterate) -> bool:
    """Whether the smoothing costs no more than the gap.

    Without sampling error, maxima narrow in every round, so the measured gap includes the last narrowing.
    """
    models, gap = iterate.median.models, iterate.settings.wanted_gap
    narrow_maxima = not models.simulator.has_maxima or models.smoothing.maxima <= np.sqrt(gap)
    return narrow_maxima and _tails_are_narrow(iterate, gap)


def next_widths(iterate: Iterate) -> Smoothing:
    """The widths for the round after that of `iterate`."""
    tails, maxima = iterate.median.models.smoothing
    gap = iterate.settings.wanted_gap
    if not _tails_are_narrow(iterate, gap):
        # The level differences vary more as the width shrinks, so pause at the widest that may suffice.
        widest = _TAIL_WIDTH * gap**0.25
        tails = max(tails / 2, widest) if tails > widest else tails / 2
    # With sampling error, a narrower maximum would only let a round fit the peaks of its own few samples.
    narrowest = gap / _MAXIMA_DIVISOR if iterate.is_exact else min(np.sqrt(gap), _SAMPLED_MAXIMA)
    return Smoothing(tails, float(max(maxima / _MAXIMA_DIVISOR, narrowest)))


def _tails_are_narrow(iterate: Iterate, gap: float) -> bool:
    models, bias = iterate.median.models, abs(iterate.estimate.smoothing_bias)
    has_tails = any(measure.automatic for risk in models.risks for measure in risk.cost_measures)
    if iterate.estimator is None or not has_tails:
        return True
    very_narrow = models.smoothing.tails <= np.sqrt(gap)
    if iterate.estimator.samples.design.exact:  # A table of scenarios has no density, and no sampling error.
        return very_narrow and bias <= iterate.gap_tolerance
    small_bias = models.simulator.has_maxima or bias <= _TAIL_BIAS * iterate.gap_tolerance
    return models.smoothing.tails <= _TAIL_WIDTH * gap**0.25 and (small_bias or very_narrow)
