"""Arrays that no rank holds whole. Each rank of a group has a *block*, and the array is their concatenation.

Every function is collective. In a serial group the block is the whole array.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_robust.arrays import Indices
from fem_robust.parallel.rank_group import RankGroup
from fem_robust.parallel.routes import Route

# A distributed vector with up to this many entries is small enough for one rank to hold and write.
MAX_GATHERED_ENTRIES = 100_000


@dataclass(frozen=True)
class Block:
    """This rank's part of an array that is split along the `axis` 0 or -1."""

    group: RankGroup
    array: np.ndarray
    axis: int

    def gathered(self) -> np.ndarray:
        """The whole array on rank 0, and an empty one elsewhere."""
        rows = np.moveaxis(self.array, self.axis, 0)
        return np.moveaxis(Route(self.group, np.zeros(len(rows), np.int32)).send(rows), 0, self.axis)

    def allgathered(self) -> np.ndarray:
        """The whole array on every rank."""
        return np.concatenate(self.group.allgather(self.array), self.axis)


def starts(group: RankGroup, length: int) -> Indices:
    """Where each rank's block starts, and then where the last ends."""
    return np.cumsum([0, *group.allgather(length)])


def route_to_even_blocks(group: RankGroup, places: Indices) -> tuple[Route, range]:
    """The route of each place to the rank whose even share of all places holds it, and this rank's share."""
    total = int(group.max(float(places.max(initial=-1)))) + 1
    ends = [group.portion(total, rank).stop for rank in range(group.size)]
    return Route(group, np.searchsorted(ends, places, side="right")), group.portion(total)


def placed(group: RankGroup, places: Indices, rows: np.ndarray) -> np.ndarray:
    """This rank's block of the table with `table[places] = rows`, for every rank's arguments."""
    route, share = route_to_even_blocks(group, places)
    block = np.empty((len(share), *rows.shape[1:]), rows.dtype)
    block[route.send(places) - share.start] = route.send(rows)
    return block


def fetched(group: RankGroup, block: np.ndarray, indices: Indices) -> tuple[np.ndarray, Indices]:
    """A small table and positions in it, such that `table[positions]` is `whole[indices]`."""
    if group.size == 1:
        return block, indices
    distinct, positions = np.unique(indices, return_inverse=True)
    first = starts(group, len(block))
    route = Route(group, np.searchsorted(first[1:], distinct, side="right"))
    return route.reply(block[route.send(distinct) - first[group.rank]]), positions


def take(group: RankGroup, block: np.ndarray, indices: Indices) -> np.ndarray:
    """`whole[indices]`, for this rank's own `indices`."""
    table, positions = fetched(group, block, indices)
    return table[positions]
