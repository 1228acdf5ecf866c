"""The median problem without its finest solves, where those add nothing to its curvature.

A PDE smooths, so on short waves the cost is nearly flat and the penalty is all the curvature there is. A
model for the steps then needs the PDE only on a coarser mesh, and the penalty on the fine one.
"""

from __future__ import annotations

import contextlib

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Value
from fem_robust.estimation.median import Median

# Below this many unknowns on the finest level, its solves are too quick to be worth sparing.
_LARGE_STATE = 8000
# Sparing more levels than this would save little more, and misjudge the long waves.
_SPARED = 2
# The cost counts as flat on short waves if it has less than this share of the penalty's curvature.
_FLAT = 0.1
# The waves that measure it, as a share of the control.
_PROBE = 0.01


class Coarsened:
    """The median problems up to the level `last`, and above it that one's cost with their own penalty."""

    def __init__(self, median: Median, last: int) -> None:
        self.models, self.quadratic, self.bottom = median.models, median.quadratic, median.bottom
        self._median, self._last = median, last

    @classmethod
    def around(cls, median: Median, control: Array) -> Coarsened | None:
        """One for use near a control, if it saves work and the cost is flat on the waves that it misses."""
        models = median.models
        if models.simulator.constraints or models.simulator.states(models.top).total < _LARGE_STATE:
            return None
        controls = models.controls(models.top, control)
        with contextlib.suppress(SolveError):
            for level in range(max(1, median.bottom, models.top - _SPARED), models.top):
                if _is_flat(median, level, controls[level]):
                    return cls(median, level)
        return None

    def evaluate(self, level: int, control: Array) -> Value:
        """The cost and its gradient."""
        if level <= self._last:
            return self._median.evaluate(level, control)
        coarse = self.models.controls(level, control)[self._last]
        value, penalty = self._median.evaluate(self._last, coarse), self.models.penalty(self._last, coarse)
        gradient = value.gradient - penalty[1]
        for space in self.models.spaces[self._last + 1 : level + 1]:
            gradient = space.prolong(gradient)
        return self.models.value(level, control, [(value.cost - penalty[0], gradient)])

    def restricted(self, value: Value) -> Value | None:
        """See `Median`."""
        return None


def _is_flat(median: Median, level: int, control: Array) -> bool:
    """Whether the waves that are new on a level change the penalty's gradient far more than the cost's."""
    models, space = median.models, median.models.spaces[level]
    assert space.coarser is not None
    noise = space.noise()
    waves, here = noise - space.prolong(space.restrict(noise)), median.evaluate(level, control)
    # Any other block is the same on all levels, as a few numbers are.
    coarser = space.coarser
    refined = [
        own for name, own in space.blocks.items() if space.count(own) > coarser.count(coarser.blocks[name])
    ]
    if not refined:
        return True
    slope = space.norm(here.gradient)
    size = space.norm(control) or (abs(here.cost) / slope if slope else 0.0)
    moved = space.feasible(control + _PROBE * size / space.norm(waves) * waves)
    by_penalty = models.penalty(level, moved)[1] - models.penalty(level, control)[1]
    by_cost = median.evaluate(level, moved).gradient - here.gradient - by_penalty
    step = space.dual(moved - control)
    return all(
        space.team.all(by_penalty[own][moved[own] != control[own]].all())
        and abs(space.pair(step[own], by_cost[own])) < _FLAT * space.pair(step[own], by_penalty[own])
        for own in refined
    )
