"""Samples from mixtures of shifted normal laws, with the weights that keep every mean unbiased."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from fem_robust.arrays import Array
from fem_robust.estimation.sweeps.normals import MonteCarlo
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.rank_group import RankGroup


class NormalSpace:
    """Inner products of rows of normal numbers, of which each rank of a `group` holds its `columns`."""

    def __init__(self, columns: Columns, group: RankGroup) -> None:
        self.columns, self.group = columns, group
        self._weights = np.where(columns.shared(group), 1 / group.size, 1.0)

    def products(self, first: Array, second: Array) -> Array:
        """The product of each row of `first` with each of `second`."""
        return self.group.sum((first * self._weights) @ second.T)

    def dots(self, first: Array, second: Array) -> Array:
        """The products row by row."""
        return self.group.sum((first * second) @ self._weights)

    def squares(self, row: Array) -> Array:
        """This rank's terms of the squared norm."""
        return row**2 * self._weights

    def norms(self, rows: Array) -> Array:
        return np.sqrt(self.dots(rows, rows))

    def distances(self, first: Array, second: Array) -> Array:
        """The distance of each row of `first` from each of `second`."""
        squares = (
            self.dots(first, first)[:, None] + self.dots(second, second) - 2 * self.products(first, second)
        )
        return np.sqrt(np.maximum(squares, 0))

    def units(self, rows: Array) -> Array:
        """The rows scaled to the length 1. A zero row becomes the first axis."""
        norms = self.norms(rows)[:, None]
        return np.divide(rows, norms, out=np.eye(1, rows.shape[1]).repeat(len(rows), 0), where=norms > 0)


class Mixture(NamedTuple):
    """The density q = sum_j shares_j N(radii_j directions_j, I); `complete` if it has all ways to fail."""

    directions: Array
    radii: Array
    shares: Array
    complete: bool = True

    def moved(self, normals: Array, space: NormalSpace) -> Array:
        """Map standard normal numbers to samples of q.

        The first number selects the component, and what is left of it is reflected onto that component's
        direction. So Sobol points stratify both the choice, and the distance from the limit.
        """
        uniform, ends = scipy.special.ndtr(normals[:, 0]), np.cumsum(self.shares)
        chosen = np.searchsorted(ends[:-1], uniform)
        rest = np.clip(1 - (ends[chosen] - uniform) / self.shares[chosen], 2**-53, 1 - 2**-53)
        directions, normals = self.directions[chosen], normals.copy()
        # Householder's reflection along a + s e_0, with s the sign of a_0, maps -s e_0 to the direction a.
        signs = np.where(directions[:, 0] < 0, -1.0, 1.0)
        normals[:, 0] = -signs * (scipy.special.ndtri(rest) + self.radii[chosen])
        directions[:, 0] += signs
        return normals - (space.dots(directions, normals) / np.abs(directions[:, 0]))[:, None] * directions

    def ratios(self, normals: Array, space: NormalSpace) -> Array:
        """q over the standard normal density."""
        return np.exp(self.radii * (space.products(normals, self.directions) - self.radii / 2)) @ self.shares


class Shifted:
    """Blocks in turn: from the first of the `streams` as they are, and from the others moved to `mixtures`.

    A sample's weight is phi / (phi + sum_k q_k): the balance heuristic (Veach and Guibas, 1995). The
    unshifted samples bound it, and serve every mean that is not about a tail.
    """

    def __init__(
        self, streams: Sequence[MonteCarlo], mixtures: Sequence[Mixture], space: NormalSpace
    ) -> None:
        self._streams, self._mixtures, self._space = streams, mixtures, space
        self._last: tuple[tuple[int, int], Array, Array] | None = None

    def draw(self, start: int, stop: int) -> Array:
        return self._drawn(start, stop)[0]

    def weights(self, start: int, stop: int) -> Array:
        return self._drawn(start, stop)[1]

    def _drawn(self, start: int, stop: int) -> tuple[Array, Array]:
        if self._last is None or self._last[0] != (start, stop):
            size, space = self._streams[0].block_size, self._space
            blocks, places = np.divmod(np.arange(start, stop), size)
            turns, strata = np.divmod(blocks, len(self._streams))
            normals, weights = np.empty((stop - start, space.columns.size)), np.empty(stop - start)
            for stratum in np.unique(strata):
                rows, stream = strata == stratum, self._streams[stratum]
                first, last = (turns * size + places)[rows][[0, -1]].tolist()
                drawn, weights[rows] = stream.draw(first, last + 1), stream.weights(first, last + 1)
                normals[rows] = self._mixtures[stratum - 1].moved(drawn, space) if stratum else drawn
            weights /= 1 + sum(mixture.ratios(normals, space) for mixture in self._mixtures)
            self._last = (start, stop), normals, weights
        return self._last[1:]
