"""Leaving a start at which a violated constraint has no slope, as a lower limit on a square has at zero."""

import contextlib

import numpy as np

from fem_robust.adapter import Array
from fem_robust.constraints import limits_of
from fem_robust.errors import SolveError
from fem_robust.estimation.median import Median

# The move changes by at most this factor at a time, and this often. Together they cover any units.
_LEAP, _TRIES = 1e4, 10


def escaped(median: Median, start: Array) -> Array:
    """The start, or else one that is moved evenly until such a constraint is about met."""
    models = median.models
    if not models.simulator.constraints:
        return start
    coarse, space = models.controls(models.top, start)[0], models.spaces[0]
    with contextlib.suppress(SolveError):
        values, gradients = median.evaluate(0, coarse).constraints
        for index, own in enumerate(models.simulator.constraints.values()):
            limits = limits_of(own) if own.probability is None else (-np.inf, 0.0)
            miss = np.clip(values[index], *limits) - values[index]
            if not miss or space.norm(gradients[index]):
                continue
            move = -1.0 if space.equal(space.feasible(coarse + 1), coarse) else 1.0
            for _ in range(_TRIES):
                reached = median.evaluate(0, space.feasible(coarse + move)).constraints.values[index]
                share = (reached - values[index]) / miss
                if 1 / 4 < share < 4:
                    return models.spaces[-1].feasible(start + move)
                move *= float(np.clip(share, _LEAP**-2, _LEAP**2)) ** -0.5
    return start
