"""Sample counts for the levels of multilevel Monte Carlo, and the rates that the level differences show."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fem_robust.arrays import Array
from fem_robust.controls.control_space import ControlSpace
from fem_robust.estimation.estimate import Term
from fem_robust.estimation.sweeps.designs import Design

# A variance from fewer replicates than this is too uncertain to stand alone.
TRUSTED_REPLICATES = 8
# A variance that is only extrapolated is multiplied by this, so that a level which matters gets measured.
_EXTRAPOLATION_SAFETY = 2.0
# However cheap a level is, its warm-up needs no more samples than this.
_MAX_WARM_UP = 512


def warm_up(design: Design, work: Array, boost: float, neutral: bool) -> list[int]:
    """The first sample count of each level, given a sample's `work` there. `boost` multiplies the counts.

    A level gets at least two blocks (samples or antithetic pairs), to measure a variance. If only means are
    taken (`neutral`), one suffices from the fourth level on, whose variance can be extrapolated.
    """
    kind, size = design.kind, design.block_size
    floors = [design.replicates * size, TRUSTED_REPLICATES * size, 8, *[kind.finest_warm_up] * len(work)]
    min_blocks = [2, 2, 2, *[1 if neutral else 2] * len(work)]
    affordable = np.minimum(_MAX_WARM_UP, kind.finest_warm_up * (work[-1] / work) ** kind.warm_up_exponent)
    return [
        design.round_up(max(blocks * size, boost * max(floor, int(count))))
        for blocks, floor, count in zip(min_blocks, floors, affordable, strict=False)
    ]


def conservative_variances(
    counts: Array, measured: Array, design: Design, tail: float, squared_means: Array
) -> Array:
    """The last measured variances, raised where they may be low by chance: an array (outputs, terms).

    Args:
        counts: The sample counts after each pass of sampling: an array (passes, terms).
        measured: The variances per sample at those counts: an array (passes, terms, outputs).
        tail: The fraction of the samples that the risk measures depend on.
        squared_means: The squared means of the terms, or 0 where unknown: an array (terms, outputs).
    """
    result = measured[-1].copy()
    trend = np.maximum(measured[0], measured[-1])
    for level, count in enumerate(counts[-1]):
        # Sampling stops when the error looks small, which favours chance lows. Average with the pass before.
        if len(earlier := np.flatnonzero(counts[:, level] < count)):
            shrinkage = (counts[earlier[-1], level] / count) ** design.kind.variance_decay
            average = (result[level] + shrinkage * measured[earlier[-1], level]) / 2
            result[level] = np.maximum(result[level], average)
        few = design.replicate_count(count) < TRUSTED_REPLICATES or _few_in_tail(count, tail)
        if few and level >= 2:
            # Extrapolate V_l = V_(l-1)^2 / V_(l-2), with V_l / V_(l-1) = 4^-order for an order of 1/2 to 2.
            ratio = trend[level - 1] / np.maximum(trend[level - 2], np.finfo(float).tiny ** 0.5)
            decay = np.clip(ratio, 1 / 16, 1 / 2) if level > 2 else 1 / 4
            # Far from convergence the differences do not shrink, but keep their coefficient of variation.
            mean_square = squared_means[level - 1] + trend[level - 1] / design.block_size
            relative_variance = trend[level - 1] / np.maximum(mean_square, np.finfo(float).tiny)
            floor = np.maximum(decay * trend[level - 1], relative_variance * squared_means[level])
            result[level] = trend[level] = np.maximum(result[level], floor)
            if design.replicate_count(count) == 1:
                result[level] *= _EXTRAPOLATION_SAFETY
    return result.T


def _few_in_tail(count: int, tail: float) -> bool:
    return tail < 1 and count * tail < 2 * TRUSTED_REPLICATES


def optimal_counts(variances: Array, work: Array, counts: ArrayLike, rmse: float) -> Array:
    """The n >= `counts` that minimizes n . work subject to sum(variances / n) <= rmse^2."""
    free = variances > 0
    minimum = np.array(counts, float)
    while free.any():
        # A level that already has more samples than it needs leaves the rest of the budget to the others.
        budget = rmse**2 - np.sum(variances[~free] / minimum[~free])
        optimal = np.sqrt(variances / work) * np.sum(np.sqrt(variances * work)[free]) / budget
        if np.all(optimal[free] >= minimum[free]):
            return np.where(free, optimal, minimum)
        free &= optimal >= minimum
    return minimum


def cheapest_start(terms: Sequence[Term], solve_work: Sequence[float], coarsest: int, tail: float) -> int:
    """The level from `coarsest` up on which to start the sum, so that sum_l sqrt(V_l C_l) is least.

    Coarse meshes that do not resolve the solution add variance instead of removing it (Giles, 2015).
    """
    best = coarsest
    deviation = np.sqrt(terms[coarsest].gradient_variance)
    total = deviation * np.sqrt(solve_work[coarsest])
    for level, term in enumerate(terms[coarsest + 1 :], coarsest + 1):
        total += np.sqrt(term.gradient_variance) * np.sqrt(solve_work[level] + solve_work[level - 1])
        # A finer level that seems to vary less may be a chance low among few replicates.
        deviation = max(np.sqrt(term.fine_variance), deviation)
        reliable = term.replicates >= TRUSTED_REPLICATES / 2 and not _few_in_tail(term.samples, tail)
        if reliable and deviation * np.sqrt(solve_work[level]) < total:
            best, total = level, deviation * np.sqrt(solve_work[level])
    return best


def cheapest_start_for_probability(
    variances: Array, counts: Sequence[int], solve_work: Sequence[float], coarsest: int, tail: float
) -> int:
    """`cheapest_start` for a probability, whose variance is about the same on each level."""
    alone = np.sqrt(variances[coarsest] * np.array(solve_work))
    differences = np.sqrt(variances[1:] * np.add(solve_work[1:], solve_work[:-1]))
    totals = alone + np.append(np.cumsum(differences[::-1])[::-1], 0)
    reliable = [level for level in range(coarsest + 1, len(counts)) if not _few_in_tail(counts[level], tail)]
    return min([coarsest, *reliable], key=lambda level: totals[level])


def decay_rate(values: Sequence[float]) -> float:
    """The fitted `r` of `values[l] ~ 2**(-r l)`, or NaN if fewer than two values are positive."""
    levels = np.flatnonzero(np.asarray(values) > 0)
    if len(levels) < 2:
        return float("nan")
    return -float(np.polyfit(levels, np.log2(np.asarray(values)[levels]), 1)[0])


def mean_differences(terms: Sequence[Term], spaces: Sequence[ControlSpace]) -> list[float]:
    """|E[g_l - g_(l-1)]| for the gradient on each level from 1 up."""
    pairs = zip(terms[1:], spaces[1:], strict=False)
    return [_denoised(space.norm(t.gradient), t.gradient_variance, t.samples) for t, space in pairs]


def cost_differences(terms: Sequence[Term], additions: Array) -> list[float]:
    """|E[J_l - J_(l-1)]| from level 1 up, where J_l is the cost plus the deterministic `additions[l]`."""
    pairs = zip(terms[1:], np.diff(additions), strict=True)
    return [_denoised(term.cost + change, term.cost_variance, term.samples) for term, change in pairs]


def _denoised(mean: float, variance: float, count: int) -> float:
    """sqrt(mean^2 - variance / count), or 0: the square of a sample mean is biased by its own variance."""
    return float(np.sqrt(max(0.0, mean**2 - variance / max(1, count))))


def _weak_rate(differences: Sequence[float]) -> float:
    """The order of weak convergence, fitted to the three finest differences and clipped to [1, 2]."""
    rate = decay_rate(differences[-3:])
    return 1.0 if np.isnan(rate) else float(np.clip(rate, 1, 2))


def bias(differences: Sequence[float]) -> float | None:
    """The discretization error: the geometric series of the level differences beyond the finest."""
    if not differences:
        return None
    factor = 2 ** _weak_rate(differences)
    # The finest difference may be small by chance, so the one before is extrapolated too.
    finest = max(difference / factor**age for age, difference in enumerate(differences[:-3:-1]))
    return finest / (factor - 1)


def sample_fraction(differences: Sequence[float]) -> float:
    """q = 4^-(weak order): in the paper's MG/OPT, a coarser problem has q times the samples of the finer."""
    return float(4 ** -_weak_rate(differences))
