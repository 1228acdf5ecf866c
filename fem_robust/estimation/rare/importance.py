"""Importance sampling for the quantities whose risk measures depend on a thin tail."""

from __future__ import annotations

from typing import NamedTuple

import scipy

from fem_robust.arrays import Array
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.rare.design_points import Search
from fem_robust.estimation.rare.limit_state import LimitState
from fem_robust.estimation.sweeps.mixtures import Mixture


class Importance(NamedTuple):
    """Where samples are shifted to.

    Attributes:
        mixtures: For each level, one for each quantity with a thin tail.
        scales: For those quantities by index, |grad g| at the finest level's first design point.
    """

    mixtures: list[list[Mixture]]
    scales: dict[int, float]


def importance_at(models: ModelHierarchy, control: Array, key: tuple[int, ...]) -> Importance:
    """Search each level on its own, since a finer mesh may fail in other places."""
    importance = Importance([], {})
    for level, restricted in enumerate(models.controls(models.top, control)):
        importance.mixtures.append([])
        for quantity, tail in models.simulator.thin_tails.items():
            limits = models.simulator.chance_limits(quantity)
            search = Search(LimitState(models, level, restricted, quantity, limits), key)
            found = search.on_sphere(-scipy.special.ndtri(tail))
            importance.mixtures[level].append(search.mixture(found))
            importance.scales[quantity] = float(search.state.space.norms(found.gradients[:1])[0])
    return importance
