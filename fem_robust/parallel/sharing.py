"""Vectors of which each member of a team holds a part, with copies of its neighbours' entries.

*Values*, such as controls and states, are the same in every copy. *Derivatives*, residuals and matrices are
left as each member has assembled them, so that the true entry is the sum of its copies. Then the product of
a derivative with a value is the sum of the members' own products, and linear maps need no communication.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_robust.adapter import Array, Indices, Space, size_of
from fem_robust.parallel.routes import Route
from fem_robust.parallel.team import ALONE, Team

if TYPE_CHECKING:
    import scipy.sparse as sp


class Sharing:
    """How the entries of a vector are held. Here one rank has them all. Entries run along the last axis.

    Attributes:
        team: The ranks that hold them.
        size: The entries on this rank.
        total: Those of the whole vector.
    """

    team = ALONE

    def __init__(self, size: int) -> None:
        self.size = self.total = size

    @cached_property
    def numbers(self) -> Indices:
        """The place of each entry in the whole vector, whatever the partition."""
        return np.arange(self.size)

    @cached_property
    def owners(self) -> Indices:
        """The member that each entry belongs to."""
        return np.zeros(self.size, np.int32)

    def own(self, rows: np.ndarray) -> np.ndarray:
        """The entries that this member owns."""
        return rows

    def from_own(self, rows: np.ndarray) -> np.ndarray:
        """Values, from the entries that each member owns. Collective."""
        return rows

    def by_member(self, count: int = 1) -> tuple[Indices, int]:
        """Numbers for `count` vectors as PETSc and DOLFINx want them: each member's own entries in turn.

        Also gives how many are this member's. Collective.
        """
        own = len(self.own(self.numbers))
        first = count * sum(self.team.everyones(own)[: self.team.rank])
        return self.from_own(first + np.arange(count * own).reshape(count, own)), count * own

    def aligned(self, rows: np.ndarray) -> np.ndarray:
        """Values in which each copy is its owner's. Collective."""
        return self.from_own(self.own(rows))

    def once(self, rows: Array) -> Array:
        """Values as derivatives: zero in every copy."""
        return rows

    def combined(self, rows: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """In every copy of an entry, the sum of all, or another reduction. Collective."""
        return rows

    def subset(self, entries: Indices) -> Sharing:
        """That of some entries, which every member chooses alike. They keep their `numbers`. Collective."""
        return Sharing(len(entries))

    def count(self, entries: Indices) -> int:
        """How many entries of the whole vector such a subset has. Collective."""
        return len(entries)

    def gathered(self, rows: np.ndarray) -> np.ndarray:
        """Values, whole on the first member and empty on the others. Collective."""
        return rows

    def whole(self, rows: Array) -> Array:
        """Values, whole on every member. Collective."""
        return rows

    def scattered(self, whole: Array | None) -> Array:
        """This member's part of a vector that the first has whole. Collective."""
        assert whole is not None
        return whole


class Spread(Sharing):
    """Entries that are spread over a team. Making one is collective."""

    def __init__(self, team: Team, numbers: Indices, owners: Indices) -> None:
        self.team, self.size, self.numbers, self.owners = team, len(numbers), numbers, owners
        self._owned, self._copies = np.flatnonzero(owners == team.rank), np.flatnonzero(owners != team.rank)
        self.total = team.count(len(self._owned))
        self._route = Route(team, owners[self._copies])
        order = np.argsort(numbers[self._owned])
        asked = self._route.there(numbers[self._copies])
        # The places, among the owned entries, of those that others hold copies of.
        self._lent = order[np.searchsorted(numbers[self._owned], asked, sorter=order)]

    def own(self, rows: np.ndarray) -> np.ndarray:
        """See `Sharing`."""
        return rows.take(self._owned, axis=-1)

    def from_own(self, rows: np.ndarray) -> np.ndarray:
        """See `Sharing`."""
        result = np.empty((*rows.shape[:-1], self.size), rows.dtype)
        result[..., self._owned] = rows
        result[..., self._copies] = self._route.back(rows[..., self._lent].T).T
        return result

    def once(self, rows: Array) -> Array:
        """See `Sharing`."""
        result = rows.copy()
        result[..., self._copies] = 0
        return result

    def combined(self, rows: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """See `Sharing`."""
        own = self.own(rows)
        operation.at(own.T, self._lent, self._route.there(rows[..., self._copies].T))
        return self.from_own(own)

    def subset(self, entries: Indices) -> Spread:
        """See `Sharing`."""
        return Spread(self.team, self.numbers[entries], self.owners[entries])

    def count(self, entries: Indices) -> int:
        """See `Sharing`."""
        return self.team.count(np.count_nonzero(self.owners[entries] == self.team.rank))

    def gathered(self, rows: np.ndarray) -> np.ndarray:
        """See `Sharing`."""
        return to_root(self.team, self.own(self.numbers), self.own(rows).T).T

    def whole(self, rows: Array) -> Array:
        """See `Sharing`."""
        gathered = self.gathered(rows)
        return self.team.on_root(lambda: gathered)

    def scattered(self, whole: Array | None) -> Array:
        """See `Sharing`."""
        route = Route(self.team, np.zeros(self.size, np.int32))
        asked = route.there(self.numbers)
        return route.back(np.empty(0) if whole is None else whole[asked])


def to_root(team: Team, places: Indices, rows: np.ndarray) -> np.ndarray:
    """On the first member, the table that has each member's `rows` at their `places`. Collective."""
    route = Route(team, np.zeros(len(places), np.int32))
    places, rows = route.there(places), route.there(rows)
    table = np.empty((places.max(initial=-1) + 1, *rows.shape[1:]), rows.dtype)
    table[places] = rows
    return table


def from_root(sharing: Sharing, team: Team, whole: Array | None) -> Array:
    """A member's part of a vector that the first has, or its copy if the vector is not shared. Collective."""
    return (
        team.on_root(lambda: sharing.scattered(whole)) if sharing.team is ALONE else sharing.scattered(whole)
    )


def completed(terms: Array, fine: Sharing, coarse: Sharing) -> Array:
    """Values on a coarse level, from terms that each member has summed over its part of a fine one."""
    return fine.team.sum(terms) if coarse.team is ALONE else coarse.combined(terms)


def joined(parts: Sequence[Sharing]) -> Sharing:
    """That of several vectors, one after the other. Collective."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].team is ALONE:
        return Sharing(sum(part.size for part in parts))
    starts = np.cumsum([0, *(part.total for part in parts)])
    numbers = np.concatenate([start + part.numbers for start, part in zip(starts, parts, strict=False)])
    return Spread(parts[0].team, numbers, np.concatenate([part.owners for part in parts]))


# Takes the members' parts of a positive definite matrix. Its result takes rows of derivatives to values.
Factorize = Callable[["sp.csr_array", Sharing], Callable[[Array], Array]]


@dataclass(frozen=True)
class SharedSpace(Space):
    """A member's part of a space. The members' `mass` matrices sum to the whole one."""

    sharing: Sharing = field(kw_only=True)
    factorize: Factorize = field(kw_only=True)


def sharing_of(space: Space) -> Sharing:
    """That of any space."""
    return space.sharing if isinstance(space, SharedSpace) else Sharing(size_of(space))
