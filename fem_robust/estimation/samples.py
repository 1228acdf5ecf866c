"""A seeded set of samples on all levels, cut into batches and shared over the ranks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_robust.adapter import Array, Solution
from fem_robust.estimation.context import Context
from fem_robust.estimation.normals import SAMPLINGS
from fem_robust.parallel.ranks import balance

# The bytes that a rank spends on keeping batches, and their factorizations, between gradients.
CACHE_BYTES = 400e6


class Batch(NamedTuple):
    """The samples of a level from `start` up to `stop`."""

    level: int
    start: int
    stop: int


class SampleSet:
    """An endless sequence of samples on each level, fixed by a key. Estimates use a prefix of each."""

    def __init__(self, context: Context, sampling: str, key: tuple[int, ...]) -> None:
        self.context, self.design = context, SAMPLINGS[sampling]
        adapter, levels = context.adapter, range(context.top + 1)
        self._normals = [
            self.design((*key, level), adapter.dimension(level), adapter.leading(level)) for level in levels
        ]
        self._ends: list[set[int]] = [set() for _ in levels]
        self._kept: dict[Batch, tuple[Any, Any]] = {}
        self._room = [CACHE_BYTES / len(levels) for _ in levels]
        self._owners: dict[Batch, int] = {}
        self._seen = np.zeros(len(levels), int)
        self._solved: dict[Batch, list[Solution]] = {}
        self._solved_at, self._solved_room, self._counted = np.empty(0), 0.0, [0] * len(levels)

    def batches(self, starts: Sequence[int], stops: Sequence[int]) -> list[Batch]:
        """Cut a range of samples on each level into batches, the same on any number of ranks."""
        return [
            batch for level in range(len(stops)) for batch in self._cut(level, starts[level], stops[level])
        ]

    def _cut(self, level: int, start: int, stop: int) -> Iterator[Batch]:
        size = 1 << (max(1, int(self.context.adapter.batch_size(level))).bit_length() - 1)
        # Cutting where the set once ended gives the batches of that time again, which may be kept.
        if start > 0:
            self._ends[level].add(start)
        cuts = {*range(start - start % size + size, stop, size), *self._ends[level], stop}
        for cut in sorted(cut for cut in cuts if start < cut <= stop):
            yield Batch(level, start, cut)
            start = cut

    def groups(self, batch: Batch) -> Any:
        """The group of each sample of a batch."""
        return np.arange(batch.start, batch.stop) // self.design.width % self.design.groups

    def weights(self, batch: Batch) -> Array:
        """The weight of each sample of a batch."""
        return self._normals[batch.level].weights(batch.start, batch.stop)

    def run(
        self,
        batches: list[Batch],
        controls: list[Array],
        visit: Callable[[Batch, int, Solution], None],
    ) -> None:
        """Solve each batch on some rank, and `visit` its member on each of its two levels. Collective.

        A sample counts as work once for each control, however often it is read there.
        """
        work = [(batch.stop - batch.start) * self.context.pair_work[batch.level] for batch in batches]

        if not np.array_equal(controls[-1], self._solved_at):
            self._solved_at, self._solved, self._solved_room = controls[-1], {}, CACHE_BYTES / 2
            self._seen = np.maximum(self._seen, self._counted)
            self._counted, self._owners = [0] * len(self._counted), {}
        for level, _, stop in batches:
            self.context.meter.add(level, max(0, stop - self._counted[level]) * self.context.pair_work[level])
            self._counted[level] = max(stop, self._counted[level])
        mine = self._mine(batches, work)
        self.context.team.each([functools.partial(self._visit, batch, controls, visit) for batch in mine])

    def _visit(
        self, batch: Batch, controls: list[Array], visit: Callable[[Batch, int, Solution], None]
    ) -> None:
        levels = range(batch.level, max(-1, batch.level - 2), -1)
        if batch in self._solved:
            for level, solution in zip(levels, self._solved[batch], strict=True):
                visit(batch, level, solution)
            return
        count, risk = batch.stop - batch.start, self.context.risk
        # A measure of the cost reads each sample twice: to find its threshold, and then to weigh it.
        states = self.context.state_size(batch.level) if self.context.states else 0
        size = 8 * len(levels) * count * (controls[batch.level].size + states)
        remember = bool(risk.of_cost) and not risk.state_weight and size <= self._solved_room
        solutions = []
        for level, inputs in zip(levels, self._realize(batch), strict=False):
            solution = self.context.solve(level, controls[level], inputs, count)
            solutions.append(_finished(solution) if remember else solution)
            visit(batch, level, solutions[-1])
        if remember:
            self._solved[batch], self._solved_room = solutions, self._solved_room - size

    def _mine(self, batches: list[Batch], work: list[float]) -> list[Batch]:
        """This rank's share. At one control a batch stays with its rank, and equal lists are dealt alike."""
        team = self.context.team
        if team.size == 1:
            return batches
        loads, new = [0.0] * team.size, {}
        for batch, cost in zip(batches, work, strict=True):
            if batch in self._owners:
                loads[self._owners[batch]] += cost
            else:
                new[batch] = cost
        self._owners.update(zip(new, balance(list(new.values()), loads), strict=True))
        return [batch for batch in batches if self._owners[batch] == team.rank]

    def _realize(self, batch: Batch) -> tuple[Any, Any]:
        if batch in self._kept:
            return self._kept[batch]
        normals = self._normals[batch.level].draw(batch.start, batch.stop)
        pair = self.context.adapter.realize(batch.level, normals)
        size = sum(getattr(inputs, "nbytes", np.inf) for inputs in pair if inputs is not None)
        # Most batches are solved only once. Dropping those lets the next one reuse their solver.
        returns = batch.stop <= self._seen[batch.level] or self.context.risk.state_weight
        if returns and size <= self._room[batch.level]:
            self._room[batch.level] -= size
            self._kept[batch] = pair
        return pair


def _finished(solution: Solution) -> Solution:
    """A solution with its adjoints solved, which no longer holds on to its batch."""
    derivatives = solution.derivatives(None)
    return Solution(solution.costs, lambda sources: derivatives, solution.states)
