"""The vectors that a result shows, from the plain arrays of an estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fem_robust.adapter import Adapter, Array
from fem_robust.storage.vectors import Vectors
from fem_robust.view import View

if TYPE_CHECKING:
    from fem_robust.view import UserVector


class Outputs(NamedTuple):
    """A control of some level, and if it was estimated its gradient and the state's mean and variance."""

    level: int
    control: Array
    gradient: Array | None = None
    moments: tuple[Array, Array] | None = None

    def vectors(self, adapter: Adapter, view: View, seed: int) -> Vectors:
        """These with their layouts, and one sample of each random field."""
        level, controls = self.level, view.layout(self.level, "control")
        vectors = {"control": (controls, self.control)}
        if self.moments is not None:
            states = view.layout(level, "state")
            vectors |= {"state_mean": (states, self.moments[0]), "state_variance": (states, self.moments[1])}
        if self.gradient is not None:
            vectors["gradient"] = (controls, view.gradient(level, self.gradient))
            normals = np.random.default_rng(seed).standard_normal(adapter.dimension(level))
            vectors |= {f"input {name}": sample for name, sample in view.inputs(level, normals).items()}

        def wrap(name: str, vector: Array) -> UserVector:
            return view.wrap(level, "state" if name.startswith("state") else "control", name, vector)

        return Vectors(vectors, wrap)
