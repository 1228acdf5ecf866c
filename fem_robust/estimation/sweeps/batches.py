"""What every rank does in a *sweep* over samples: it solves its batches, and adds up statistics.

The *quantities* of a realization are its cost and each random constraint. Each has its own statistic.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.estimation.sweeps.caches import InputCache, Inputs, SolutionCache, SparseDerivatives
from fem_robust.estimation.sweeps.designs import Design, Stream
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums, SumKey
from fem_robust.estimation.sweeps.simulator import Simulator
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.parallel.ranks import Ranks
from fem_robust.parallel.sums import Sums
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.core import Solution
from fem_robust.protocol.partitioning import local_normals


class Batch(NamedTuple):
    """The samples of a level from `start` up to `stop`."""

    level: int
    start: int
    stop: int


class SolvedMember(NamedTuple):
    """One quantity of a batch, solved on `level`: its own for the fine member, or the one below.

    Attributes:
        blocks, replicates: For each sample, the index of its block and of its replicate; see `Design`.
        weights: Each sample's weight in a mean, up to a common factor.
    """

    batch: Batch
    level: int
    blocks: Indices
    replicates: Indices
    weights: Array
    solution: Solution

    def key(self, name: str) -> SumKey:
        return name, self.batch.level, self.level


class Statistic(Protocol):
    """What a sweep adds up, in tables with the given `shapes`. It is made on rank 0 and sent to all."""

    shapes: dict[SumKey, tuple[int, int]]

    def add(self, sums: Sums[SumKey], member: SolvedMember, simulator: Simulator) -> None:
        """Add the contributions of some samples."""


@dataclass(frozen=True)
class Sweep:
    """Rank 0's order to solve some samples of the set with this `design` and seed `key`.

    Attributes:
        number: Differs between sets whose samples differ in spite of equal seeds.
        coarsest: The level whose samples have no coarse member.
        batches: A list for each group. Rank i of the leading group sends the batches for rank i of each.
        solved_earlier: For each level, how many samples were solved at an earlier control.
        controls, moved: The control on each level, and whether it differs from the last sweep's.
        maxima_width: The smoothing of maxima, in standard deviations.
        shifts: What is added to each two-sided chance constraint's quantity, by name and level.
        statistics: One for each quantity, or for the first few.
    """

    design: Design
    key: tuple[int, ...]
    number: int
    coarsest: int
    batches: list[list[Batch]]
    solved_earlier: list[int]
    controls: list[Array]
    moved: bool
    maxima_width: float
    shifts: dict[str, list[float]]
    statistics: Sequence[Statistic]


class BatchSolver:
    """Solves this rank's batches of each sweep. Every rank makes one, before rank 0 takes the lead.

    Attributes:
        sweep: Called on rank 0, it has all ranks do a sweep, and returns the sums.
        side_job: A job for rank 0 while the other ranks start on the next sweep, and its work.
        solved: On rank 0, the solves of all ranks for each (term, member) since it was cleared.
    """

    def __init__(self, adapter: Adapter, ranks: Ranks) -> None:
        self.simulator, self.ranks = Simulator(adapter), ranks
        self.sweep = ranks.register(self._sweep)
        risks = self.simulator.risks
        self._has_state_variance = bool(risks[0].state_weight)
        # A measure of a quantity reads each sample twice: to find its threshold, and then to weigh it.
        self._reads_twice = any(risk.cost_measures for risk in risks) and not self._has_state_variance
        # The gradient of a single measure of a thin tail rests on a few samples. Only those get an adjoint.
        self._sparse = [i for i in self.simulator.thin_tails if len(risks[i].cost_measures) == 1]
        self._sample_set: tuple[object, ...] = ()
        self.side_job: tuple[Callable[[], object], float] | None = None
        self.solved: Counter[tuple[int, int]] = Counter()

    def _sweep(self, sweep: Sweep) -> list[ReplicateSums]:
        levels = len(sweep.solved_earlier)
        if self._sample_set != (sweep.design.kind, sweep.key, sweep.number, levels):
            self._sample_set = sweep.design.kind, sweep.key, sweep.number, levels
            self._streams: dict[int, Stream] = {}
            self._inputs, self._solutions = InputCache(levels), SolutionCache()
        if sweep.moved:
            self._solutions = SolutionCache()
        self.simulator.smooth(sweep.maxima_width)
        self.simulator.shifts = sweep.shifts
        sums = [Sums(statistic.shapes) for statistic in sweep.statistics]
        batches, is_distributed = sweep.batches[self.ranks.group_index], self.simulator.is_distributed
        jobs = [] if self.side_job is None else [self.side_job[0]]
        self.side_job = None
        collective = len(jobs) + sum(is_distributed(batch.level) for batch in batches)
        jobs += [functools.partial(self._solve, sweep, batch, sums) for batch in batches]
        self.ranks.each(jobs, together=collective)
        totals = [tables.totals(self.ranks, lambda key: not is_distributed(key[2])) for tables in sums]
        self.solved = sum(self.ranks.gather(self.solved), Counter())
        return totals

    def _solve(self, sweep: Sweep, batch: Batch, sums: list[Sums[SumKey]]) -> None:
        blocks = np.arange(batch.start, batch.stop) // sweep.design.block_size
        replicates = blocks % sweep.design.replicates
        weights = self._stream(sweep, batch.level).weights(batch.start, batch.stop)
        is_distributed = self.simulator.is_distributed
        for level, solutions in self._members(sweep, batch):
            # Every rank of the group solves a serial member, which counts once.
            is_copy = self.ranks.group.rank and is_distributed(batch.level) and not is_distributed(level)
            for statistic, tables, solution in zip(sweep.statistics, sums, solutions, strict=False):
                member = SolvedMember(batch, level, blocks, replicates, weights, solution)
                if not is_copy:
                    statistic.add(tables, member, self.simulator)
                elif isinstance(solution.derivatives, SparseDerivatives):  # It may draw samples together.
                    statistic.add(Sums(statistic.shapes), member, self.simulator)

    def _members(self, sweep: Sweep, batch: Batch) -> Iterator[tuple[int, list[Solution]]]:
        """Each member's level and quantities. The coarse one is first, as a start for the fine one."""
        levels = range(max(sweep.coarsest, batch.level - 1), batch.level + 1)
        if all((batch, level) in self._solutions for level in levels):
            yield from ((level, self._solutions[batch, level]) for level in levels)
            return
        inputs = self._realize(sweep, batch)
        for level in levels:
            shape = batch.stop - batch.start, sweep.controls[level].size
            solutions = self._solve_member(sweep, batch, level, inputs, shape[0])
            is_kept = self._reads_twice and self._solutions.reserve(
                len(solutions), shape, self._group(batch.level)
            )
            for quantity in self._sparse if self._reads_twice else ():
                # A kept solution must not hold on to its factorizations, so it solves its samples again.
                again = functools.partial(self._solve_again, sweep, batch, level, quantity)
                at_once = functools.partial(_rows_of, solutions[quantity])
                derivatives = SparseDerivatives(shape, again if is_kept else at_once)
                solutions[quantity] = replace(solutions[quantity], derivatives=derivatives)
            yield level, self._solutions.keep((batch, level), solutions) if is_kept else solutions

    def _solve_member(
        self, sweep: Sweep, batch: Batch, level: int, inputs: Inputs, count: int
    ) -> list[Solution]:
        self.solved[batch.level, level] += 0 if self._group(batch.level).rank else count
        return self.simulator.solve(level, sweep.controls[level], inputs[batch.level - level], count)

    def _solve_again(self, sweep: Sweep, batch: Batch, level: int, quantity: int, rows: Indices) -> Array:
        normals = self._stream(sweep, batch.level).draw(batch.start, batch.stop)[rows]
        inputs = self.simulator.adapter.realize(batch.level, normals)
        return self._solve_member(sweep, batch, level, inputs, len(rows))[quantity].derivatives(None)

    def _group(self, level: int) -> RankGroup:
        return self.ranks.group if self.simulator.is_distributed(level) else SERIAL

    def _stream(self, sweep: Sweep, level: int) -> Stream:
        if level not in self._streams:
            adapter = self.simulator.adapter
            columns, leading = local_normals(adapter, level), adapter.leading(level)
            self._streams[level] = sweep.design.stream(
                (*sweep.key, level), columns, leading, self._group(level)
            )
        return self._streams[level]

    def _realize(self, sweep: Sweep, batch: Batch) -> Inputs:
        if batch in self._inputs:
            return self._inputs[batch]
        normals = self._stream(sweep, batch.level).draw(batch.start, batch.stop)
        inputs = self.simulator.adapter.realize(batch.level, normals)
        # Cache only batches that are likely to be solved again: dropped inputs free their solver for reuse.
        if batch.stop <= sweep.solved_earlier[batch.level] or self._has_state_variance:
            self._inputs.offer(batch, batch.level, inputs)
        return inputs


def _rows_of(solution: Solution, rows: Indices) -> Array:
    return solution.derivatives(None)[rows]
