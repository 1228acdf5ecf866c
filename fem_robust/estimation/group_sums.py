"""Tables of weighted sums over groups of samples, from which means and their errors follow.

A table is keyed by `(name, term, member)`. Term `l` of the telescoping sum has a fine member on level `l`
and, above level 0, a coarse member on level `l - 1`. Each row sums over some samples, usually a group, and
its last entry is the sum of their weights.
"""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from fem_robust.adapter import Array, Indices

SumKey = tuple[str, int, int]
GroupSums = dict[SumKey, Array]
Squares = TypeVar("Squares", float, Array)


def members(levels: int) -> Iterator[tuple[int, int]]:
    """Every `(term, member)` of a sum over `levels` levels."""
    for term in range(levels):
        yield term, term
        if term:
            yield term, term - 1


def rows_of(labels: Indices, weights: Array, *columns: Array) -> tuple[int, Array]:
    """The lowest label, and a table with one row for each label from there on."""
    first = int(labels.min())
    selection = (np.arange(first, labels.max() + 1)[:, None] == labels) * weights
    return first, np.column_stack([*(selection @ column for column in columns), selection.sum(axis=1)])


def mean(table: Array) -> Array:
    """The weighted mean over all samples."""
    total = table.sum(axis=0)
    return total[:-1] / total[-1]


def deviations(table: Array) -> Array:
    """By how much each group's mean exceeds the overall one, to first order in its weight. They sum to 0."""
    return (table[:, :-1] - table[:, -1:] * mean(table)) / table[:, -1].mean()


def squared_error(square_sum: Squares, groups: int) -> Squares:
    """The squared standard error of a mean, from the sum of its groups' squared deviations."""
    return square_sum / (groups * (groups - 1))


def merge(earlier: GroupSums, later: GroupSums) -> GroupSums:
    """Add the tables of a range of samples to those of the range that follows it, in place."""
    for key, table in earlier.items():
        later[key][: len(table)] += table
    return later
