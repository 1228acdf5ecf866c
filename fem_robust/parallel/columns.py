"""Which of a realization's normal numbers a rank needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fem_robust.adapter import Array


class Columns(NamedTuple):
    """Some of `total` columns, as rising ranges. The leading ones, and the first, are among them."""

    total: int
    ranges: tuple[range, ...]

    @classmethod
    def all(cls, total: int) -> Columns:
        """Every column."""
        return cls(int(total), (range(total),))

    @classmethod
    def joined(cls, parts: Iterable[Columns]) -> Columns:
        """Those of several tables, side by side."""
        total, ranges = 0, []
        for part in parts:
            ranges += [range(total + own.start, total + own.stop) for own in part.ranges]
            total += part.total
        return cls(total, tuple(ranges))

    @property
    def size(self) -> int:
        """How many they are."""
        return sum(map(len, self.ranges))

    def without_first(self, count: int) -> Columns:
        """Those of the table that is left without its first columns."""
        ranges = (range(max(0, own.start - count), max(0, own.stop - count)) for own in self.ranges)
        return Columns(self.total - count, tuple(ranges))

    def of(self, table: Array) -> Array:
        """These columns of a whole table."""
        if self.size == self.total:
            return table
        return np.hstack([table[:, own.start : own.stop] for own in self.ranges])

    def pieces(self, width: int) -> Iterator[tuple[int, int, int]]:
        """Cut at the multiples of `width`: the number of each piece, and the start and the stop within it."""
        for own in filter(None, self.ranges):
            for piece in range(own.start // width, -(-own.stop // width)):
                yield piece, max(0, own.start - piece * width), min(width, own.stop - piece * width)
