"""The vectors that a result shows, from the plain arrays of an estimate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem_robust.adapter import Adapter, Array
from fem_robust.storage.vectors import Vectors
from fem_robust.view import View

# For each kind of vector, its role in a `View`.
_ROLES = {"control": "control", "gradient": "control", "state_mean": "state", "state_variance": "variance"}


class Outputs(NamedTuple):
    """A control of some level, and if it was estimated its gradient and the state's mean and variance."""

    level: int
    control: Array
    gradient: Array | None = None
    moments: tuple[Array, Array] | None = None
    percentiles: dict[str, Array] | None = None

    def vectors(self, adapter: Adapter, view: View, seed: int) -> Vectors:
        """These with their layouts, and one sample of each random field."""
        level, flat = self.level, {"control": self.control}
        if self.moments is not None:
            flat["state_mean"], flat["state_variance"] = self.moments
        if self.gradient is not None:
            flat["gradient"] = view.gradient(level, self.gradient)
        parts = {kind: view.parts(level, _ROLES[kind], vector) for kind, vector in flat.items()}
        if self.gradient is not None:
            normals = np.random.default_rng(seed).standard_normal(adapter.dimension(level))
            parts["input"] = view.inputs(level, normals)
            parts |= view.laws(level)
        # Wrapped at once, so that a result does not keep the problem and its solvers alive.
        wrapped = {kind: view.wrap(level, _ROLES[kind], kind, vector.copy()) for kind, vector in flat.items()}
        return Vectors.of(parts, wrapped, self.percentiles)
