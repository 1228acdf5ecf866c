"""Design points: the local maxima of a limit state g on the sphere |xi| = beta, one for each way to fail.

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

# The starts are so many antithetic pairs, and half as many pairs on the axes of the first normal numbers.
_PAIRS = 16
# With finite differences there are fewer starts, so that they take no more than about so many solves.
_MAX_START_SOLVES = 2048
# Samples with a deviation of 1 around one point also cover another within this distance.
_SEPARATION = 1.0
# Missing a design point by d multiplies the samples' variance by exp(d^2), here by a tenth more.
_TOLERANCE = 0.3
# The accuracy of the first design point at a limit, and how many rivals are refined with it.
_FINE_TOLERANCE, _RIVALS = 0.01, 3
_MAX_STEPS = 12
# The fraction of the samples that all points share evenly. A control may make a weak one the strongest.
_EVEN_SHARE = 0.2
# Phi(-beta) = 4e-11. Further out, the quantile functions of the inputs round.
MAX_RADIUS = 6.5
# Joined to a seed, to set the starts apart from the samples.
_STREAM = 10**6


class DesignPoints(NamedTuple):
    """Points on spheres, with the index of each one's scenario, g and its gradient; by falling g."""

    scenarios: Indices
    points: Array
    values: Array
    gradients: Array

    def take(self, rows: Indices) -> DesignPoints:
        return DesignPoints(self.scenarios[rows], self.points[rows], self.values[rows], self.gradients[rows])


