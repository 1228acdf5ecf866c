"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, for constraints with two limits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fem_robust.adapter import Array


@dataclass(frozen=True)
class Lagrangian:
    """What the constraints add to an objective. Each array has one entry for each.

    Attributes:
        lower, upper: The limits on their smoothed values.
        multipliers: Positive where the upper limit holds a constraint, and negative where the lower does.
        penalties: The curvature with which a violation is punished.
    """

    lower: Array
    upper: Array
    multipliers: Array
    penalties: Array

    def misses(self, values: Array) -> Array:
        """By how much each value misses a limit that it violates, or that its multiplier holds it to."""
        return values - np.clip(values + self.multipliers / self.penalties, self.lower, self.upper)

    def slopes(self, values: Array) -> Array:
        """The derivatives of `term` by the values. At a minimum they are the next multipliers."""
        shifted = values + self.multipliers / self.penalties
        return self.penalties * (shifted - np.clip(shifted, self.lower, self.upper))

    def term(self, values: Array) -> float:
        """What is added to the cost."""
        misses = self.misses(values)
        return float(misses @ (self.multipliers + self.penalties / 2 * misses))

    def scaled(self, factor: float) -> Lagrangian:
        """That of an objective that is multiplied by a factor."""
        return replace(self, multipliers=factor * self.multipliers, penalties=factor * self.penalties)
