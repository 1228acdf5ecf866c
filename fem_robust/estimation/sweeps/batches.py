"""What every rank does for a sweep over samples: it solves its batches, and adds up a statistic."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_robust.adapter import Adapter, Array, Indices
from fem_robust.estimation.sweeps.caches import InputCache, Inputs, ResponseCache
from fem_robust.estimation.sweeps.designs import Design, Stream
from fem_robust.estimation.sweeps.group_sums import GroupSums, SumKey
from fem_robust.estimation.sweeps.simulator import Response, Simulator
from fem_robust.parallel.ranks import Ranks
from fem_robust.parallel.sums import Sums
from fem_robust.risk import Risk


class Batch(NamedTuple):
    """The samples of a level from `start` up to `stop`."""

    level: int
    start: int
    stop: int


class Member(NamedTuple):
    """A batch, solved on its own level or on the one below.

    Attributes:
        level: Which of the two.
        units: For each sample, the index of its unit in the design.
        groups: Its group.
        weights: Its weight in a mean, up to a common factor.
    """

    batch: Batch
    level: int
    units: Indices
    groups: Indices
    weights: Array
    response: Response

    def key(self, name: str) -> SumKey:
        """Where its sums of a name go."""
        return name, self.batch.level, self.level


class Statistic(Protocol):
    """What a sweep adds up. It is made on rank 0 and sent to all."""

    shapes: dict[SumKey, tuple[int, int]]

    def add(self, sums: Sums[SumKey], member: Member, simulator: Simulator) -> None:
        """Add the contributions of some samples."""


@dataclass(frozen=True)
class Sweep:
    """Rank 0's order to solve some samples.

    Attributes:
        design: How they are drawn.
        key: Fixes their random numbers.
        levels: How many levels their set has.
        base: The level whose samples have no coarse member.
        controls: The control on each level.
        moved: Whether that differs from the last sweep's.
        shares: The batches of each rank.
        returning: For each level, how many samples were solved at an earlier control. They may come again.
    """

    design: Design
    key: tuple[int, ...]
    levels: int
    base: int
    controls: list[Array]
    moved: bool
    shares: list[list[Batch]]
    returning: list[int]
    statistic: Statistic


class BatchSolver:
    """Does this rank's share of each sweep. Every rank makes one, before rank 0 takes the lead.

    Attributes:
        sweep: Called on rank 0, it has all ranks do a sweep, and returns the sums.
    """

    def __init__(self, adapter: Adapter, ranks: Ranks) -> None:
        self.simulator, self.ranks = Simulator(adapter), ranks
        self.sweep = ranks.shared(self._sweep)
        self._risk = Risk.parse(adapter.risk)
        self._set: tuple[object, ...] = ()

    def _sweep(self, sweep: Sweep) -> GroupSums:
        if self._set != (sweep.design.kind, sweep.key, sweep.levels):
            self._set = sweep.design.kind, sweep.key, sweep.levels
            self._streams: dict[int, Stream] = {}
            self._inputs, self._responses = InputCache(sweep.levels), ResponseCache()
        if sweep.moved:
            self._responses = ResponseCache()
        sums = Sums(sweep.statistic.shapes)
        mine = sweep.shares[self.ranks.rank]
        self.ranks.each([functools.partial(self._solve, sweep, batch, sums) for batch in mine])
        return sums.totals(self.ranks)

    def _solve(self, sweep: Sweep, batch: Batch, sums: Sums[SumKey]) -> None:
        units = np.arange(batch.start, batch.stop) // sweep.design.width
        weights = self._stream(sweep, batch.level).weights(batch.start, batch.stop)
        realize = functools.cache(lambda: self._realize(sweep, batch))
        for index, level in enumerate(range(batch.level, max(sweep.base - 1, batch.level - 2), -1)):
            response = self._responses.get(batch, level)
            if response is None:
                control = sweep.controls[level]
                response = self.simulator.solve(level, control, realize()[index], len(units))
                # A measure of the cost reads each sample twice: to find its threshold, and then to weigh it.
                if self._risk.of_cost and not self._risk.state_weight:
                    response = self._responses.offer(batch, level, response, control.size)
            member = Member(batch, level, units, units % sweep.design.groups, weights, response)
            sweep.statistic.add(sums, member, self.simulator)

    def _stream(self, sweep: Sweep, level: int) -> Stream:
        if level not in self._streams:
            adapter = self.simulator.adapter
            self._streams[level] = sweep.design.stream(
                (*sweep.key, level), adapter.dimension(level), adapter.leading(level)
            )
        return self._streams[level]

    def _realize(self, sweep: Sweep, batch: Batch) -> Inputs:
        if (kept := self._inputs.get(batch)) is not None:
            return kept
        normals = self._stream(sweep, batch.level).draw(batch.start, batch.stop)
        inputs = self.simulator.adapter.realize(batch.level, normals)
        # Most batches are solved only once. Dropping those lets the next one reuse their solver.
        if batch.stop <= sweep.returning[batch.level] or self._risk.state_weight:
            self._inputs.offer(batch, batch.level, inputs)
        return inputs
