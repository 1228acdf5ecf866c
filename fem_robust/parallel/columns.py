"""The columns that one rank needs of a batch's table of normal numbers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_robust.arrays import Array
from fem_robust.parallel.rank_group import RankGroup


class Columns(NamedTuple):
    """A subset of `total` columns, as rising ranges.

    Every rank's subset holds column 0, and the first columns, which quasi-Monte Carlo fills.
    """

    total: int
    ranges: tuple[range, ...]

    @classmethod
    def all(cls, total: int) -> Columns:
        """Every column."""
        return cls(int(total), (range(total),))

    @classmethod
    def joined(cls, parts: Iterable[Columns]) -> Columns:
        """The columns of several tables that stand side by side."""
        total, ranges = 0, []
        for part in parts:
            ranges += [range(total + span.start, total + span.stop) for span in part.ranges]
            total += part.total
        return cls(total, tuple(ranges))

    @property
    def size(self) -> int:
        """The number of columns in the subset."""
        return sum(map(len, self.ranges))

    def without_first(self, count: int) -> Columns:
        """This subset, renumbered for a table without its first `count` columns."""
        ranges = (range(max(0, span.start - count), max(0, span.stop - count)) for span in self.ranges)
        return Columns(self.total - count, tuple(ranges))

    def of(self, table: Array) -> Array:
        """Take the subset from a whole table."""
        if self.size == self.total:
            return table
        return np.hstack([table[:, span.start : span.stop] for span in self.ranges])

    def shared(self, group: RankGroup) -> NDArray[np.bool_]:
        """Which of these columns all ranks of a group hold. Any other is this rank's alone. Collective."""
        indices = np.concatenate([np.arange(span.start, span.stop) for span in self.ranges])
        result = np.zeros(len(indices), bool)
        for span in group.allgather(self.ranges)[group.rank - 1]:
            result |= (span.start <= indices) & (indices < span.stop)
        return result

    def pieces(self, width: int) -> Iterator[tuple[int, int, int]]:
        """Cut the ranges at the multiples of `width`. Yield (k, a, b) for the columns k width + [a, b)."""
        for span in filter(None, self.ranges):
            for piece in range(span.start // width, -(-span.stop // width)):
                yield piece, max(0, span.start - piece * width), min(width, span.stop - piece * width)
