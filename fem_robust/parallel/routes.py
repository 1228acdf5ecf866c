"""Sending items to the members of a team that are in charge of them, and getting answers."""

from __future__ import annotations

import numpy as np

from fem_robust.adapter import Indices
from fem_robust.parallel.team import Team

# The keys that each member contributes to the choice of the ranges.
_SAMPLED_KEYS = 64


class Route:
    """The way of some items, each to one member. Arrays have a row for each item. All is collective.

    Attributes:
        arriving: How many items come from each member.
    """

    def __init__(self, team: Team, destinations: Indices) -> None:
        self._team, self._order = team, np.argsort(destinations, kind="stable")
        self._leaving = np.bincount(destinations, minlength=team.size)
        one_each = np.ones(team.size, int)
        self.arriving = team.exchange(self._leaving, one_each, one_each)

    def there(self, rows: np.ndarray) -> np.ndarray:
        """The rows that come to this member, by their senders' ranks."""
        return self._team.exchange(rows[self._order], self._leaving, self.arriving)

    def back(self, answers: np.ndarray) -> np.ndarray:
        """Answer each item that has come. Returns the answers to this member's own."""
        received = self._team.exchange(answers, self.arriving, self._leaving)
        result = np.empty_like(received)
        result[self._order] = received
        return result


class Directory:
    """Whole numbers, of which several members may hold the same. No member gets to see them all.

    Attributes:
        total: The number of distinct keys.
    """

    def __init__(self, team: Team, keys: Indices) -> None:
        sampled = np.sort(np.concatenate(team.everyones(keys[:: 1 + len(keys) // _SAMPLED_KEYS])))
        limits = sampled[len(sampled) * np.arange(1, team.size) // team.size] if len(sampled) else sampled
        self._route = Route(team, np.searchsorted(limits, keys))
        distinct, self._places = np.unique(self._route.there(keys.astype(np.int64)), return_inverse=True)
        counts = team.everyones(len(distinct))
        self._count, self._first, self.total = len(distinct), sum(counts[: team.rank]), sum(counts)

    def positions(self) -> Indices:
        """The place of each key among all distinct ones, in rising order."""
        return self._route.back(self._first + self._places)

    def lowest(self, values: Indices) -> Indices:
        """For each key, the lowest of the values that any member has for it."""
        lowest = np.full(self._count, np.iinfo(np.int64).max)
        np.minimum.at(lowest, self._places, self._route.there(values.astype(np.int64)))
        return self._route.back(lowest[self._places])
