"""What rare realizations add to an error, beyond the spread of samples that have missed them."""

from collections.abc import Sequence

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, coarsest_of, deviations

# A Pareto tail of shape k >= 0.5 has infinite variance. Samples cannot tell shapes above 0.9 apart.
_MIN_SHAPE, _MAX_SHAPE = 0.5, 0.9
# From this shape on the fourth moment is infinite, so that a sample variance is unreliable.
UNRELIABLE_SHAPE = 0.25
# The fewest samples in a tail from which its shape is fitted.
_MIN_TAIL_SAMPLES = 5
# A level with fewer blocks of samples gets its variance from the coarser levels.
_MIN_BLOCKS = 4
# The cap on `variance_inflation`: only a part of a level difference's variance scales with its members'.
_MAX_INFLATION = 16.0


def variance_inflation(sums: ReplicateSums, counts: Sequence[int], block_size: int) -> Array:
    """For each term, the factor by which its samples are taken to understate the variance of a quantity.

    Samples that miss a long tail have too low a variance. Terms i - 1 and i both sample Q_(i-1), the first
    far more often. With Var_i the sample variance in term i, the factor of term l is Isaki's (1983) ratio
    estimate prod_(i <= l) Var_(i-1)[Q_(i-1)] / Var_i[Q_(i-1)], clipped to [1, `_MAX_INFLATION`].
    A term with too few blocks, or no variance, gets 1, and the product restarts there.
    """

    def variance(term: int, member: int) -> float:
        values, weights = sums["values", term, member].T.reshape(2, -1, block_size)
        blocks = np.column_stack([(values * weights).sum(axis=1), weights.sum(axis=1)])
        return float(deviations(blocks).var(ddof=1))

    ratios = np.ones(len(counts))
    for term in range(coarsest_of(counts) + 1, len(counts)):
        enough = min(counts[term - 1 : term + 1]) >= _MIN_BLOCKS * block_size
        if enough and (coarse_variance := variance(term, term - 1)):
            ratios[term] = ratios[term - 1] * variance(term - 1, term - 1) / coarse_variance
    return np.clip(ratios, 1, _MAX_INFLATION)


def unseen_tail(estimate: Estimate) -> float:
    """What realizations rarer than any sample may add to the cost, beyond what its standard error covers.

    Let c = max |Q_i - median| / n over the n samples of the coarsest term. Past them, a Pareto tail of shape
    k adds c k / (1 - k) to the mean, of which the standard error covers c. The shape is fitted as in the
    diagnostic of Vehtari, Simpson, Gelman, Yao and Gabry (2024).
    """
    if not estimate.sums or not estimate.cost_error:
        return 0.0
    values, weights = estimate.sums[0]["unsmoothed", estimate.coarsest_level, estimate.coarsest_level].T
    contributions = np.abs(values - np.median(values)) * weights / weights.sum()
    shape = np.clip(pareto_shape(contributions), _MIN_SHAPE, _MAX_SHAPE)
    return float(estimate.coarsest_weight * contributions.max() * (shape / (1 - shape) - 1))


def pareto_shape(samples: Array) -> float:
    """The generalized Pareto shape of the largest samples (Zhang and Stephens, 2009); 0 if too few."""
    count = int(min(len(samples) / 5, 3 * np.sqrt(len(samples))))
    largest, grid = np.sort(samples)[-count - 1 :], 30 + int(np.sqrt(count))
    if count < _MIN_TAIL_SAMPLES or largest[0] == largest[1]:  # Ties come from a law with few values.
        return 0.0
    excesses = largest[1:] - largest[0]
    quartile = excesses[int(count / 4 + 0.5) - 1]
    rates = 1 / excesses[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
    likelihoods = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(likelihoods - likelihoods.max()))
    return float(np.log1p(-rate * excesses).mean())
