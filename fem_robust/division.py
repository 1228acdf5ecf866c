"""How a problem's large levels are divided among the ranks of a group. By default they stay whole."""

from __future__ import annotations

import functools
from typing import Protocol, cast

from fem_robust.adapter import Adapter
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.team import Team


class Division:
    """What can be told of an adapter before its large levels are built.

    Attributes:
        obstacle: Why all its levels stay whole, if they do.
    """

    obstacle: str | None = "a custom adapter"

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter

    def most_ranks(self) -> int | None:
        """Into how many parts its meshes can be split, if it has any."""
        return None

    def useful_ranks(self) -> int:
        """The most ranks that one of its finest solves keeps busy."""
        return 1

    def fits(self, ranks: int, room: float) -> bool:
        """Whether so many bytes hold a rank's share of a group of `ranks`, as far as can be told."""
        return True

    def divided(self, team: Team) -> Adapter:
        """The adapter of this member. Collective."""
        return self._adapter


@functools.singledispatch
def division_of(adapter: Adapter) -> Division:
    """The division of an adapter. A class of adapters may register its own."""
    return Division(adapter)


class Divided(Protocol):
    """What `Division.divided` adds to an adapter.

    From the level `first_shared` on, its spaces are `SharedSpace`s and its methods are collective. They take
    and give this member's part of each vector. `dimension` counts the normal numbers that it needs.
    """

    first_shared: int

    def own_normals(self, level: int) -> Columns:
        """Which those are."""


def first_shared(adapter: Adapter | Divided) -> int:
    """The coarsest level that is not whole on each rank; beyond the finest if all are."""
    return getattr(adapter, "first_shared", 2**31)


def own_normals(adapter: Adapter, level: int) -> Columns:
    """The normal numbers of a realization that `realize` takes on this rank."""
    if level < first_shared(adapter):
        return Columns.all(adapter.dimension(level))
    return cast(Divided, adapter).own_normals(level)
