"""Tables of weighted sums over samples, from which means and their standard errors follow.

A table is keyed by `(name, term, member)`. Term `l` of the telescoping sum has a fine member on level `l`
and, above the coarsest level, a coarse member on level `l - 1`. Each row sums over some samples, usually a
*replicate*: one of several independent sets. A row's last entry is the sum of the samples' weights.
"""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from fem_robust.arrays import Array, Indices

SumKey = tuple[str, int, int]
ReplicateSums = dict[SumKey, Array]
Squares = TypeVar("Squares", float, Array)


def coarsest_of(counts: Sequence[int]) -> int:
    """The coarsest level that has samples. The sum starts there."""
    return next((level for level, count in enumerate(counts) if count), 0)


def members(counts: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Every `(term, member)` of a sum with these samples on each level."""
    coarsest = coarsest_of(counts)
    for term in range(coarsest, len(counts)):
        yield term, term
        if term > coarsest:
            yield term, term - 1


def from_level(coarsest: int, sums: ReplicateSums) -> ReplicateSums:
    """The tables that remain if the telescoping sum starts on a finer level."""
    return {(name, term, member): table for (name, term, member), table in sums.items() if member >= coarsest}


def rows_of(labels: Indices, weights: Array, *columns: Array) -> tuple[int, Array]:
    """Weighted sums of the `columns` by label: the lowest label, and a row for each label from there on."""
    first = int(labels.min())
    selection = (np.arange(first, labels.max() + 1)[:, None] == labels) * weights
    return first, np.column_stack([*(selection @ column for column in columns), selection.sum(axis=1)])


def mean(table: Array) -> Array:
    """The weighted mean over all samples."""
    total = table.sum(axis=0)
    return total[:-1] / total[-1]


def deviations(table: Array) -> Array:
    """(w_r / mean w) (m_r - m) for each replicate r with the weight w_r and the mean m_r. They sum to 0."""
    return (table[:, :-1] - table[:, -1:] * mean(table)) / table[:, -1].mean()


def squared_error(square_sum: Squares, replicates: int) -> Squares:
    """The squared standard error of a mean, from its replicates' squared deviations; 0 for a single one."""
    return square_sum / (replicates * (replicates - 1)) if replicates > 1 else 0.0 * square_sum


def student_factor(replicates: int) -> float:
    """The factor with which two errors from so many replicates cover as much as two known ones: 95%."""
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(replicates - 1, ndtr(2))) / 2


def merge(earlier: ReplicateSums, later: ReplicateSums) -> ReplicateSums:
    """Add the tables of a range of samples to those of the range that follows it, in place."""
    for key, table in earlier.items():
        later[key][: len(table)] += table
    return later
