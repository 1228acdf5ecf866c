"""Design points: the local maxima of a limit state g in the ball |xi| <= beta, one for each way to fail.

If g is linear, its maximum there is its quantile with the tail Phi(-beta). The search is the advanced mean
value method, xi <- beta grad g / |grad g| (Wu, Millwater and Cruse, 1990), with backtracking and many starts.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from fem_robust.arrays import Array, Indices
from fem_robust.errors import SolveError
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.rare.limit_state import LimitState
from fem_robust.estimation.sweeps.mixtures import Mixture
from fem_robust.estimation.sweeps.normals import MonteCarlo

# The first starts are so many antithetic pairs, and as many pairs on the axes of the first normal numbers.
_PAIRS = 8
# Their number doubles until the new ones add less than this to the probability, up to so many pairs.
_NEGLIGIBLE, _MAX_PAIRS = 0.03, 512
# Samples with a deviation of 1 around a point cover another well at the first distance, poorly at the second.
_SEPARATION, _COVERED = 1.0, 2.0
# Missing a design point by d multiplies the samples' variance by exp(d^2), here by a tenth more.
_TOLERANCE = 0.3
# The accuracy of the first design point at a limit, and how many rivals are refined with it.
_FINE_TOLERANCE, _RIVALS = 0.01, 3
_MAX_STEPS = 12
# The fraction of the samples that all points share evenly. A control may make a weak one the strongest.
_EVEN_SHARE = 0.2
# A mixture goes to all ranks in every sweep, so it holds at most so many numbers, or else so many points.
_MAX_NUMBERS, _MIN_POINTS = 4e6, 32
# Phi(-beta) = 4e-11. Further out, the quantile functions of the inputs round.
MAX_RADIUS = 6.5
# Joined to a seed, to set the starts apart from the samples.
_STREAM = 10**6


class DesignPoints(NamedTuple):
    """Points, with the index of each one's scenario, g and its gradient; by falling g."""

    scenarios: Indices
    points: Array
    values: Array
    gradients: Array

    def take(self, rows: Indices | slice) -> DesignPoints:
        return DesignPoints(self.scenarios[rows], self.points[rows], self.values[rows], self.gradients[rows])


