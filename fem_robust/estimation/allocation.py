"""How many samples each level gets, and the rates that the level differences show."""

from collections.abc import Sequence

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.estimate import Estimate, Term
from fem_robust.estimation.normals import MonteCarlo
from fem_robust.estimation.spaces import ControlSpace

# A variance from fewer groups than this is too uncertain to stand alone.
TRUSTED_GROUPS = 8


def warm_up(design: type[MonteCarlo], work: Array, boost: float) -> list[int]:
    """The first samples of each level: enough for a variance on the coarse ones, and four on the finest."""
    floors = [32, TRUSTED_GROUPS * design.width, 8, *[4] * len(work)]
    affordable = np.minimum(512, 4 * (work[-1] / work) ** 0.7)
    return [design.round_up(boost * max(floor, int(n))) for floor, n in zip(floors, affordable, strict=False)]


def trusted(term: Term, tail: float) -> bool:
    """Whether a level has enough groups, and enough samples in the risk's `tail`, to measure its variance."""
    return term.groups >= TRUSTED_GROUPS and (tail == 1 or term.samples * tail >= 2 * TRUSTED_GROUPS)


def guarded(variances: Sequence[float], first: Sequence[float], trust: Sequence[bool]) -> Array:
    """Raise the variance of each level that has few samples to its extrapolation from the coarser levels.

    Args:
        variances: As measured with all samples.
        first: As measured with the warm-up samples, before Sobol points lowered them.
        trust: Whether each can stand alone.
    """
    result, trend = np.array(variances), np.maximum(first, variances)
    for level in range(2, len(result)):
        if not trust[level]:
            known = level > 2 and trend[level - 2] > 0
            decay = np.clip(trend[level - 1] / trend[level - 2], 1 / 16, 1) if known else 1 / 4
            result[level] = trend[level] = max(result[level], decay * trend[level - 1])
    return result


def optimal_counts(variances: Array, work: Array, counts: Sequence[int], rmse: float) -> Array:
    """The cheapest counts, none below `counts`, with `sum(variances / n) <= rmse**2`."""
    free = variances > 0
    wanted = np.array(counts, float)
    while free.any():
        # A level that already has more than its share leaves the rest of the budget to the others.
        budget = rmse**2 - np.sum(variances[~free] / wanted[~free])
        optimal = np.sqrt(variances / work) * np.sum(np.sqrt(variances * work)[free]) / budget
        if np.all(optimal[free] >= wanted[free]):
            return np.where(free, optimal, wanted)
        free &= optimal >= wanted
    return wanted


def decay_rate(values: Sequence[float]) -> float:
    """The fitted `r` of `values[l] ~ 2**(-r l)`, or NaN if fewer than two values are positive."""
    levels = np.flatnonzero(np.asarray(values) > 0)
    if len(levels) < 2:
        return float("nan")
    return -float(np.polyfit(levels, np.log2(np.asarray(values)[levels]), 1)[0])


def mean_differences(estimate: Estimate, spaces: Sequence[ControlSpace]) -> list[float]:
    """The norm of the mean gradient difference on each level from 1 up, less what noise adds to it."""
    squares = (
        space.norm(term.gradient) ** 2 - term.gradient_variance / max(1, term.samples)
        for term, space in zip(estimate.terms[1:], spaces[1:], strict=False)
    )
    return [float(np.sqrt(max(0.0, square))) for square in squares]


def weak_rate(differences: Sequence[float]) -> float:
    """The order at which the bias falls, from the finest levels, kept between 1 and 2."""
    rate = decay_rate(differences[-3:])
    return 1.0 if np.isnan(rate) else float(np.clip(rate, 1, 2))


def bias(differences: Sequence[float]) -> float | None:
    """The norm of the gradient's discretization error: the sum of the differences still to come."""
    if not differences:
        return None
    factor = 2 ** weak_rate(differences)
    last = max(difference / factor**age for age, difference in enumerate(differences[:-3:-1]))
    return last / (factor - 1)


def fraction(differences: Sequence[float]) -> float:
    """The share `q` of its samples that a level of MG/OPT hands to the next coarser one."""
    return float(4 ** -weak_rate(differences))
