"""The most likely failure of a chance constraint: the point of its limit that is nearest to the median."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from fem_robust.arrays import Array
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.rare.design_points import MAX_RADIUS, Search
from fem_robust.estimation.rare.limit_state import LimitState
from fem_robust.protocol.readout import Readout


class Failure(NamedTuple):
    """A design point on the finest level.

    Attributes:
        radius: The reliability index beta. Phi(-beta) is the first-order estimate of the failure rate.
        shares: For each input, the sum of alpha_i^2 over its normal numbers, where alpha = xi / beta.
        inputs: The values of the inputs that are not fields.
        normals, state: This rank's part of xi, and of the state there if the adapter has one.
    """

    radius: float
    shares: dict[str, float]
    inputs: dict[str, Array]
    normals: Array
    state: Array | None


def most_likely_failure(
    models: ModelHierarchy, readout: Readout, control: Array, name: str
) -> Failure | None:
    """Search for it; `None` if the constraint `name` does not fail within `MAX_RADIUS`."""
    simulator, level = models.simulator, models.top
    limits = simulator.constraints[name]
    state = LimitState(models, level, control, 1 + simulator.random_constraints.index(name), limits)
    radius, found, _ = Search(state, (0,)).at_limit(max(0.0, scipy.special.ndtri(limits.probability)))
    if radius == MAX_RADIUS:
        return None
    normals = np.concatenate([state.scenarios[found.scenarios[0]], found.points[0]])
    alpha = state.space.units(
        found.points[:1] if state.space.norms(found.points[:1])[0] else found.gradients[:1]
    )
    squares, columns = np.pad(state.space.squares(alpha[0]), (state.fixed, 0)), readout.input_columns(level)
    shares = state.space.group.sum(np.array([squares[indices].sum() for indices in columns.values()]))

    def solve() -> tuple[dict[str, Array], Array | None]:
        states = simulator.solve(level, control, models.adapter.realize(level, normals[None])[0], 1)[0].states
        return readout.inputs_at(level, normals), None if states is None else states[0]

    models.meter.add(level, models.solve_work[level])
    inputs, solved = models.spaces[level].on_owning_ranks(solve)
    return Failure(radius, dict(zip(columns, shares.tolist(), strict=True)), inputs, normals, solved)