class Search:
    """The design points of one limit state. `key` seeds the starts.

    Attributes:
        complete: Whether the last starts of `in_ball` led to no further way to fail.
    """

    def __init__(self, state: LimitState, key: tuple[int, ...]) -> None:
        self.state, self._space, self.complete = state, state.space, True
        self._normals = MonteCarlo((*key, state.level, _STREAM), state.space.columns, 0)
        count = len(state.scenarios)
        self._medians = self._at(np.arange(count), np.zeros((count, state.space.columns.size)))
        # Finite differences cost more, and get the geometric mean of the same starts and the same solves.
        self._first_pairs, self._most_pairs = (
            int(np.ceil(pairs / np.sqrt(state.solves_per_gradient))) for pairs in (_PAIRS, _MAX_PAIRS)
        )

    def in_ball(self, beta: float) -> DesignPoints:
        """The design points for the tail Phi(-beta), and those on the way to them, which cover ridges."""
        pairs = self._first_pairs
        found = self._climbed(beta, self._starts(beta, 0, pairs), _TOLERANCE)[1]
        while True:
            ends, visited = self._climbed(beta, self._starts(beta, pairs, 2 * pairs), _TOLERANCE)
            is_new = self._space.distances(ends.points, found.points).min(axis=1) > _COVERED
            found, pairs = self._joined([found, visited]), 2 * pairs
            total = self._probabilities(found.take(self._distinct(found, _COVERED)), found.values[0]).sum()
            self.complete = bool(self._probabilities(ends, found.values[0]) @ is_new <= _NEGLIGIBLE * total)
            if self.complete or 2 * pairs > self._most_pairs:
                return found

    def at_limit(self, beta: float) -> tuple[float, DesignPoints, DesignPoints]:
        """The least radius at which g reaches 0, its first design points, and all of about that radius.

        This is Newton's method within a bracket, from `beta`. If g stays negative, it ends at `MAX_RADIUS`.
        """
        low, high, started = 0.0, np.inf, beta
        found = failing = covering = self.in_ball(beta)
        for _ in range(3 * _MAX_STEPS):
            rivals = self._joined(
                [self._within(found, beta, radius=np.inf), self._within(self._medians, beta)]
            )
            found = self._climbed(beta, rivals.take(slice(1 + _RIVALS)), _FINE_TOLERANCE)[1]
            value, slope = found.values[0], self._space.norms(found.gradients[:1])[0]
            low, high, failing = (beta, high, failing) if value < 0 else (low, beta, found)
            # Longer steps may reach inputs that cannot be solved.
            new = max(
                0, beta - np.clip(value / slope if slope else np.sign(value), -_SEPARATION, _SEPARATION)
            )
            new = min(
                new if low <= new <= high and (not low or abs(new - beta) < high - low) else (low + high) / 2,
                MAX_RADIUS,
            )
            if abs(new - beta) > _FINE_TOLERANCE:
                beta = new
            elif abs(beta - started) > _TOLERANCE:  # A way to fail may show only at this radius.
                found = covering = self._joined([found, self.in_ball(beta)])
                low, started = 0.0, beta
            else:
                break
        # Where a scenario's probability sets the radius, g jumps there.
        return float(beta), failing if high - beta <= 2 * _FINE_TOLERANCE else found, covering

    def mixture(self, found: DesignPoints) -> Mixture:
        """Share the samples by the points' first-order probabilities."""
        weights = self._probabilities(found, found.values[0])
        kept = np.argsort(-weights, kind="stable")[
            : max(_MIN_POINTS, int(_MAX_NUMBERS / self._space.columns.total))
        ]
        complete = self.complete and weights[kept].sum() >= (1 - _NEGLIGIBLE) * weights.sum()
        found, weights = found.take(kept), weights[kept]
        shares = (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / len(weights)
        radii = self._space.norms(found.points)
        directions = self._space.units(np.where(radii[:, None] > 0, found.points, found.gradients))
        return Mixture(directions, radii, shares, bool(complete))

    def _probabilities(self, found: DesignPoints, highest: float) -> Array:
        """For each point, the probability that its linearized g exceeds the `highest` value."""
        slopes, shortfalls = self._space.norms(found.gradients), np.maximum(highest - found.values, 0)
        further = np.divide(shortfalls, slopes, out=np.where(shortfalls, np.inf, 0), where=slopes > 0)
        distances = self._space.norms(found.points) + further
        return self.state.probabilities[found.scenarios] * scipy.special.ndtr(-distances)

    def _climbed(
        self, beta: float, starts: DesignPoints, tolerance: float
    ) -> tuple[DesignPoints, DesignPoints]:
        """The maxima that some starts lead to; and those with all other points solved in the ball."""
        space, radii = self._space, self._radii(beta)
        points = self._targets(starts, radii)
        predicted = starts.values + space.dots(starts.gradients, points - starts.points)
        rows = self._distinct(starts._replace(points=points, values=predicted))
        found = self._joined([self._at(starts.scenarios[rows], points[rows]), self._within(starts, beta)])
        steps, visited = np.ones(len(found.values)), [found]
        for _ in range(_MAX_STEPS):
            rows = self._distinct(found)
            found, steps = found.take(rows), steps[rows]
            moves = steps[:, None] * (self._targets(found, radii) - found.points)
            rows = np.flatnonzero(space.norms(moves) > tolerance)
            if not len(rows):
                break
            origins, points = found.take(rows), (found.points + moves)[rows]
            # A point at which g rises outwards stays on the sphere. Others go inside, as to a resonance.
            radius = radii[origins.scenarios]
            on_sphere = (space.dots(origins.points, origins.gradients) > 0) & (
                space.norms(origins.points) > radius - tolerance
            )
            trials = self._at(
                origins.scenarios, np.where(on_sphere[:, None], radius[:, None] * space.units(points), points)
            )
            visited.append(trials)
            better = trials.values > origins.values
            for old, new in zip(found, trials, strict=True):
                old[rows[better]] = new[better]
            steps[rows[~better]] /= 2
        return found, self._joined(visited)

    def _radii(self, beta: float) -> Array:
        """For each scenario, the radius at which it alone has the whole tail; NaN if it is too rare."""
        probabilities = self.state.probabilities
        tail = min(scipy.special.ndtr(-beta), probabilities.max())
        radii = -scipy.special.ndtri(np.minimum(0.5, scipy.special.ndtr(-beta) / probabilities))
        return np.where(probabilities >= tail, radii, np.nan)

    def _within(self, found: DesignPoints, beta: float, radius: float = 0.0) -> DesignPoints:
        """The points in the ball, or at most `radius` outside it."""
        return found.take(
            np.flatnonzero(self._space.norms(found.points) <= self._radii(beta)[found.scenarios] + radius)
        )

    def _targets(self, found: DesignPoints, radii: Array) -> Array:
        """Where each linearized g is highest in its ball. Without a slope, a point keeps its direction."""
        has_slope = self._space.norms(found.gradients)[:, None] > 0
        directions = self._space.units(np.where(has_slope, found.gradients, found.points))
        return radii[found.scenarios, None] * directions

    def _at(self, scenarios: Indices, points: Array) -> DesignPoints:
        return DesignPoints(scenarios, points, *self.state(scenarios, points))

    def _starts(self, beta: float, first: int, last: int) -> DesignPoints:
        """Random pairs with deviations from 1 to beta, since a way to fail may not show among usual ones."""
        state, random = self.state, self._normals.draw(first, last)
        axes = 0 if first else min(last, max(0, state.models.adapter.leading(state.level) - state.fixed))
        far = np.clip(np.linspace(1, max(1, beta), len(random))[:, None] * random, -beta - 1, beta + 1)
        possible = np.flatnonzero(self._radii(beta) >= 0)

        def pairs(points: Array) -> DesignPoints:
            scenarios = possible[(first + np.arange(len(points))) % len(possible)]
            return self._at(np.tile(scenarios, 2), np.vstack([points, -points]))

        with contextlib.suppress(SolveError):  # Most of these lie much further out than any sample.
            return pairs(np.vstack([far, beta * np.eye(axes, random.shape[1])]))
        return pairs(random)

    def _joined(self, parts: list[DesignPoints]) -> DesignPoints:
        found = DesignPoints(*map(np.concatenate, zip(*parts, strict=True)))
        return found.take(self._distinct(found))

    def _distinct(self, found: DesignPoints, separation: float = _SEPARATION) -> Indices:
        """The points that have no better one nearby, by falling value."""
        near, kept = self._space.distances(found.points, found.points) < separation, list[int]()
        for row in np.argsort(-found.values, kind="stable"):
            if not near[row, kept].any():
                kept.append(row)
        return np.array(kept)


def mixtures_at(models: ModelHierarchy, control: Array, key: tuple[int, ...]) -> list[list[Mixture]]:
    """A mixture for each level and thin tail. Each has its own search: a finer mesh may fail elsewhere."""

    def mixture(level: int, restricted: Array, quantity: int, tail: float) -> Mixture:
        limits = models.simulator.chance_limits(quantity)
        search = Search(LimitState(models, level, restricted, quantity, limits), key)
        return search.mixture(search.in_ball(-scipy.special.ndtri(tail)))

    levels = enumerate(models.controls(models.top, control))
    return [[mixture(*level, *thin) for thin in models.simulator.thin_tails.items()] for level in levels]