class Search:
    """The design points of one limit state. `key` seeds the starts."""

    def __init__(self, state: LimitState, key: tuple[int, ...]) -> None:
        self.state, self._space = state, state.space
        self._key = (*key, state.level, _STREAM)

    def on_sphere(self, beta: float, earlier: DesignPoints | None = None) -> DesignPoints:
        """The design points for the tail Phi(-beta), and the points on the way to them, which cover ridges.

        Given `earlier` points in place of new starts, it refines those.
        """
        tolerance = _TOLERANCE if earlier is None else _FINE_TOLERANCE
        space, starts = self._space, earlier or self._starts(beta)
        radii = self._radii(beta)
        points = self._targets(starts, radii)
        predicted = starts.values + space.dots(starts.gradients, points - starts.points)
        rows = self._distinct(points, predicted)
        found = self._at(starts.scenarios[rows], points[rows])
        steps, visited = np.ones(len(rows)), [found]
        for _ in range(_MAX_STEPS):
            rows = self._distinct(found.points, found.values)
            found, steps = found.take(rows), steps[rows]
            moves = steps[:, None] * (self._targets(found, radii) - found.points)
            rows = np.flatnonzero(space.norms(moves) > tolerance)
            if not len(rows):
                break
            scenarios = found.scenarios[rows]
            trials = self._at(scenarios, radii[scenarios, None] * space.units((found.points + moves)[rows]))
            visited.append(trials)
            better = trials.values > found.values[rows]
            for old, new in zip(found, trials, strict=True):
                old[rows[better]] = new[better]
            steps[rows[~better]] /= 2
        return self._joined(visited)

    def at_limit(self, beta: float) -> tuple[float, DesignPoints, DesignPoints]:
        """The least radius at which g reaches 0, its first design points, and all of about that radius.

        This is Newton's method within a bracket, from `beta`. If g stays negative, it ends at `MAX_RADIUS`.
        """
        low, high, started = 0.0, np.inf, beta
        found = covering = self.on_sphere(beta)
        for _ in range(2 * _MAX_STEPS):
            found = self.on_sphere(beta, found.take(np.arange(len(found.values))[: 1 + _RIVALS]))
            value, slope = found.values[0], self._space.norms(found.gradients[:1])[0]
            low, high = (beta, high) if value < 0 else (low, beta)
            # Longer steps may reach inputs that cannot be solved.
            new = beta - np.clip(value / slope if slope else np.sign(value), -_SEPARATION, _SEPARATION)
            new = min(new if low <= new <= high else (low + high) / 2, MAX_RADIUS)
            if abs(new - beta) > _FINE_TOLERANCE:
                beta = new
            elif abs(beta - started) > _TOLERANCE:  # A way to fail may show only at this radius.
                found = covering = self._joined([found, self.on_sphere(beta)])
                low, started = 0.0, beta
            else:
                break
        return float(beta), found, covering

    def mixture(self, found: DesignPoints) -> Mixture:
        """Share the samples by the probability that each point's linearized g exceeds the highest value."""
        found = found.take(np.arange(min(len(found.values), 2 * _PAIRS)))
        radii, slopes = self._space.norms(found.points), self._space.norms(found.gradients)
        shortfalls = found.values[0] - found.values
        distances = radii + np.divide(
            shortfalls, slopes, out=np.where(shortfalls, np.inf, 0), where=slopes > 0
        )
        weights = self.state.probabilities[found.scenarios] * scipy.special.ndtr(-distances)
        shares = (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / len(weights)
        directions = self._space.units(np.where(radii[:, None] > 0, found.points, found.gradients))
        return Mixture(directions, radii, shares)

    def _radii(self, beta: float) -> Array:
        """For each scenario, the radius at which it alone has the whole tail."""
        return -scipy.special.ndtri(np.minimum(0.5, scipy.special.ndtr(-beta) / self.state.probabilities))

    def _targets(self, found: DesignPoints, radii: Array) -> Array:
        """Where each linearized g is highest on its sphere. Without a slope, a point keeps its direction."""
        has_slope = self._space.norms(found.gradients)[:, None] > 0
        directions = self._space.units(np.where(has_slope, found.gradients, found.points))
        return radii[found.scenarios, None] * directions

    def _at(self, scenarios: Indices, points: Array) -> DesignPoints:
        return DesignPoints(scenarios, points, *self.state(scenarios, points))

    def _starts(self, beta: float) -> DesignPoints:
        """Random points with deviations from 1 to beta, since a way to fail may not show among usual ones."""
        state, columns = self.state, self._space.columns
        self._at(np.zeros(1, int), np.zeros((1, columns.size)))
        pairs = int(np.clip(_MAX_START_SOLVES // (3 * state.solves_per_gradient), 2, _PAIRS))
        axes = min(pairs // 2, state.models.adapter.leading(state.level) - state.fixed)
        random = MonteCarlo(self._key, columns, 0).draw(0, pairs)
        far = np.clip(np.linspace(1, max(1, beta), pairs)[:, None] * random, -beta - 1, beta + 1)
        points = np.vstack([far, beta * np.eye(max(0, axes), columns.size)])
        scenarios = np.tile(np.arange(len(points)) % len(state.scenarios), 2)
        with contextlib.suppress(SolveError):  # Most of these lie much further out than any sample.
            return self._at(scenarios, np.vstack([points, -points]))
        return self._at(np.arange(2 * pairs) // 2 % len(state.scenarios), np.vstack([random, -random]))

    def _joined(self, parts: list[DesignPoints]) -> DesignPoints:
        found = DesignPoints(*map(np.concatenate, zip(*parts, strict=True)))
        return found.take(self._distinct(found.points, found.values))

    def _distinct(self, points: Array, values: Array) -> Indices:
        """The points that have no better one nearby, by falling value."""
        products = self._space.products(points, points)
        near = products.diagonal()[:, None] + products.diagonal() - 2 * products < _SEPARATION**2
        kept: list[int] = []
        for row in np.argsort(-values, kind="stable"):
            if not near[row, kept].any():
                kept.append(row)
        return np.array(kept)


def mixtures_at(models: ModelHierarchy, control: Array, key: tuple[int, ...]) -> list[list[Mixture]]:
    """A mixture for each level and thin tail. Each has its own search: a finer mesh may fail elsewhere."""

    def mixture(level: int, restricted: Array, quantity: int, tail: float) -> Mixture:
        limits = models.simulator.chance_limits(quantity)
        search = Search(LimitState(models, level, restricted, quantity, limits), key)
        return search.mixture(search.on_sphere(-scipy.special.ndtri(tail)))

    levels = enumerate(models.controls(models.top, control))
    return [[mixture(*level, *thin) for thin in models.simulator.thin_tails.items()] for level in levels]
