"""How the widths by which tails and maxima are smoothed shrink as a run goes."""

import numpy as np

from fem_robust.estimation.model_hierarchy import Smoothing
from fem_robust.optimization.assessment import Assessment

# A cycle shrinks a width by this factor, which leaves its control a good start for the next.
_FACTOR = 3.0
# Where the values have a smooth density, a width moves the optimum by its square, and so costs its fourth
# power. It may then change the objective by this many times the gap.
_SECOND_ORDER = 20.0
# The width at which the maxima of samples stay, unless the gap asks for less.
_SAMPLED_MAXIMA = 0.03


def is_sharp(new: Assessment) -> bool:
    """Whether the widths cost no more than the gap.

    Without sampling error, maxima are sharpened in every cycle, so the saving that confirms a gap includes
    what the last step costs.
    """
    models, gap = new.median.models, new.settings.wanted_gap
    maxima = not models.simulator.has_maxima or models.smoothing.maxima <= np.sqrt(gap)
    return maxima and _tails_are_sharp(new, gap)


def sharpened(new: Assessment) -> Smoothing:
    """The widths for the cycle after the one on these samples."""
    (tails, maxima), gap = new.median.models.smoothing, new.settings.wanted_gap
    if not _tails_are_sharp(new, gap):
        # The variance between the levels grows as the width shrinks, so it stops at one that may do.
        tails = max(tails / 2, _widest(gap)) if tails > _widest(gap) else tails / 2
    # With sampling error, a sharper maximum would only let a cycle fit the peaks of its own few samples.
    narrowest = gap / _FACTOR if new.exact else min(np.sqrt(gap), _SAMPLED_MAXIMA)
    return Smoothing(tails, float(max(maxima / _FACTOR, narrowest)))


def _widest(gap: float) -> float:
    return 1.5 * gap**0.25


def _tails_are_sharp(new: Assessment, gap: float) -> bool:
    models, change = new.median.models, abs(new.estimate.smoothing)
    if new.estimator is None or not any(
        measure.automatic for risk in models.risks for measure in risk.of_cost
    ):
        return True
    narrow = models.smoothing.tails <= np.sqrt(gap)
    if new.estimator.samples.design.exact:  # A table of scenarios has no density, and no noise to fear.
        return narrow and change <= new.permitted
    small = models.simulator.has_maxima or change <= _SECOND_ORDER * new.permitted
    return models.smoothing.tails <= _widest(gap) and (small or narrow)
