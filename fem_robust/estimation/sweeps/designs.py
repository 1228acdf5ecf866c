"""How the samples of a level are laid out in blocks and replicates.

A *block* is the smallest set of samples that is drawn together: one sample or an antithetic pair, for each
scenario if there is a table of them, and again for each mixture of importance sampling. Blocks are dealt in
turn to a fixed number of *replicates*. These are independent and identically distributed, so the spread of
their means gives the standard error.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.estimation.sweeps.mixtures import Mixture, NormalSpace, Shifted
from fem_robust.estimation.sweeps.normals import SAMPLINGS, MonteCarlo
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.capabilities import MAX_STRATA

# Joined to a seed, to set the shifted streams apart from the plain one.
_SHIFTED = 10**9


class Design:
    """A kind of sampling, stratified by the adapter's table of scenarios if it has one.

    Attributes:
        kind: The class that draws the normal numbers that no scenario fixes.
        exact: Whether the scenarios fix all numbers, so that one block gives the exact mean.
        shifts: How many mixtures each level has. `mixtures` lists them by level.
        complete: For each of those, whether it is so on all levels.
    """

    def __init__(
        self, sampling: str, adapter: Adapter | None = None, mixtures: Sequence[Sequence[Mixture]] = ()
    ) -> None:
        self._mixtures = mixtures
        self.kind, self.exact = SAMPLINGS[sampling], False
        self._table = None if adapter is None else _checked_table(adapter)
        if adapter is not None and self._table is not None:
            self.exact = adapter.dimension(0) == self._table[0].shape[1]
            if not self.exact and len(self._table[0]) > MAX_STRATA:
                self._table = None
        strata = 1 if self._table is None else len(self._table[0])
        self.shifts = len(mixtures[0]) if mixtures else 0
        self.complete = [all(mixture.complete for mixture in shift) for shift in zip(*mixtures, strict=True)]
        self.block_size = strata if self.exact else strata * (1 + self.shifts) * self.kind.block_size
        self.replicates = 1 if self.exact else self.kind.replicates

    @property
    def scenarios(self) -> tuple[Array, Array]:
        """The rows of the first normal numbers that are summed over, and their probabilities."""
        rows, weights = self._table or (np.empty((1, 0)), np.ones(1))
        return rows, weights / weights.sum()

    def round_up(self, samples: float) -> int:
        """The next sample count that fills all replicates equally."""
        blocks = 1 if self.exact else math.ceil(samples / self.block_size - 1e-9)
        if blocks > self.replicates:
            blocks = self.replicates * self.kind.balanced(math.ceil(blocks / self.replicates))
        return self.block_size * blocks

    def prefix(self, samples: float) -> int:
        """Round a sample count up to 2^k blocks. A sweep over more samples also gives the sums over those."""
        k = 0 if self.exact else max(0, math.ceil(math.log2(samples / self.block_size)))
        return self.block_size << k

    def replicate_count(self, samples: int) -> int:
        """How many replicates the first `samples` samples reach."""
        return min(self.replicates, samples // self.block_size)

    def stream(
        self, key: tuple[int, ...], columns: Columns, leading: int, group: RankGroup = SERIAL
    ) -> Stream:
        """The samples of the level `key[-1]`, or this rank's `columns` of them in a `group`."""
        strata, fixed = self.scenarios[0].shape
        unfixed, leading = columns.without_first(fixed), max(0, leading - fixed)

        def stream(seed: tuple[int, ...]) -> MonteCarlo | Shifted:
            plain = (MonteCarlo if self.exact else self.kind)(seed, unfixed, leading)
            if not self.shifts:
                return plain
            seeds = [(*seed, _SHIFTED + index) for index in range(self.shifts)]
            others = [self.kind(seed, unfixed, max(1, leading), widen=False) for seed in seeds]
            return Shifted([plain, *others], self._mixtures[key[-1]], NormalSpace(unfixed, group))

        if self._table is None:
            return stream(key)
        return _Stratified(*self._table, [stream((*key, row)) for row in range(strata)], columns.size)


class _Stratified:
    """The scenarios in turn, each with its own stream for the other normal numbers."""

    def __init__(
        self, rows: Array, probabilities: Array, streams: list[MonteCarlo | Shifted], dimension: int
    ) -> None:
        self._rows, self._probabilities = rows, probabilities
        self._streams, self._dimension = streams, dimension

    def draw(self, start: int, stop: int) -> Array:
        normals, fixed = np.empty((stop - start, self._dimension)), self._rows.shape[1]
        for row, places, first, last in self._ranges(start, stop):
            normals[places, :fixed] = self._rows[row]
            normals[places, fixed:] = self._streams[row].draw(first, last)
        return normals

    def weights(self, start: int, stop: int) -> Array:
        weights = np.empty(stop - start)
        for row, places, first, last in self._ranges(start, stop):
            weights[places] = self._probabilities[row] * self._streams[row].weights(first, last)
        return weights

    def _ranges(self, start: int, stop: int) -> Iterator[tuple[int, slice, int, int]]:
        """For each scenario among some samples: its row, its places there, and its range in its stream."""
        strata = len(self._rows)
        for index in range(start, min(stop, start + strata)):
            first, row = divmod(index, strata)
            yield row, slice(index - start, None, strata), first, first + len(range(index, stop, strata))


# The samples of one level, as a function of their indices.
Stream = MonteCarlo | Shifted | _Stratified


def _checked_table(adapter: Adapter) -> tuple[Array, Array] | None:
    table, dimension = adapter.scenario_table(), adapter.dimension(0)
    if table is None:
        return None
    rows, probabilities = (np.asarray(part, float) for part in table)
    if rows.ndim != 2 or rows.shape[1] > dimension or probabilities.shape != (len(rows),):
        raise InputError(
            "The adapter's scenarios must be rows of its first normal numbers, each with a probability."
        )
    if not (np.all(probabilities >= 0) and probabilities.sum() > 0):
        raise InputError("The probabilities of the adapter's scenarios must not be negative, nor all zero.")
    return rows[probabilities > 0], probabilities[probabilities > 0]
